package node

import (
	"cmp"
	"context"
	"encoding/hex"
	"io"
	"iter"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/node/internal/gateway"
	"github.com/ferrymesh/ferry/transfer"
)

// fresh is how long a node that follows no gossip goes by what it has last heard, when it is read like a disk.
const fresh = 5 * time.Second

// An Entry is a file or a folder. A folder has only a path, and the time when its dataset last changed.
type Entry struct {
	File
	Folder bool `json:"folder"`
}

// lately knows when topics were last caught up on.
type lately struct {
	mu sync.Mutex
	at map[record.Topic]time.Time
}

// due reports whether that is longer ago than some time, and if so takes it to be now.
func (l *lately) due(topic record.Topic, after time.Duration) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.at[topic]) < after {
		return false
	} else if l.at == nil || len(l.at) > 4096 {
		l.at = map[record.Topic]time.Time{}
	}
	l.at[topic] = time.Now()
	return true
}

// glimpse is learnPresent for callers that ask many times a second, and resolves the dataset. It catches up only now
// and then, and a site that follows the gossip only for what seems to be missing.
func (n *Node) glimpse(ctx context.Context, name catalog.Name, missing bool) (catalog.Dataset, error) {
	if _, err := catalog.ParseName(string(name)); err != nil {
		return catalog.Dataset{}, errkind.NotFound("%v", err)
	}
	known := func() bool { return n.catalog.Has(name) }
	follows := !n.options.Transient && n.ledger.Self().Holds()
	if !known() || missing && n.lately.due(catalogdb.Topic(name), time.Second) || !follows && n.lately.due(catalogdb.Topic(name), fresh) {
		if err := n.neighbours.tolerate(n.neighbours.consult(ctx, known, catalogdb.Topic(name))); err != nil {
			return catalog.Dataset{}, err
		}
	}
	if !known() {
		return catalog.Dataset{}, errkind.NotFound("there is no dataset %s", name)
	}
	if err := n.mayServe(ctx, name); err != nil {
		return catalog.Dataset{}, err
	}
	err := n.transfer.Resolve(ctx, name)
	dataset, datasetErr := n.catalog.Dataset(name)
	if err = cmp.Or(err, datasetErr); err == nil && dataset.Withdrawn {
		err = errkind.NotFound("%s has been withdrawn", name)
	}
	return dataset, err
}

// Scopes returns those in which anything has been published.
func (n *Node) Scopes(ctx context.Context) ([]string, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	err := n.neighbours.refresh(ctx)
	return slices.DeleteFunc(n.ledger.Log.Scopes(), func(scope string) bool { return scope == record.Rules.Scope }), err
}

// Stat describes what is at a path of a dataset, whose top is "". It may go by news that is a few seconds old.
func (n *Node) Stat(ctx context.Context, name catalog.Name, path Path) (e Entry, err error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	for _, missing := range []bool{false, true} {
		dataset, err := n.glimpse(ctx, name, missing)
		if err != nil {
			return e, err
		}
		if item, found, err := n.catalog.Stat(name, string(path)); found || err != nil {
			return describeEntry(dataset, item), err
		}
	}
	return e, errkind.NotFound("%s has no file %q", name, path)
}

func describeEntry(dataset catalog.Dataset, item manifest.Item) Entry {
	if item.Kind == manifest.Folder {
		return Entry{File{Path: Path(item.Path), ModTime: dataset.Updated, Attrs: map[string]string{}}, true}
	}
	return Entry{File: describeFile(item.Entry)}
}

// Folder yields what lies directly in one, from after a path that it has yielded before. The path of a folder that
// has something in it ends in a slash. It may go by news that is a few seconds old.
func (n *Node) Folder(ctx context.Context, name catalog.Name, folder, after Path) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()
		folder := strings.TrimSuffix(string(folder), "/")
		self, err := n.Stat(ctx, name, Path(folder))
		if err == nil && !self.Folder {
			err = errkind.Invalid("%q is a file", folder)
		}
		for item, err := range unless(err, n.catalog.Children(name, folder, strings.TrimPrefix(string(after), folder+"/"))) {
			if err = cmp.Or(err, context.Cause(ctx)); err != nil {
				yield(Entry{}, err)
				return
			} else if !yield(describeEntry(catalog.Dataset{Updated: self.ModTime}, item), nil) {
				return
			}
		}
	}
}

// library is the [gateway.Library] of a node.
type library struct{ n *Node }

func (l library) Scopes(ctx context.Context) ([]string, error) { return l.n.Scopes(ctx) }

func (l library) Datasets(ctx context.Context, scope string) iter.Seq2[catalog.Dataset, error] {
	return func(yield func(catalog.Dataset, error) bool) {
		for dataset, err := range l.n.Datasets(ctx, DatasetQuery{Pattern: catalog.Pattern(scope + ":*")}) {
			// A listing has only what can be opened, or a copy of all would end in errors.
			if (err != nil || l.n.mayServe(ctx, dataset.Name) == nil) && !yield(dataset, err) {
				return
			}
		}
	}
}

func (l library) Stat(ctx context.Context, name catalog.Name, path string) (gateway.Entry, error) {
	e, err := l.n.Stat(ctx, name, Path(path))
	return e.forGateway(), err
}

func (e Entry) forGateway() gateway.Entry {
	return gateway.Entry{Path: strings.TrimSuffix(string(e.Path), "/"), Folder: e.Folder, Size: e.Size, ModTime: e.ModTime, BLAKE3: e.BLAKE3, Adler32: e.Adler32}
}

func (l library) List(ctx context.Context, name catalog.Name, folder string) iter.Seq2[gateway.Entry, error] {
	return func(yield func(gateway.Entry, error) bool) {
		l.n.Folder(ctx, name, Path(folder), "")(func(e Entry, err error) bool { return yield(e.forGateway(), err) })
	}
}

func (l library) Read(ctx context.Context, w io.Writer, name catalog.Name, file gateway.Entry, bytes []ranges.Range) error {
	ctx, leave := l.n.enter(ctx)
	defer leave()
	hash, err := parseHash(file.BLAKE3)
	if err = cmp.Or(err, l.n.mayServe(ctx, name)); err != nil {
		return err
	}
	return l.n.transfer.Read(ctx, w, transfer.ReadRequest{Dataset: name, Hash: hash, Path: file.Path, Ranges: bytes, Remember: true, Requester: transfer.Requester{Group: l.n.groupFor(name)}})
}

func (l library) Mirrors(ctx context.Context, name catalog.Name, file string) (urls []string, _ error) {
	ctx, leave := l.n.enter(ctx)
	defer leave()
	var paths []string
	if file != "" {
		paths = []string{file}
	}
	holdings, err := l.n.transfer.Locate(ctx, name, paths)
	for _, h := range holdings {
		if m, _ := l.n.ledger.Member(h.Member); h.Complete && h.OnDisk == h.Files && m.Holds() && m.Gateway != "" {
			urls = append(urls, m.Gateway)
		}
	}
	slices.Sort(urls)
	return urls, err
}

// parseHash returns nil for no text.
func parseHash(text string) (*chunk.Hash, error) {
	raw, err := hex.DecodeString(text)
	if text == "" {
		return nil, nil
	} else if err != nil || len(raw) != len(chunk.Hash{}) {
		return nil, errkind.Invalid("%.80q is not a BLAKE3 hash of 64 hex digits", text)
	}
	return new(chunk.Hash(raw)), nil
}
