package transfer

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/atlas"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	// spotChecks is how many files a holder looks for on its disk before it vouches for the rest.
	spotChecks = 64
	// A holder is asked about so many files in one request, and has so many requests at once.
	pathsAsked, requestsAtOnce = 200, 16
)

// A Holding is one member's own account of what it has of a dataset, or of some of its files.
type Holding struct {
	Member       peer.ID
	Files, Bytes int64
	// Complete is set if that is all that was asked about, in the version that this node knows.
	Complete bool
	// Folders are as many as the files asked about, and empty where it lacks one. If none was, there is that
	// of some file.
	Folders []string
}

// Locate asks the likely holders, this site included, what they have of a dataset, or of some files
// in it if there are any paths. It leaves out those that have nothing.
func (e *Engine) Locate(ctx context.Context, name catalog.Name, paths []string) ([]Holding, error) {
	dataset, err := e.catalog.Dataset(name)
	if err != nil {
		return nil, err
	}
	search := e.newSearch(ctx, name)
	defer search.close()
	search.limit = 0
	files := make([]*manifest.Entry, len(paths))
	for i, path := range paths {
		item, err := search.lookUp(ctx, path, "")
		if files[i] = item.Entry; err != nil {
			return nil, err
		}
	}
	var mu sync.Mutex
	var asking sync.WaitGroup
	holdings := map[peer.ID]Holding{}
	ask := func(route p2p.Route) {
		asking.Go(func() {
			if h, err := e.askHolder(ctx, route, dataset, files); err == nil && (h.Files > 0 || h.Complete) {
				mu.Lock()
				defer mu.Unlock()
				holdings[h.Member] = h
			}
		})
	}
	ask(p2p.Route{e.host.ID()})
	search.everyHolder(ctx, ask)
	asking.Wait()
	return slices.Collect(maps.Values(holdings)), ctx.Err()
}

func (e *Engine) askHolder(ctx context.Context, route p2p.Route, dataset catalog.Dataset, files []*manifest.Entry) (Holding, error) {
	call := func(request holdingRequest) (holdingReply, error) {
		if request.Dataset = dataset.Name; route[0] == e.host.ID() {
			return e.describeHolding(route[0], request)
		}
		return p2p.Call[holdingReply](ctx, e.host, route, holdingProtocol, request)
	}
	if len(files) == 0 {
		reply, err := call(holdingRequest{})
		return Holding{route.End(), reply.Files, reply.Bytes, reply.Complete && reply.Version == dataset.Version, reply.Folders}, err
	}
	h := Holding{Member: route.End(), Folders: make([]string, len(files))}
	var calls errgroup.Group
	calls.SetLimit(requestsAtOnce)
	for start := 0; start < len(files); start += pathsAsked {
		calls.Go(func() error {
			var request holdingRequest
			for _, file := range files[start:min(start+pathsAsked, len(files))] {
				request.Paths, request.Hashes = append(request.Paths, file.Path), append(request.Hashes, file.Hash)
			}
			reply, err := call(request)
			copy(h.Folders[start:start+len(request.Paths)], reply.Folders)
			return err
		})
	}
	err := calls.Wait()
	for i, folder := range h.Folders {
		if folder != "" {
			h.Files, h.Bytes = h.Files+1, h.Bytes+files[i].Size
		}
	}
	h.Complete = h.Files == int64(len(files))
	return h, err
}

// everyHolder asks the DHT, and meanwhile surveys the mesh for those whom firewalls hide from it. Once
// the survey has been all round, dials that get no answer are not waited for.
func (s *search) everyHolder(ctx context.Context, found func(p2p.Route)) {
	ctx, enough := context.WithCancel(ctx)
	defer enough()
	s.mu.Lock()
	s.surveyed = time.Now()
	s.mu.Unlock()
	var surveying sync.WaitGroup
	surveying.Go(func() {
		asked := 0
		for finding := range s.engine.atlas.Survey(ctx, string(s.name), atlas.Everyone) {
			if asked++; finding.Holds {
				found(finding.Route)
			}
		}
		if asked > 0 && asked < atlas.Everyone {
			time.AfterFunc(s.engine.atlas.Patience(), enough)
		}
	})
	for route := range s.all(ctx, 64) {
		found(route)
	}
	surveying.Wait()
}

func (e *Engine) describeHolding(_ peer.ID, request holdingRequest) (reply holdingReply, err error) {
	name := request.Dataset
	if len(request.Paths) > pathsAsked || len(request.Hashes) != len(request.Paths) {
		return reply, wire.ErrMalformed
	} else if !e.catalog.Has(name) || !e.catalog.HasHeld(name) {
		return reply, nil
	}
	browser := e.shelf.browse(name)
	defer browser.Close()
	for i, path := range request.Paths {
		if reply.Folders = append(reply.Folders, ""); manifest.CheckPath(path) != nil {
			continue
		}
		if held, folder, err := browser.copyAt(path, request.Hashes[i]); err == nil && browser.has(held.Item) {
			reply.Folders[i] = folder
		}
	}
	if len(request.Paths) > 0 {
		return reply, nil
	}
	dataset, err := e.catalog.Dataset(name)
	if err != nil {
		return reply, err
	}
	share, complete, err := e.catalog.Share(name)
	if err == nil && !browser.looksRight() {
		share, err = browser.count()
		complete = false
	}
	return holdingReply{dataset.Version, share.Files, share.Bytes, complete, []string{cmp.Or(e.catalog.Folder(name), browser.replica)}}, err
}

// looksRight looks for a few files of each of the first pages: enough to notice a folder that has
// been moved or unmounted.
func (b *browser) looksRight() bool {
	left := spotChecks
	for part, err := range b.catalog.Parts(b.name) {
		if err != nil || left <= 0 {
			return err == nil
		}
		held, err := b.catalog.Held(b.name, part.Page)
		if err != nil {
			return false
		}
		if len(held) == 0 {
			continue
		}
		page, err := b.catalog.Page(b.name, part.Page)
		if err != nil {
			return false
		}
		stop := left / 2
		for item := range page.Within(held.Intersect(part.Chunks)) {
			if !b.has(item) {
				return false
			}
			if left--; left <= stop {
				break
			}
		}
	}
	return true
}

// count looks for every file.
func (b *browser) count() (share manifest.Totals, err error) {
	for part, err := range b.catalog.Parts(b.name) {
		if err != nil {
			return share, err
		}
		there, err := b.audit(part)
		if err != nil {
			return share, err
		}
		share.Add(there.Totals)
	}
	return share, nil
}
