package pull

import (
	"context"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

// oversampling is how many chunks are drawn for each chunk that a challenge wants, because the site may hold only a
// part of the dataset.
const oversampling = 16

// A Challenge asks one site for random chunks of the files that it claims to hold of a dataset.
type Challenge struct {
	Dataset catalog.Name
	Site    peer.ID
	// Chunks is how many chunks to ask for.
	Chunks    int
	Requester Requester
}

// An Answer is the result for one chunk of a challenge.
type Answer struct {
	// Path, Offset and Length say where the chunk lies.
	Path           string
	Offset, Length int64
	// Right is set if the site sent the chunk, and the chunk matched its hash.
	Right bool
}

// Challenge fetches random chunks from one site, verifies them, and discards them. It returns no answers if the site
// claims none of the sampled files. It fails if the site cannot be asked.
func (pl *Puller) Challenge(ctx context.Context, c Challenge) ([]Answer, error) {
	// Any member may supply the list of files.
	listSearch := pl.options.Finder.NewSearch(ctx, c.Dataset)
	defer listSearch.Close()
	if err := pl.options.Catalog.Resolve(ctx, c.Dataset, listSearch.FetchBlobs); err != nil {
		return nil, err
	}
	samples, err := replica.DrawSamples(pl.options.Catalog.Entries(c.Dataset, ""), oversampling*c.Chunks)
	if err != nil {
		return nil, err
	}

	search := pl.options.Finder.NewSearchFor(ctx, c.Dataset, c.Site)
	defer search.Close()
	path, found := search.FirstRoute(ctx)
	if !found {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		return nil, fmt.Errorf("%s cannot be reached, or holds none of it", pl.options.Names.Of(c.Site))
	}

	samples, err = pl.claimedSamples(ctx, path, c.Dataset, samples)
	if err != nil || len(samples) == 0 {
		return nil, err
	}
	return pl.fetchSamples(ctx, c, search, samples[:min(len(samples), c.Chunks)])
}

// claimedSamples returns the samples whose files the site at the end of a route claims to have on disk.
func (pl *Puller) claimedSamples(
	ctx context.Context, path p2p.Route, name catalog.Name, samples []replica.Sample,
) (claimed []replica.Sample, _ error) {
	files := make([]*manifest.Entry, len(samples))
	for i, sample := range samples {
		files[i] = sample.Entry
	}
	holding, err := pl.options.Finder.AskAboutFiles(ctx, path, name, files)
	if err != nil {
		return nil, err
	}

	for i, sample := range samples {
		if holding.Folders[i] != "" {
			claimed = append(claimed, sample)
		}
	}
	return claimed, nil
}

// fetchSamples runs a pull with one section for each sample. The search must find only the challenged site.
func (pl *Puller) fetchSamples(
	ctx context.Context, c Challenge, search *route.Search, samples []replica.Sample,
) ([]Answer, error) {
	s := spec{dataset: c.Dataset, requester: c.Requester, search: search}
	answers := make([]Answer, len(samples))
	for i, sample := range samples {
		offset, length := content.Extent(sample.Size, sample.ToFileChunks(chunkOf(sample)))
		answers[i] = Answer{Path: sample.Path, Offset: offset, Length: length}
		s.bytes += length
		if !slices.Contains(s.pages, sample.Page) {
			s.pages = append(s.pages, sample.Page)
		}
	}

	// A chunk that is missing because the route broke says nothing about the site's copy, so that is an error.
	var routeErr error
	err := pl.pull(ctx, s, func(ctx context.Context, feed feedFunc) error {
		for i, sample := range samples {
			next, err := pl.sampleSection(ctx, c.Dataset, search, sample)
			if err != nil {
				return err
			}
			next.finish = func(_ ranges.Set, why error) {
				answers[i].Right = why == nil
				if why != nil && faultOf(why) == PathFault {
					routeErr = why
				}
			}
			if err := feed(next); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return answers, err
	}
	return answers, routeErr
}

// sampleSection returns a section that verifies and discards one sample. The caller must set its finish function.
func (pl *Puller) sampleSection(
	ctx context.Context, name catalog.Name, search *route.Search, sample replica.Sample,
) (*section, error) {
	page, err := pl.options.Catalog.Page(name, sample.Page)
	if err != nil {
		return nil, err
	}
	chunks := chunkOf(sample)
	proof, err := search.ChunkProof(ctx, sample.Item, chunks)
	if err != nil {
		return nil, err
	}

	t := &target{Item: sample.Item, chunks: chunks, proof: proof, newWriter: newDiscarder}
	return &section{page: page, want: ranges.Of(chunks), targets: []*target{t}}, nil
}

// chunkOf returns a sample's chunk, numbered as in its page.
func chunkOf(sample replica.Sample) ranges.Range { return ranges.New(sample.Number, sample.Number+1) }
