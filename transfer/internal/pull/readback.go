package pull

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

// ReadBack fetches some parts of a dataset from one site, verifies every chunk, and keeps nothing. It uses only a
// direct link, so that the bytes come from that site's own copy and not from a hop's buffer.
func (pl *Puller) ReadBack(
	ctx context.Context, name catalog.Name, site peer.ID, parts []catalogdb.Part, requester Requester,
) (replica.Proof, error) {
	if err := pl.options.Access.CheckSelf(name); err != nil {
		return replica.Proof{}, err
	}
	if err := pl.options.Host.Reach(ctx, site); err != nil {
		return replica.Proof{}, errors.New("there is no direct link to it")
	}
	search := pl.options.Finder.NewSearchFor(ctx, name, site)
	defer search.Close()

	s := spec{dataset: name, requester: requester, search: search, directOnly: true}
	for _, part := range parts {
		s.pages = append(s.pages, part.Page)
		s.bytes += part.Totals.Bytes
	}
	r := &readBack{
		catalog: pl.options.Catalog,
		dataset: name,
		search:  search,
		parts:   parts,
		limit:   sectionChunks(s.bytes),
		missing: map[chunk.Hash]ranges.Set{},
	}
	if err := pl.pull(ctx, s, r.feed); err != nil {
		return replica.Proof{}, err
	}

	proof := replica.Proof{Failure: r.why}
	for _, part := range parts {
		proof.Good = append(proof.Good, part.Chunks.Subtract(r.missing[part.Page]))
	}
	return proof, nil
}

// A readBack is the state of one call of [Puller.ReadBack].
type readBack struct {
	catalog *catalogdb.Catalog
	dataset catalog.Name
	search  *route.Search
	parts   []catalogdb.Part
	limit   int64 // a section is full at this many chunks

	// These fields belong to the pull's goroutine, which is the goroutine that called ReadBack.
	missing map[chunk.Hash]ranges.Set // by page, the chunks that the site did not deliver intact
	why     error                     // the reason for some of them
}

// feed is the [feeder] of a read-back.
func (r *readBack) feed(ctx context.Context, feed feedFunc) error {
	for _, part := range r.parts {
		if err := r.feedPart(ctx, part, feed); err != nil {
			return err
		}
	}
	return nil
}

// feedPart packs the files of one part into sections. It skips the files that have no bytes.
func (r *readBack) feedPart(ctx context.Context, part catalogdb.Part, feed feedFunc) error {
	page, err := r.catalog.Page(r.dataset, part.Page)
	if err != nil {
		return err
	}

	next := r.newSection(page)
	for item := range page.Within(part.Chunks) {
		if item.Size == 0 {
			continue
		}
		for first := item.Chunks.Lo; first < item.Chunks.Hi; first += r.limit {
			chunks := item.Chunks.Clip(ranges.New(first, first+r.limit))
			proof, err := r.search.ChunkProof(ctx, item, chunks)
			if err != nil {
				return err
			}
			t := &target{Item: item, chunks: chunks, proof: proof, newWriter: newDiscarder}
			next.targets = append(next.targets, t)
			next.want = next.want.Append(chunks)

			if next.want.Len() >= r.limit {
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
	finish := func(missing ranges.Set, why error) {
		if len(missing) > 0 {
			r.missing[page.ID] = r.missing[page.ID].Union(missing)
			r.why = why
		}
	}
	return &section{page: page, finish: finish}
}
