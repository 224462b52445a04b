package transfer

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
)

// keeperPatience is how long a search for a list of files looks for routes to the sites that keep it.
const keeperPatience = 3 * time.Second

func (e *Engine) serveBlobs(stream *p2p.Stream) error {
	request, err := wire.Receive[blobRequest](stream)
	if err != nil {
		return err
	}
	if len(request.IDs) > maxIDs {
		return fmt.Errorf("a request for %d blobs is over the limit of %d", len(request.IDs), maxIDs)
	}
	if err := e.admit(request.Dataset, stream.Peer); err != nil {
		return err
	}
	for _, id := range request.IDs {
		data, err := e.catalog.Blob(request.Dataset, id)
		if err == nil {
			err = wire.Send(stream, blobReply{data})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// fetchBlobs is a [catalogdb.Fetch]. It asks one member after another for what is still missing.
func (s *search) fetchBlobs(ctx context.Context, wanted []manifest.Blob, keep func(chunk.Hash, []byte) error) error {
	if err := s.engine.admit(s.name, s.engine.host.ID()); err != nil {
		return err
	}
	var keepErr error
	var again []p2p.Route
	ask := func(route p2p.Route) (done bool) {
		var missing []manifest.Blob
		var trouble error
		for batch := range slices.Chunk(wanted, maxIDs) {
			if trouble == nil {
				batch, trouble = s.engine.askForBlobs(ctx, route, s.name, batch, func(blob chunk.Hash, data []byte) bool {
					s.helper, keepErr = route, keep(blob, data)
					return keepErr == nil
				})
			}
			missing = append(missing, batch...)
		}
		// A crowded site may be slow, or shed a connection that it takes for idle.
		retried := slices.ContainsFunc(again, func(r p2p.Route) bool { return r[0] == route[0] })
		wanted = missing
		if route.Direct() && trouble != nil && (!retried || s.engine.host.Overloaded(route[0], trouble)) {
			again = append(again, route)
		}
		return len(wanted) == 0 || keepErr != nil
	}
	start, first := time.Now(), s.helper
	if first != nil && ask(first) {
		return keepErr
	}
	asked := map[peer.ID]bool{s.engine.host.ID(): true}
	for route := range s.all(ctx, maxSources) {
		asked[route.End()] = true
		if !slices.Equal(route, first) && ask(route) {
			return keepErr
		}
	}
	if slices.ContainsFunc(wanted, func(blob manifest.Blob) bool { return blob.Values == 0 }) {
		for route := range s.listKeepers(ctx, asked) {
			if ask(route) {
				return keepErr
			}
		}
	}
	for i := 0; i < len(again) && ctx.Err() == nil && time.Since(start) < p2p.OverloadTimeout; i++ {
		if ask(again[i]) {
			return keepErr
		}
	}
	return cmp.Or(ctx.Err(), ErrNoHolder)
}

// listKeepers yields routes to the sites that keep the dataset's lists of files, as they are reached. These sites
// need not hold any file, so no other way of searching finds them.
func (s *search) listKeepers(ctx context.Context, except map[peer.ID]bool) iter.Seq[p2p.Route] {
	return func(yield func(p2p.Route) bool) {
		keepers := slices.DeleteFunc(s.engine.mesh.ListKeepers(s.name), func(id peer.ID) bool { return except[id] })

		var finding sync.WaitGroup
		defer finding.Wait()
		ctx, cancel := context.WithTimeout(ctx, keeperPatience)
		defer cancel()

		routes := make(chan p2p.Route, len(keepers))
		for _, id := range keepers {
			finding.Go(func() {
				route, err := s.engine.atlas.Find(ctx, id)
				if err != nil {
					route = nil
				}
				routes <- route
			})
		}
		for range keepers {
			if route := <-routes; route != nil && !yield(route) {
				return
			}
		}
	}
}

// askForBlobs returns the blobs that a member did not supply, and the error if it stopped answering.
func (e *Engine) askForBlobs(ctx context.Context, route p2p.Route, name catalog.Name, wanted []manifest.Blob, keep func(chunk.Hash, []byte) bool) (missing []manifest.Blob, _ error) {
	stream, err := e.host.OpenRoute(ctx, route, blobsProtocol)
	if err != nil {
		return wanted, err
	}
	defer stream.Close()
	request := blobRequest{Dataset: name}
	for _, blob := range wanted {
		request.IDs = append(request.IDs, blob.ID)
	}
	if err := wire.Send(stream, request); err != nil {
		return wanted, err
	}
	for i, blob := range wanted {
		reply, err := wire.Receive[blobReply](stream)
		switch {
		case err == nil && len(reply.Data) == 0:
			missing = append(missing, blob)
		case err == nil && !blob.Holds(reply.Data):
			e.log.Warn("a member sent hashes or a manifest that were not the ones asked for", "site", e.describe(route), "dataset", name)
			fallthrough
		case err != nil || !keep(blob.ID, reply.Data):
			return append(missing, wanted[i:]...), err
		}
	}
	return missing, nil
}

// prove fetches the hashes that verify some chunks of a file, numbered as in its page.
func (s *search) prove(ctx context.Context, item manifest.Item, chunks ranges.Range) (content.Proof, error) {
	return s.engine.copies.ChunkProof(ctx, s.name, item, chunks, s.fetchBlobs)
}

// Fetch returns a function that searches the mesh for a dataset's pages and chunk hashes.
func (e *Engine) Fetch(name catalog.Name) catalogdb.Fetch {
	return func(ctx context.Context, wanted []manifest.Blob, keep func(chunk.Hash, []byte) error) error {
		search := e.newSearch(ctx, name)
		defer search.close()
		return search.fetchBlobs(ctx, wanted, keep)
	}
}
