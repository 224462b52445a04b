package route

import (
	"context"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

const (
	// blobDialAhead is how many members are dialled ahead of the member that is being asked for blobs.
	blobDialAhead = 10
	// listHolderTimeout is how long a search looks for routes to the sites that keep a dataset's lists of files.
	listHolderTimeout = 3 * time.Second
)

// FetchBlobs is a [catalogdb.Fetch]. It asks one member after another for the blobs that are still missing, and fails
// with [ErrNoHolder] if some remain. Only one goroutine at a time may call it.
func (s *Search) FetchBlobs(ctx context.Context, wanted []manifest.Blob, keep func(chunk.Hash, []byte) error) error {
	if err := s.options.Access.CheckSelf(s.name); err != nil {
		return err
	}
	f := &blobFetch{
		search:  s,
		missing: wanted,
		keep:    keep,
		started: time.Now(),
		asked:   map[peer.ID]bool{s.options.Host.ID(): true},
		failed:  map[peer.ID]bool{},
	}

	done := f.askHolders(ctx) || f.askListHolders(ctx) || f.retryFailures(ctx)
	switch {
	case done:
		return f.keepErr
	case ctx.Err() != nil:
		return ctx.Err()
	default:
		return ErrNoHolder
	}
}

// A blobFetch is the state of one call of [Search.FetchBlobs]. Each of its methods reports whether the fetch is done,
// either because no blob is missing or because a blob could not be stored.
type blobFetch struct {
	search  *Search
	missing []manifest.Blob
	keep    func(chunk.Hash, []byte) error
	keepErr error
	started time.Time

	asked   map[peer.ID]bool // this site, and the members that the search has found
	failed  map[peer.ID]bool // the neighbours to which a request has failed
	retries []p2p.Route      // the routes to try again; a retry that fails may rejoin this queue
}

// askHolders asks the member that supplied blobs last time, and then each member that the search finds.
func (f *blobFetch) askHolders(ctx context.Context) (done bool) {
	previous := f.search.lastBlobSource
	if previous != nil && f.ask(ctx, previous) {
		return true
	}
	for path := range f.search.All(ctx, blobDialAhead) {
		f.asked[path.End()] = true
		if !slices.Equal(path, previous) && f.ask(ctx, path) {
			return true
		}
	}
	return false
}

// askListHolders asks the sites that keep the dataset's lists of files, if a page is missing. Those sites have no chunk
// hashes.
func (f *blobFetch) askListHolders(ctx context.Context) (done bool) {
	isPage := func(blob manifest.Blob) bool { return blob.Values == 0 }
	if !slices.ContainsFunc(f.missing, isPage) {
		return false
	}
	for path := range f.search.listHolders(ctx, f.asked) {
		if f.ask(ctx, path) {
			return true
		}
	}
	return false
}

// retryFailures goes back to the neighbours whose requests failed, now that nobody else is left to ask. It stops
// [p2p.OverloadTimeout] after the start of the fetch.
func (f *blobFetch) retryFailures(ctx context.Context) (done bool) {
	for len(f.retries) > 0 && ctx.Err() == nil && time.Since(f.started) < p2p.OverloadTimeout {
		path := f.retries[0]
		f.retries = f.retries[1:]
		if f.ask(ctx, path) {
			return true
		}
	}
	return false
}

// ask requests the missing blobs from the member at the end of a route.
func (f *blobFetch) ask(ctx context.Context, path p2p.Route) (done bool) {
	s := f.search
	store := func(id chunk.Hash, data []byte) bool {
		s.lastBlobSource = path
		f.keepErr = f.keep(id, data)
		return f.keepErr == nil
	}

	var stillMissing []manifest.Blob
	var err error
	for batch := range slices.Chunk(f.missing, protocol.MaxIDs) {
		if err == nil && f.keepErr == nil {
			batch, err = s.finder.RequestBlobs(ctx, path, s.name, batch, store)
		}
		stillMissing = append(stillMissing, batch...)
	}
	f.missing = stillMissing

	if err != nil && f.worthRetrying(path, err) {
		f.failed[path[0]] = true
		f.retries = append(f.retries, path)
	}
	return len(f.missing) == 0 || f.keepErr != nil
}

// worthRetrying reports whether a request that has failed may succeed if it is repeated. A neighbour always gets a
// second try, because a site with many connections closes the ones that it takes for idle. It gets further tries for as
// long as it is only slow to answer.
func (f *blobFetch) worthRetrying(path p2p.Route, err error) bool {
	if !path.Direct() {
		return false
	}
	neighbour := path[0]
	return !f.failed[neighbour] || f.search.options.Host.Overloaded(neighbour, err)
}

// listHolders yields routes to the sites that keep the dataset's lists of files, as the routes are found. These sites
// need not hold any file, so neither the DHT nor a survey finds them.
func (s *Search) listHolders(ctx context.Context, except map[peer.ID]bool) iter.Seq[p2p.Route] {
	return func(yield func(p2p.Route) bool) {
		holders := slices.DeleteFunc(s.options.Mesh.ListHolders(s.name), func(id peer.ID) bool { return except[id] })

		var finding sync.WaitGroup
		defer finding.Wait()
		ctx, cancel := context.WithTimeout(ctx, listHolderTimeout)
		defer cancel()

		routes := make(chan p2p.Route, len(holders)) // nil for a site to which there is no route
		for _, id := range holders {
			finding.Go(func() {
				path, err := s.options.Routing.Find(ctx, id)
				if err != nil {
					path = nil
				}
				routes <- path
			})
		}
		for range holders {
			if path := <-routes; path != nil && !yield(path) {
				return
			}
		}
	}
}

// RequestBlobs asks the member at the end of a route for blobs, in one request. It calls keep for each blob that
// matches its ID, and stops at a blob that does not match or when keep returns false. It returns the blobs that were
// not kept, and an error if the member stopped answering.
func (f *Finder) RequestBlobs(
	ctx context.Context, path p2p.Route, name catalog.Name, wanted []manifest.Blob, keep func(chunk.Hash, []byte) bool,
) (missing []manifest.Blob, _ error) {
	stream, err := f.options.Host.OpenRoute(ctx, path, protocol.Blobs)
	if err != nil {
		return wanted, err
	}
	defer stream.Close()

	request := protocol.BlobsRequest{Dataset: name}
	for _, blob := range wanted {
		request.IDs = append(request.IDs, blob.ID)
	}
	if err := wire.Send(stream, request); err != nil {
		return wanted, err
	}

	for i, blob := range wanted {
		reply, err := wire.Receive[protocol.BlobReply](stream)
		if err != nil {
			return append(missing, wanted[i:]...), err
		}
		if len(reply.Data) == 0 {
			missing = append(missing, blob)
			continue
		}
		if !blob.Matches(reply.Data) {
			f.options.Log.Warn("a member sent chunk hashes or a list of files other than the requested ones",
				"site", f.options.Names.Route(path), "dataset", name)
			return append(missing, wanted[i:]...), nil
		}
		if !keep(blob.ID, reply.Data) {
			return append(missing, wanted[i:]...), nil
		}
	}
	return missing, nil
}

// ChunkProof returns the hashes that verify some chunks of a file, and fetches the hashes that this site lacks. The
// chunks are numbered as in the file's page.
func (s *Search) ChunkProof(ctx context.Context, item manifest.Item, chunks ranges.Range) (content.Proof, error) {
	return s.options.Copies.ChunkProof(ctx, s.name, item, chunks, s.FetchBlobs)
}
