package route

import (
	"context"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

const (
	// maxHoldingRequests is the most requests that one call has open to one holder.
	maxHoldingRequests = 16
	// locateDialAhead is how many members are dialled at a time when all holders are wanted.
	locateDialAhead = 64
)

// A Holding is one member's own account of what it has of a dataset, or of some of the dataset's files.
type Holding struct {
	Member peer.ID
	// Files and Bytes count what the member has on disk, on tape or on both.
	Files, Bytes int64
	// Complete is set if the member has everything that was asked about, in the version that this node knows.
	Complete bool
	// Folders has, for each file that was asked about, the folder that holds the file, or "" if the file is not on the
	// member's disk. For a whole dataset, it has the folder of any one file.
	Folders []string
	// OnDisk and OnTape count the files in each place. A file may be in both.
	OnDisk, OnTape int64
}

// Holders yields the members that may have some of a dataset, as they are found. It does not ask them what they have.
func (f *Finder) Holders(ctx context.Context, name catalog.Name) iter.Seq[peer.ID] {
	return func(yield func(peer.ID) bool) {
		search := f.newFullSearch(ctx, name)
		defer search.Close()
		for path := range search.All(ctx, locateDialAhead) {
			if !yield(path.End()) {
				return
			}
		}
	}
}

// Locate asks the likely holders, including this site, what they have of the files at some paths or, if there are no
// paths, of the whole dataset. It leaves out the members that have nothing or do not answer.
func (f *Finder) Locate(ctx context.Context, name catalog.Name, paths []string) ([]Holding, error) {
	dataset, err := f.options.Catalog.Dataset(name)
	if err != nil {
		return nil, err
	}
	search := f.newFullSearch(ctx, name)
	defer search.Close()

	files := make([]*manifest.Entry, len(paths))
	for i, path := range paths {
		item, err := search.LookUpFile(ctx, path, "")
		if err != nil {
			return nil, err
		}
		files[i] = item.Entry
	}
	ask := func(path p2p.Route) (Holding, error) {
		if len(files) > 0 {
			return f.AskAboutFiles(ctx, path, name, files)
		}
		return f.askAboutDataset(ctx, path, dataset)
	}

	var mu sync.Mutex
	var asking sync.WaitGroup
	holdings := map[peer.ID]Holding{}
	startAsking := func(path p2p.Route) {
		asking.Go(func() {
			holding, err := ask(path)
			if err == nil && (holding.Files > 0 || holding.Complete) {
				mu.Lock()
				defer mu.Unlock()
				holdings[holding.Member] = holding
			}
		})
	}
	startAsking(p2p.Route{f.options.Host.ID()})
	search.forEachHolder(ctx, startAsking)
	asking.Wait()
	return slices.Collect(maps.Values(holdings)), ctx.Err()
}

// forEachHolder calls found, from several goroutines, with routes to all the likely holders. It may give several routes
// to one holder. It dials the candidates, and meanwhile surveys the whole mesh for holders behind firewalls.
func (s *Search) forEachHolder(ctx context.Context, found func(p2p.Route)) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	s.mu.Lock()
	s.lastSurvey = time.Now() // This keeps All from starting a second survey.
	s.mu.Unlock()

	var surveying sync.WaitGroup
	surveying.Go(func() {
		asked := 0
		for discovery := range s.options.Routing.Survey(ctx, string(s.name), routing.MaxSurveyed) {
			asked++
			if discovery.Holds {
				found(discovery.Route)
			}
		}
		// If the survey has covered the whole mesh, a dial that still hangs is not worth a long wait.
		if asked > 0 && asked < routing.MaxSurveyed {
			time.AfterFunc(s.options.Routing.DialTimeout(), cancel)
		}
	})
	for path := range s.All(ctx, locateDialAhead) {
		found(path)
	}
	surveying.Wait()
}

// askAboutDataset asks the member at the end of a route what it has of a whole dataset.
func (f *Finder) askAboutDataset(ctx context.Context, path p2p.Route, dataset catalog.Dataset) (Holding, error) {
	reply, err := f.requestHolding(ctx, path, protocol.HoldingRequest{Dataset: dataset.Name})
	if err != nil {
		return Holding{}, err
	}
	return Holding{
		Member:   path.End(),
		Files:    reply.Files,
		Bytes:    reply.Bytes,
		Complete: reply.Complete && reply.Version == dataset.Version,
		Folders:  reply.Folders,
		OnDisk:   reply.Files - reply.TapeOnly,
		OnTape:   reply.Taped,
	}, nil
}

// AskAboutFiles asks the member at the end of a route which of some files it has.
func (f *Finder) AskAboutFiles(
	ctx context.Context, path p2p.Route, name catalog.Name, files []*manifest.Entry,
) (Holding, error) {
	folders := make([]string, len(files))
	onTape := make([]bool, len(files))

	var requests errgroup.Group
	requests.SetLimit(maxHoldingRequests)
	for start := 0; start < len(files); start += protocol.MaxPaths {
		end := min(start+protocol.MaxPaths, len(files))
		requests.Go(func() error {
			request := protocol.HoldingRequest{Dataset: name}
			for _, file := range files[start:end] {
				request.Paths = append(request.Paths, file.Path)
				request.Hashes = append(request.Hashes, file.Hash)
			}
			reply, err := f.requestHolding(ctx, path, request)
			copy(folders[start:end], reply.Folders)
			copy(onTape[start:end], reply.OnTape)
			return err
		})
	}
	if err := requests.Wait(); err != nil {
		return Holding{}, err
	}

	holding := Holding{Member: path.End(), Folders: folders}
	for i, file := range files {
		onDisk := folders[i] != ""
		if onDisk || onTape[i] {
			holding.Files++
			holding.Bytes += file.Size
		}
		if onDisk {
			holding.OnDisk++
		}
		if onTape[i] {
			holding.OnTape++
		}
	}
	holding.Complete = holding.Files == int64(len(files))
	return holding, nil
}

// requestHolding sends one request to the member at the end of a route, which may be this site.
func (f *Finder) requestHolding(
	ctx context.Context, path p2p.Route, request protocol.HoldingRequest,
) (protocol.HoldingReply, error) {
	if self := f.options.Host.ID(); path[0] == self {
		return f.options.Files.AnswerHolding(self, request)
	}
	return p2p.Call[protocol.HoldingReply](ctx, f.options.Host, path, protocol.Holding, request)
}
