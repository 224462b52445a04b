package transfer

import (
	"context"
	"errors"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// ReadBack fetches some parts of a dataset from one site, verifies every chunk, and keeps nothing. It uses only a direct
// link, so that the bytes come from that site's own copy.
func (e *Engine) ReadBack(
	ctx context.Context, name catalog.Name, site peer.ID, parts []catalogdb.Part, claim Requester,
) (replica.Proof, error) {
	if err := e.admit(name, e.host.ID()); err != nil {
		return replica.Proof{}, err
	}
	if err := e.host.Reach(ctx, site); err != nil {
		return replica.Proof{}, errors.New("there is no direct link to it")
	}
	search := e.newSearch(ctx, name)
	defer search.close()
	search.only = site
	search.suggest(site)

	p := &pull{engine: e, name: name, search: search, tracker: new(Tracker), claim: e.own(claim), directOnly: true}
	for _, part := range parts {
		p.pages = append(p.pages, part.Page)
		p.bytes += part.Totals.Bytes
	}
	r := &readBack{pull: p, missing: map[chunk.Hash]ranges.Set{}}
	err := p.run(ctx, func(ctx context.Context, feed func(*section) error) error {
		for _, part := range parts {
			if err := r.feedPart(ctx, part, feed); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return replica.Proof{}, err
	}

	proof := replica.Proof{Flaw: r.why}
	for _, part := range parts {
		proof.Good = append(proof.Good, part.Chunks.Subtract(r.missing[part.Page]))
	}
	return proof, nil
}

// A readBack is one call of [Engine.ReadBack].
type readBack struct {
	pull *pull

	mu      sync.Mutex
	missing map[chunk.Hash]ranges.Set // by page
	why     error
}

// feedPart cuts the files of one part into sections.
func (r *readBack) feedPart(ctx context.Context, part catalogdb.Part, feed func(*section) error) error {
	page, err := r.pull.engine.catalog.Page(r.pull.name, part.Page)
	if err != nil {
		return err
	}
	limit := sectionChunks(r.pull.bytes)

	next := r.newSection(page)
	for item := range page.Within(part.Chunks) {
		for first := item.Chunks.Lo; first < item.Chunks.Hi && item.Size > 0; first += limit {
			t := &target{Item: item, chunks: item.Chunks.Clip(ranges.New(first, first+limit))}
			t.writer = func() pool.ChunkWriter { return discard{} }
			if t.proof, err = r.pull.search.prove(ctx, item, t.chunks); err != nil {
				return err
			}
			next.want, next.targets = next.want.Append(t.chunks), append(next.targets, t)

			if next.want.Len() >= limit {
				if err := feed(next); err != nil {
					return err
				}
				next = r.newSection(page)
			}
		}
	}
	if len(next.targets) == 0 {
		return nil
	}
	return feed(next)
}

func (r *readBack) newSection(page *manifest.Page) *section {
	return &section{page: page, finish: func(missing ranges.Set, why error) {
		r.mu.Lock()
		defer r.mu.Unlock()

		if len(missing) > 0 {
			r.missing[page.ID], r.why = r.missing[page.ID].Union(missing), why
		}
	}}
}
