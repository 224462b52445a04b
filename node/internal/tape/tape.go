// Package tape keeps files in a site's archive, through the site's own commands. A file counts as being there only
// once the status command has said so, and only until it says otherwise or recalls bring other bytes.
// A deletion may rest on it alone only once it is proven; see [Archive.Prove].
package tape

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/wake"
)

// These have a folder for each dataset, but for the last.
var (
	files    = kv.Table[file]("tape-file")       // by hash
	pages    = kv.Table[ranges.Set]("tape-page") // the chunks of those
	datasets = kv.Table[bool]("tape-dataset")
)

// A file is content in the archive.
type file struct {
	Entry    manifest.Entry `cbor:"1,keyasint"`
	Volume   string         `cbor:"2,keyasint,omitempty"`
	Position int64          `cbor:"3,keyasint,omitempty"`
	// Bad is set if the file came back wrong. It does not count, whatever its status, until it has been archived
	// again or has come back right.
	Bad bool `cbor:"4,keyasint,omitempty"`
	// Written tells one write of the file from the next. It is when the write was noted, in Unix nanoseconds.
	Written int64 `cbor:"5,keyasint,omitempty"`
	// Proven is set if the latest recall of this copy brought the published bytes.
	Proven bool `cbor:"6,keyasint,omitempty"`
	// Failures counts the recalls that have failed in a row, and Failed is when the last did, in Unix milliseconds.
	Failures int   `cbor:"7,keyasint,omitempty"`
	Failed   int64 `cbor:"8,keyasint,omitempty"`
}

// sameCopy reports whether two rows describe the same write of a file.
func (f file) sameCopy(g file) bool {
	return f.Written == g.Written && f.Volume == g.Volume && f.Position == g.Position
}

func datasetKey(name catalog.Name) string           { return chunk.Sum([]byte(name)).String()[:32] }
func key(name catalog.Name, hash chunk.Hash) string { return datasetKey(name) + "/" + hash.String() }

// Site is what an Archive needs of the rest of the node.
type Site interface {
	// Assigned returns the shards of a dataset that are to be on tape.
	Assigned(catalog.Name) decide.Shards
	Location(catalog.Name, manifest.Item) (path string, there bool)
	// CheckFile hashes the site's copy of an entry on disk, and fails unless it is sound.
	CheckFile(context.Context, catalog.Name, manifest.Item) error
	// Changed is told that more or less of a dataset is on tape, or that its trouble is another.
	Changed(catalog.Name)
	// Recalled is told of pages of which more or less is ready to send.
	Recalled(catalog.Name, ...chunk.Hash)
	// Borrow asks for room for recalled files, and says why if it grants less.
	Borrow(ctx context.Context, group string, bytes int64) (granted int64, _ error)
	GiveBack(group string, bytes int64)
}

// Options configure an Archive.
type Options struct {
	// Config is nil at a site that has none.
	Config   *Config
	Self     peer.ID
	Site     Site
	DB       *kv.DB
	Catalog  *catalogdb.Catalog
	Copies   *replica.Store
	Root     posix.Root
	Content  content.Handler
	Commands machine.Commands
	Log      *slog.Logger
}

// An Archive is safe for concurrent use.
type Archive struct {
	Options
	config Config
	bell   wake.Signal
	*recalls
	// These admit one pass of archiving, one batch in the scratch folder, and one call of Mark.
	writeLock, scratchLock, markerLock semaphore

	mu        sync.Mutex
	due       map[catalog.Name]time.Time
	audited   map[catalog.Name]bool
	troubles  map[catalog.Name]writeFailure
	bad       map[catalog.Name]map[chunk.Hash]ranges.Set // The chunks of bad copies, by page.
	replacing map[string]bool                            // The keys of the files that the archive command is writing.
}

// New returns an archive that does nothing until it is run.
func New(o Options) *Archive {
	a := &Archive{
		Options: o, bell: wake.New(),
		writeLock: newSemaphore(), scratchLock: newSemaphore(), markerLock: newSemaphore(),
		due: map[catalog.Name]time.Time{}, audited: map[catalog.Name]bool{}, troubles: map[catalog.Name]writeFailure{},
		bad: map[catalog.Name]map[chunk.Hash]ranges.Set{},
	}
	if o.Config != nil {
		a.config = o.Config.withDefaults()
	}
	a.recalls = newRecalls(a)
	return a
}

// Exists reports whether the site has one.
func (a *Archive) Exists() bool { return a.Config != nil }

// Has reports whether anything of a dataset has been put there.
func (a *Archive) Has(name catalog.Name) bool {
	if !a.Exists() {
		return false
	}
	_, found, _ := datasets.Get(a.DB, datasetKey(name))
	return found
}

// Holds reports whether an entry is there. The list of files says all there is to say of one with no bytes.
func (a *Archive) Holds(name catalog.Name, e *manifest.Entry) bool {
	f, found, _ := files.Get(a.DB, key(name, e.Hash))
	return e.Size == 0 || found && !f.Bad
}

// Taped returns the chunks of a page that are there.
func (a *Archive) Taped(name catalog.Name, page chunk.Hash) (taped ranges.Set) {
	if a.Exists() {
		taped, _, _ = pages.Get(a.DB, key(name, page)) // what cannot be read does not count
	}
	return taped
}

// recordStatus records what the status command has said of some entries, and reports whether that is news.
func (a *Archive) recordStatus(name catalog.Name, items []manifest.Item, reports []report) (news bool, err error) {
	var lost []chunk.Hash
	err = a.DB.Update(func(tx *kv.Tx) error {
		for i, item := range items {
			old, found, fileErr := files.Get(tx, key(name, item.Hash))
			taped, _, err := pages.Get(tx, key(name, item.Page))
			if err = cmp.Or(fileErr, err); err != nil {
				return err
			}
			f := file{Entry: manifest.Entry{Path: item.Path, Size: item.Size, Hash: item.Hash, Adler32: item.Adler32}, Volume: reports[i].Volume, Position: reports[i].Position}
			f.Written = time.Now().UnixNano()
			if found && old.Volume == f.Volume && old.Position == f.Position {
				f = old // The copy has not moved, so its proof stands.
			}
			switch there := reports[i].State == archived && !old.Bad; {
			case there && (!taped.Covers(item.Chunks) || item.Size > 0 && (!found || !old.sameCopy(f))):
				news = true
				if item.Size > 0 {
					files.Put(tx, key(name, item.Hash), f)
				}
				pages.Put(tx, key(name, item.Page), taped.Union(ranges.Of(item.Chunks)))
				datasets.Put(tx, datasetKey(name), true)
			case old.Bad && reports[i].State == archived && !old.sameCopy(f):
				f.Bad = true // The next recall must name the new volume.
				files.Put(tx, key(name, item.Hash), f)
			case !there && found && !old.Bad:
				files.Delete(tx, key(name, item.Hash))
				lost = append(lost, item.Hash)
			}
		}
		return nil
	})
	if err == nil && len(lost) > 0 {
		a.Log.Warn("the archive no longer has some files", "dataset", name, "files", len(lost))
		news, err = true, a.uncount(name, lost)
	}
	if news && err == nil {
		err = a.DB.Sync()
	}
	return news, err
}

// uncount takes content out of every page that lists it.
func (a *Archive) uncount(name catalog.Name, hashes []chunk.Hash) error {
	var touched []chunk.Hash
	err := a.DB.Commit(func(tx *kv.Tx) error {
		for part, err := range a.Catalog.Parts(name) {
			taped := a.Taped(name, part.Page)
			part.Chunks = taped
			gone, narrowErr := a.Catalog.Narrow(name, part, func(item manifest.Item) bool { return slices.Contains(hashes, item.Hash) })
			if err = cmp.Or(err, narrowErr); err != nil {
				return err
			} else if len(gone.Chunks) > 0 {
				pages.Put(tx, key(name, part.Page), taped.Subtract(gone.Chunks))
				touched = append(touched, part.Page)
			}
		}
		return nil
	})
	a.Site.Recalled(name, touched...)
	return cmp.Or(err, a.Copies.Invalidate(name))
}

// refreshStatus has the status command report on some entries, and records that.
func (a *Archive) refreshStatus(ctx context.Context, name catalog.Name, items []manifest.Item) ([]report, error) {
	var requests []request
	for _, item := range items {
		if item.Size > 0 {
			requests = append(requests, requestFor(name, item.Entry))
		}
	}
	said, err := a.status(ctx, requests)
	if err != nil {
		return nil, err
	}
	reports := make([]report, len(items))
	for i, item := range items {
		reports[i].State = archived
		if item.Size > 0 {
			reports[i], said = said[0], said[1:]
		}
	}
	news, err := a.recordStatus(name, items, reports)
	if news {
		for i, item := range items {
			if i == 0 || item.Page != items[i-1].Page {
				a.Site.Recalled(name, item.Page)
			}
		}
		a.Site.Changed(name)
	}
	return reports, err
}

// untaped returns the parts of a dataset that do not count as being in the archive.
func (a *Archive) untaped(name catalog.Name) ([]catalogdb.Part, error) {
	parts, err := kv.Collect(a.Catalog.Parts(name))
	for i := range parts {
		parts[i].Chunks = parts[i].Chunks.Subtract(a.Taped(name, parts[i].Page))
	}
	return parts, err
}

// inBatches calls do with the entries of some parts that pass.
func (a *Archive) inBatches(name catalog.Name, parts []catalogdb.Part, pass func(manifest.Item) bool, do func([]manifest.Item) error) error {
	var batch []manifest.Item
	for item, err := range a.Catalog.WithinAll(name, parts) {
		if err == nil && pass(item) {
			batch = append(batch, item)
			if len(batch) == a.config.Batch {
				err, batch = do(batch), nil
			}
		}
		if err != nil {
			return err
		}
	}
	if len(batch) == 0 {
		return nil
	}
	return do(batch)
}

// Audit asks the archive about every file of a dataset, so as to count what the database has forgotten and no
// longer to count what the archive has lost. It tells lost of the latter.
func (a *Archive) Audit(ctx context.Context, name catalog.Name, lost func(manifest.Item)) error {
	parts, err := kv.Collect(a.Catalog.Parts(name))
	if err != nil {
		return err
	}
	had := a.Has(name)
	err = a.inBatches(name, parts, func(item manifest.Item) bool { return item.Size > 0 }, func(items []manifest.Item) error {
		before := slices.DeleteFunc(slices.Clone(items), func(item manifest.Item) bool { return !a.Holds(name, item.Entry) })
		_, err := a.refreshStatus(ctx, name, items)
		for _, item := range before {
			if !a.Holds(name, item.Entry) {
				lost(item)
			}
		}
		return err
	})
	if err == nil && !had && a.Has(name) {
		err = a.Copies.Invalidate(name)
	}
	return err
}

// Destroy has a dataset removed from the archive, if there is a command for that, and forgets it.
func (a *Archive) Destroy(ctx context.Context, name catalog.Name) error {
	a.setBad(name, nil)
	for more := a.Has(name); more; {
		var requests []request
		var keys []string
		more = false
		for f, err := range files.Values(a.DB, datasetKey(name)) {
			if err != nil {
				return err
			} else if more = len(requests) == a.config.Batch; more {
				break
			}
			r := requestFor(name, &f.Entry)
			r.Volume = f.Volume
			requests, keys = append(requests, r), append(keys, key(name, f.Entry.Hash))
		}
		if len(a.config.Remove) > 0 && len(requests) > 0 {
			if _, err := a.run(ctx, a.config.Remove, requests); err != nil {
				return err
			}
		}
		err := a.DB.Update(func(tx *kv.Tx) error {
			for _, k := range keys {
				files.Delete(tx, k)
			}
			if !more {
				datasets.Delete(tx, datasetKey(name))
			}
			return pages.Clear(tx, datasetKey(name))
		})
		if err != nil {
			return err
		}
	}
	return nil
}
