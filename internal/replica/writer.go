package replica

import (
	"context"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

// A RefusedError says that one file cannot be written. The writer can go on with the other files.
type RefusedError struct{ Reason error }

func (e RefusedError) Error() string { return e.Reason.Error() }

// WriteOptions say where a [Writer] puts a dataset's files.
type WriteOptions struct {
	Dataset catalog.Name
	// Dest is the absolute path of a folder for a plain copy. If it is empty, the files go to this site's replica, and
	// count as its holdings.
	Dest string
	// Force replaces the files at Dest that differ.
	Force bool
	// Found is called for each file that is at the destination already, with the right hash.
	Found func(item manifest.Item)
	// Placed is called with batches of files that are durable and recorded, or that have failed.
	Placed func(outcomes []pool.Outcome)
	// Imported is set if the files enter a replica ahead of their publication. It is called for each file that is
	// durable there. The writer then records no copies, and leaves that to the publication's draft.
	Imported func(item manifest.Item, place Place)
	// Warn is called for each feature that the file system of Dest lacks. For a replica, such warnings are logged
	// instead.
	Warn func(warning string)
}

// A Writer writes a dataset's files into this site's replica, or into a plain copy. It must be closed.
type Writer struct {
	WriteOptions
	store    *Store
	receiver pool.Receiver
	// add records the files that have arrived in a replica.
	add addFunc

	// nearby has the folders with copies around the destination of a plain copy, once nearbyListed is set.
	nearby       []heldFolder
	nearbyListed bool
	// apart has the pairs of folders that probes have shown to be different folders.
	apart map[folderPair]bool
	// roots caches the results of [Writer.rootAbove], by folder.
	roots map[string]string
	// guard keeps the writer from replacing files that the site has yet to count.
	guard *recoveryGuard
}

// newWriter returns a writer that still lacks its receiver.
func (s *Store) newWriter(o WriteOptions) *Writer {
	w := &Writer{WriteOptions: o, store: s, apart: map[folderPair]bool{}, roots: map[string]string{}}
	if w.toReplica() {
		w.add = s.chooseAddFunc(o.Dataset)
		w.guard = s.newRecoveryGuard(o.Dataset)
	} else {
		w.guard = s.newRecoveryGuard("") // A plain copy must spare the files of its own dataset too.
	}
	return w
}

// Writer opens a destination for writing. It fails with [disk.ErrLocked] while another writer has the destination open.
func (s *Store) Writer(ctx context.Context, o WriteOptions) (*Writer, error) {
	w := s.newWriter(o)
	report := func(outcomes []pool.Outcome) error {
		if w.toReplica() {
			if err := w.record(ctx, outcomes); err != nil {
				return err
			}
		}
		w.Placed(outcomes)
		return nil
	}

	var err error
	if w.toReplica() {
		w.receiver, err = s.receive(o.Dataset, report)
	} else {
		w.receiver, err = s.openPlainCopy(o, report)
	}
	if err != nil {
		return nil, err
	}
	return w, nil
}

// receive opens a replica for changes.
func (s *Store) receive(name catalog.Name, report func([]pool.Outcome) error) (pool.Receiver, error) {
	options, err := s.receiveOptions(name, report)
	if err != nil {
		return nil, err
	}
	return s.replica(name).Receive(options)
}

func (s *Store) receiveOptions(name catalog.Name, report func([]pool.Outcome) error) (pool.ReceiveOptions, error) {
	restricted, err := s.isRestricted(name)
	return pool.ReceiveOptions{
		Report:         report,
		BeforeSetAside: s.db.Sync,
		Restricted:     restricted,
		Warn:           func(warning string) { s.warnOnce(name, warning) },
	}, err
}

func (s *Store) openPlainCopy(o WriteOptions, report func([]pool.Outcome) error) (pool.Receiver, error) {
	restricted, err := s.isRestricted(o.Dataset)
	if err != nil {
		return nil, err
	}
	to := posix.Destination{Disk: s.disk, Path: o.Dest, Dataset: string(o.Dataset), Owner: s.owner}
	return posix.OpenFolder(to, pool.ReceiveOptions{Report: report, Restricted: restricted, Warn: o.Warn})
}

func ignoreOutcomes([]pool.Outcome) error { return nil }

func (w *Writer) toReplica() bool { return w.Dest == "" }

// record counts the files that are durably under their final names. If a file cannot count, record puts the reason into
// the file's outcome.
func (w *Writer) record(ctx context.Context, outcomes []pool.Outcome) error {
	if w.Imported == nil {
		w.askSite(ctx, outcomes)
	}

	stamps := w.receiver.Stamps(outcomes)

	var held []Copy
	var pages []chunk.Hash
	for i, outcome := range outcomes {
		if outcome.Err != nil {
			continue
		}
		stamp := stamps[i]
		if w.Imported != nil {
			w.Imported(outcome.Item, Place{Stamp: stamp})
			continue
		}
		held = append(held, Copy{Item: outcome.Item, Place: Place{Stamp: stamp}})
		if len(pages) == 0 || pages[len(pages)-1] != outcome.Page {
			pages = append(pages, outcome.Page)
		}
	}
	if len(held) == 0 {
		return nil
	}

	err := w.store.db.Commit(func(tx *kv.Tx) error { return w.add(tx, w.Dataset, held) })
	if err != nil {
		return err
	}
	w.store.site.Changed(w.Dataset, pages...)
	w.store.site.CopiesGained(w.Dataset)
	return nil
}

// askSite passes the files that have arrived to [Site.Arrived], and puts any objection into the file's outcome.
func (w *Writer) askSite(ctx context.Context, outcomes []pool.Outcome) {
	var items []manifest.Item
	var indexes []int
	for i, outcome := range outcomes {
		if outcome.Err == nil && outcome.Kind != manifest.Folder {
			items = append(items, outcome.Item)
			indexes = append(indexes, i)
		}
	}
	for i, objection := range w.store.site.Arrived(ctx, w.Dataset, items) {
		outcomes[indexes[i]].Err = objection
	}
}

// An Incoming is a file whose chunks have yet to be written.
type Incoming struct {
	pool.Incoming
	manifest.Item
	// Replaces is set if another file is at its path.
	Replaces bool
}

// Begin starts to write an entry. It returns nil if the entry needs no chunks, and a [RefusedError] if the entry's path
// is taken by something that must stay. In a replica, a file that the entry replaces is set aside.
func (w *Writer) Begin(ctx context.Context, item manifest.Item) (*Incoming, error) {
	if item.Kind == manifest.Folder {
		return nil, w.receiver.Adopt(item)
	}

	var existingHash chunk.Hash
	existing, exists, err := w.receiver.Lookup(item.Path)
	if err == nil && exists {
		existingHash, err = w.compare(ctx, item, existing)
	}
	switch {
	case err == nil && exists && existingHash == item.Hash:
		w.Found(item)
		return nil, w.receiver.Adopt(item)
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case err != nil:
		return nil, RefusedError{err}
	}

	incoming, err := w.receiver.Begin(item, exists)
	if err != nil {
		return nil, err
	}
	worthKeeping := exists && existing.Size > 0 && existingHash != (chunk.Hash{})
	if worthKeeping && w.toReplica() {
		incoming.Displace(existingHash)
		old := manifest.Item{Entry: &manifest.Entry{Path: item.Path, Size: existing.Size, Hash: existingHash}}
		if err := w.store.noteAside(w.Dataset, Copy{Item: old}); err != nil {
			return nil, err
		}
	}

	if item.Size == 0 {
		return nil, incoming.FinishEmpty()
	}
	return &Incoming{Incoming: incoming, Item: item, Replaces: exists}, nil
}

// Reuse copies chunks from a local file, the donor, so that they need not be fetched. It verifies each chunk, and
// returns the chunks that were right and have been written.
func (in *Incoming) Reuse(
	ctx context.Context, proof content.Proof, donor disk.File, chunks ranges.Set,
) (ranges.Set, error) {
	var taken ranges.Set
	writer := in.Writer()
	write := func(piece content.Piece) error {
		taken = taken.Append(piece.Chunks())
		return writer.Write(piece, piece.Chunks())
	}

	for _, run := range chunks {
		if err := proof.Reuse(ctx, donor, run, write); err != nil {
			_ = writer.Close()
			return taken, err
		}
	}
	return taken, writer.Close()
}

// OpenExisting opens whatever regular file the destination has at a path.
func (w *Writer) OpenExisting(path string) (disk.File, error) {
	return w.receiver.Open(path, pool.AnyStamp)
}

// Peek opens a file to read the chunks that have been written so far.
func (w *Writer) Peek(item manifest.Item) (disk.File, error) { return w.receiver.Peek(item) }

// Close gives the whole files their final names. It keeps the unfinished files for the next writer, unless nothingLeft
// says that no more files are wanted.
func (w *Writer) Close(nothingLeft bool) error { return w.receiver.Close(nothingLeft) }
