package transfer

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// candidatesEach is how many chunks are drawn for each that is wanted, since a site may hold only a part.
const candidatesEach = 16

// A Challenge asks one site for random chunks of what it says that it holds of a dataset.
type Challenge struct {
	Dataset   catalog.Name
	Site      peer.ID
	Chunks    int
	Requester Requester
}

// An Answer is what came of one chunk.
type Answer struct {
	Path           string
	Offset, Length int64
	Right          bool
}

// Challenge verifies and then discards what the site sends. It fails if the site cannot be asked.
func (e *Engine) Challenge(ctx context.Context, c Challenge) ([]Answer, error) {
	search := e.newSearch(ctx, c.Dataset)
	defer search.close()
	if err := e.catalog.Resolve(ctx, c.Dataset, search.fetchBlobs); err != nil {
		return nil, err
	}
	lots, err := replica.DrawSamples(e.catalog.Entries(c.Dataset, ""), candidatesEach*c.Chunks)
	if err != nil {
		return nil, err
	}
	alone := e.newSearch(ctx, c.Dataset)
	defer alone.close()
	alone.only = c.Site
	alone.suggest(c.Site)
	for route := range alone.all(ctx, 1) {
		if lots, err = e.claimed(ctx, route, c.Dataset, lots); err != nil || len(lots) == 0 {
			return nil, err
		}
		return alone.ask(ctx, lots[:min(len(lots), c.Chunks)], c.Requester)
	}
	return nil, cmp.Or(ctx.Err(), errors.New(e.name(c.Site)+" cannot be reached, or holds none of it"))
}

// claimed keeps the lots whose files a site says that it holds.
func (e *Engine) claimed(ctx context.Context, route p2p.Route, name catalog.Name, lots []replica.Sample) (kept []replica.Sample, err error) {
	files := make([]*manifest.Entry, len(lots))
	for i, l := range lots {
		files[i] = l.Entry
	}
	holding, err := e.askHolder(ctx, route, catalog.Dataset{Name: name}, files)
	for i, l := range lots {
		if holding.Folders[i] != "" {
			kept = append(kept, l)
		}
	}
	return kept, err
}

func (s *search) ask(ctx context.Context, lots []replica.Sample, claim Requester) ([]Answer, error) {
	e, answers := s.engine, make([]Answer, len(lots))
	p := &pull{engine: e, name: s.name, search: s, tracker: new(Tracker), claim: e.own(claim)}
	for i, l := range lots {
		answers[i].Path = l.Path
		answers[i].Offset, answers[i].Length = content.Extent(l.Size, l.Own(ranges.New(l.Number, l.Number+1)))
		p.bytes += answers[i].Length
		if !slices.Contains(p.pages, l.Page) {
			p.pages = append(p.pages, l.Page)
		}
	}
	var mu sync.Mutex
	var cutOff error
	err := p.run(ctx, func(ctx context.Context, feed func(*section) error) error {
		for i, l := range lots {
			t := &target{Item: l.Item, chunks: ranges.New(l.Number, l.Number+1), writer: func() pool.ChunkWriter { return discard{} }}
			page, err := e.catalog.Page(s.name, l.Page)
			if err == nil {
				t.proof, err = s.prove(ctx, l.Item, t.chunks)
			}
			if err == nil {
				err = feed(&section{page: page, want: ranges.Of(t.chunks), targets: []*target{t}, finish: func(_ ranges.Set, why error) {
					mu.Lock()
					defer mu.Unlock()
					answers[i].Right = why == nil
					if why != nil && faultOf(why) == PathFault {
						cutOff = why
					}
				}})
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return answers, cmp.Or(err, cutOff)
}

type discard struct{}

func (discard) Write(content.Piece, ranges.Range) error { return nil }
func (discard) Close() error                            { return nil }
