package transfer

import (
	"cmp"
	"context"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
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
	// Of the Files, so many are on disk and so many on tape. Some may be on both.
	OnDisk, OnTape int64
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
		files[i] = item.Entry
		if err != nil {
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
		request.Dataset = dataset.Name
		if route[0] == e.host.ID() {
			return e.describeHolding(route[0], request)
		}
		return p2p.Call[holdingReply](ctx, e.host, route, holdingProtocol, request)
	}
	if len(files) == 0 {
		reply, err := call(holdingRequest{})
		return Holding{route.End(), reply.Files, reply.Bytes, reply.Complete && reply.Version == dataset.Version, reply.Folders, reply.Files - reply.TapeOnly, reply.Taped}, err
	}
	h := Holding{Member: route.End(), Folders: make([]string, len(files))}
	onTape := make([]bool, len(files))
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
			copy(onTape[start:start+len(request.Paths)], reply.OnTape)
			return err
		})
	}
	err := calls.Wait()
	for i, folder := range h.Folders {
		if folder != "" || onTape[i] {
			h.Files, h.Bytes = h.Files+1, h.Bytes+files[i].Size
		}
		if folder != "" {
			h.OnDisk++
		}
		if onTape[i] {
			h.OnTape++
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
		for finding := range s.engine.atlas.Survey(ctx, string(s.name), routing.Everyone) {
			asked++
			if finding.Holds {
				found(finding.Route)
			}
		}
		if asked > 0 && asked < routing.Everyone {
			time.AfterFunc(s.engine.atlas.DialTimeout(), enough)
		}
	})
	for route := range s.all(ctx, 64) {
		found(route)
	}
	surveying.Wait()
}

func (e *Engine) describeHolding(from peer.ID, request holdingRequest) (reply holdingReply, err error) {
	name := request.Dataset
	if len(request.Paths) > pathsAsked || len(request.Hashes) != len(request.Paths) {
		return reply, wire.ErrMalformed
	} else if !e.catalog.Has(name) || !e.copies.HasHeld(name) {
		return reply, nil
	} else if err := e.admit(name, from); err != nil {
		return reply, err
	}
	copies := e.copies.Reader(name)
	defer copies.Close()
	for i, path := range request.Paths {
		reply.OnTape = append(reply.OnTape, e.onTape(name, path, request.Hashes[i]))
		reply.Folders = append(reply.Folders, "")
		if manifest.CheckPath(path) != nil {
			continue
		}
		reply.Folders[i], _ = copies.Find(path, request.Hashes[i])
	}
	if len(request.Paths) > 0 {
		return reply, nil
	}
	dataset, err := e.catalog.Dataset(name)
	if err != nil {
		return reply, err
	}
	share, complete, err := e.copies.Share(name)
	reply = holdingReply{Version: dataset.Version, Files: share.Files, Bytes: share.Bytes, Complete: complete}
	if err == nil && (e.archive.Has(name) || !copies.LooksRight()) {
		err = e.countFiles(copies, name, &reply)
	}
	if reply.Files > reply.TapeOnly || reply.Files == 0 {
		reply.Folders = []string{cmp.Or(e.copies.Folder(name), e.copies.ReplicaLocation(name))}
	}
	return reply, err
}

func (e *Engine) onTape(name catalog.Name, path string, hash chunk.Hash) bool {
	if !e.archive.Has(name) {
		return false
	}
	item, found, _ := e.catalog.Lookup(name, path)
	taped := e.archive.Taped(name, item.Page)
	return found && item.Hash == hash && taped.Covers(item.Chunks)
}

// countFiles looks for every file.
func (e *Engine) countFiles(copies *replica.Reader, name catalog.Name, reply *holdingReply) error {
	reply.Files, reply.Bytes, reply.Complete = 0, 0, e.catalog.Resolved(name)
	for part, err := range e.catalog.Parts(name) {
		there, auditErr := copies.Audit(part)
		taped := e.archive.Taped(name, part.Page)
		reply.Complete = reply.Complete && len(part.Chunks.Subtract(there.Chunks).Subtract(taped)) == 0
		part.Chunks = part.Chunks.Intersect(taped)
		only, narrowErr := e.catalog.Narrow(name, part, func(item manifest.Item) bool {
			reply.Taped += item.Totals().Files
			return !there.Chunks.Covers(item.Chunks)
		})
		if err = cmp.Or(err, auditErr, narrowErr); err != nil {
			return err
		}
		there.Totals.Add(only.Totals)
		reply.Files, reply.Bytes, reply.TapeOnly = reply.Files+there.Totals.Files, reply.Bytes+there.Totals.Bytes, reply.TapeOnly+only.Totals.Files
	}
	return nil
}

// Holders yields members that may have some of a dataset, as they are found. It asks them nothing.
func (e *Engine) Holders(ctx context.Context, name catalog.Name) iter.Seq[peer.ID] {
	return func(yield func(peer.ID) bool) {
		search := e.newSearch(ctx, name)
		defer search.close()
		search.limit = 0
		for route := range search.all(ctx, 64) {
			if !yield(route.End()) {
				return
			}
		}
	}
}
