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

// imported has the files that were about to be imported into a replica. If their publication comes to nothing, no other
// row shows that ferry wrote them.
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

// Import copies files that have just been hashed from a folder into a dataset's replica, as carefully as if they came
// from another site. It tells done of each file, and records none as held. Set restricting if the publication that the
// files are for is going to restrict the dataset.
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

	for i := 0; i < len(entries) && err == nil; i++ {
		err = w.importFile(ctx, from, &entries[i])
		if refusal, ok := errors.AsType[RefusedError](err); ok {
			done(entries[i].Path, disk.Stamp{}, refusal.Reason)
			err = nil
		}
	}

	_ = receiver.Flush() // Close returns the same error.
	stamps := receiver.Stamps(placed)
	for i, outcome := range placed {
		done(outcome.Path, stamps[i], outcome.Err)
	}

	closeErr := receiver.Close(false)
	if err != nil {
		return err
	}
	return closeErr
}

// PrepareImport reserves room for files that are about to enter a replica ahead of their publication, until release
// is called, and durably notes that ferry writes them.
func (s *Store) PrepareImport(ctx context.Context, name catalog.Name, entries []manifest.Entry) (release func(), _ error) {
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

// CopyChunkHashes files the hashes that verify a file's chunks under a second dataset, whose holders must be able to
// hand them out.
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

	for first := item.Chunks.Lo; item.Size > 0 && first < item.Chunks.Hi; first += importStep {
		chunks := item.Chunks.Clip(ranges.New(first, first+importStep))
		if _, err := s.ChunkProof(ctx, to, item, chunks, fetch); err != nil {
			return err
		}
	}
	return nil
}

// awaitReceiver opens a replica for changes, once no subscription or job is at work in it.
func (s *Store) awaitReceiver(ctx context.Context, name catalog.Name, options pool.ReceiveOptions) (pool.Receiver, error) {
	for {
		receiver, err := s.replica(name).Receive(options)
		if !errors.Is(err, disk.ErrLocked) || !wake.Sleep(ctx, 100*time.Millisecond) {
			return receiver, err
		}
	}
}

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
