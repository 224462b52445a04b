package replica

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/internal/wake"
)

// importStep is how many chunks are imported with one set of chunk hashes in memory.
const importStep = 16 * chunk.Fanout

// imported has a row for each file that an import was about to write into a replica, until the file's copy is recorded.
// If the publication fails, this row is the only evidence that ferry wrote the file and may replace it.
var imported = kv.Table[bool]("imported")

func importKey(name catalog.Name, path string, hash chunk.Hash) string {
	return rowKey(name, path+"\x00"+hash.String()+"\x00")
}

// wasImported reports whether an import that was never recorded may have written some content at a path of a replica.
func (s *Store) wasImported(name catalog.Name, path string, hash chunk.Hash) (bool, error) {
	_, found, err := imported.Get(s.db, importKey(name, path, hash))
	return found, err
}

var errChangedInImport = errors.New("it changed while it was being copied; publish again when it is complete")

// Import copies files that have just been hashed from a folder into a dataset's replica. It verifies each chunk as if
// it came from another site. It calls done for each file, and records no copy, which is left to the publication's
// [Draft]. The caller sets restricting if that publication is going to restrict the dataset's readers.
func (s *Store) Import(
	ctx context.Context, name catalog.Name, from disk.Dir, entries []manifest.Entry, restricting bool,
	done func(path string, stamp disk.Stamp, err error),
) error {
	release, err := s.PrepareImport(ctx, name, entries)
	if err != nil {
		return err
	}
	defer release()

	var placed []pool.Outcome
	options, err := s.receiveOptions(name, func(outcomes []pool.Outcome) error {
		placed = append(placed, outcomes...)
		return nil
	})
	if err != nil {
		return err
	}
	options.Restricted = options.Restricted || restricting
	receiver, err := s.awaitReceiver(ctx, name, options)
	if err != nil {
		return err
	}
	w := s.newWriter(WriteOptions{Dataset: name, Found: func(manifest.Item) {}})
	w.receiver = receiver

	refused := func(path string, reason error) { done(path, disk.Stamp{}, reason) }
	importErr := w.importFiles(ctx, from, entries, refused)

	// The files that are whole are reported even after a failure.
	_ = receiver.Flush() // Close returns the same error.
	stamps := receiver.Stamps(placed)
	for i, outcome := range placed {
		done(outcome.Path, stamps[i], outcome.Err)
	}

	closeErr := receiver.Close(false)
	if importErr != nil {
		return importErr
	}
	return closeErr
}

// PrepareImport must be called before files are written into a replica ahead of their publication. It reserves room for
// the files until release is called, and durably records that ferry is their writer.
func (s *Store) PrepareImport(
	ctx context.Context, name catalog.Name, entries []manifest.Entry,
) (release func(), _ error) {
	var bytes int64
	for i := range entries {
		bytes += entries[i].Size
	}
	release, err := s.site.Reserve(ctx, name, bytes)
	if err != nil {
		return nil, err
	}

	err = s.db.Commit(func(tx *kv.Tx) error {
		for i := range entries {
			imported.Put(tx, importKey(name, entries[i].Path, entries[i].Hash), true)
		}
		return nil
	})
	if err != nil {
		release()
		return nil, err
	}
	return release, nil
}

// CopyChunkHashes stores the hashes that verify a file's chunks under a second dataset. Hashes are stored by dataset,
// and a holder of the second dataset must be able to serve them.
func (s *Store) CopyChunkHashes(ctx context.Context, from, to catalog.Name, item manifest.Item) error {
	fetch := func(ctx context.Context, wanted []manifest.Blob, keep func(chunk.Hash, []byte) error) error {
		if err := s.catalog.Ensure(ctx, from, wanted, s.site.Fetch(from)); err != nil {
			return err
		}
		for _, blob := range wanted {
			data, err := s.catalog.Blob(from, blob.ID)
			if err != nil {
				return err
			}
			if err := keep(blob.ID, data); err != nil {
				return err
			}
		}
		return nil
	}

	if item.Size == 0 {
		return nil
	}
	for first := item.Chunks.Lo; first < item.Chunks.Hi; first += importStep {
		chunks := item.Chunks.Clip(ranges.New(first, first+importStep))
		if _, err := s.ChunkProof(ctx, to, item, chunks, fetch); err != nil {
			return err
		}
	}
	return nil
}

// awaitReceiver opens a replica for changes. It waits while a subscription or a job has the replica open.
func (s *Store) awaitReceiver(
	ctx context.Context, name catalog.Name, options pool.ReceiveOptions,
) (pool.Receiver, error) {
	for {
		receiver, err := s.replica(name).Receive(options)
		if !errors.Is(err, disk.ErrLocked) || !wake.Sleep(ctx, 100*time.Millisecond) {
			return receiver, err
		}
	}
}

// importFiles copies files from a folder. It calls refused for each refused file, and stops at any other error.
func (w *Writer) importFiles(
	ctx context.Context, from disk.Dir, entries []manifest.Entry, refused func(path string, reason error),
) error {
	for i := range entries {
		err := w.importFile(ctx, from, &entries[i])
		if refusal, isRefusal := errors.AsType[RefusedError](err); isRefusal {
			refused(entries[i].Path, refusal.Reason)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// importFile copies one file from a folder. It returns a [RefusedError] if only this file is affected.
func (w *Writer) importFile(ctx context.Context, from disk.Dir, entry *manifest.Entry) error {
	item := manifest.Item{Entry: entry, Chunks: ranges.New(0, chunk.Count(entry.Size))}
	incoming, err := w.Begin(ctx, item)
	if incoming == nil || err != nil {
		return err
	}

	source, err := from.Open(item.Path, os.O_RDONLY, 0)
	if err != nil {
		return RefusedError{errChangedInImport}
	}
	defer source.Close()

	for first := int64(0); first < item.Chunks.Hi; first += importStep {
		chunks := item.Chunks.Clip(ranges.New(first, first+importStep))
		if err := w.importChunks(ctx, incoming, source, chunks); err != nil {
			return err
		}
	}
	return nil
}

// importChunks copies a range of chunks from source, apart from the chunks that an earlier attempt has left intact.
func (w *Writer) importChunks(ctx context.Context, incoming *Incoming, source disk.File, chunks ranges.Range) error {
	proof, err := w.store.ChunkProof(ctx, w.Dataset, incoming.Item, chunks, w.store.site.Fetch(w.Dataset))
	if err != nil {
		return err
	}
	salvaged, err := incoming.Salvage(ctx, proof, chunks)
	if err != nil {
		return err
	}

	lacking := ranges.Of(chunks).Subtract(salvaged)
	taken, err := incoming.Reuse(ctx, proof, source, lacking)
	switch {
	case err != nil:
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	case taken.Len() < lacking.Len():
		return RefusedError{errChangedInImport}
	default:
		return nil
	}
}
