package replica

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"

	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// A Sample is one chunk of a file.
type Sample struct {
	manifest.Item
	// Number identifies the chunk. Chunks are numbered through all the files in one page of the dataset's list.
	Number int64

	// randomKey decides which candidates are chosen: DrawSamples keeps the samples with the lowest keys.
	randomKey float64
}

// DrawSamples picks up to count random chunks of some files. Each chunk has the same chance, and the memory used does
// not grow with the number of chunks.
func DrawSamples(items iter.Seq2[manifest.Item, error], count int) ([]Sample, error) {
	var samples []Sample
	threshold := 1.0
	keepLowest := func() {
		slices.SortFunc(samples, func(a, b Sample) int { return cmp.Compare(a.randomKey, b.randomKey) })
		if len(samples) > count {
			threshold = samples[count].randomKey
			samples = samples[:count]
		}
	}

	for item, err := range items {
		if err != nil {
			return nil, err
		}
		if item.Size == 0 {
			continue
		}
		for number := item.Chunks.Lo; number < item.Chunks.Hi; number++ {
			if key := rand.Float64(); key < threshold {
				samples = append(samples, Sample{Item: item, Number: number, randomKey: key})
			}
			if len(samples) > 2*count {
				keepLowest()
			}
		}
	}
	keepLowest()
	return samples, nil
}

// checkSample reads one chunk of this site's copy, and marks the copy if the chunk is wrong.
func (r *Reader) checkSample(ctx context.Context, sample Sample) error {
	number := ranges.New(sample.Number, sample.Number+1)
	proof, err := r.store.ChunkProof(ctx, r.name, sample.Item, number, r.store.site.Fetch(r.name))
	if err != nil {
		return err
	}
	file, err := r.openAt(sample.Path, sample.Hash)
	if err != nil {
		return err
	}
	defer file.Close()

	matches := false
	err = proof.Reuse(ctx, file, sample.ToFileChunks(number), func(content.Piece) error {
		matches = true
		return nil
	})
	if err != nil {
		return err
	}
	if matches || ctx.Err() != nil {
		return ctx.Err()
	}

	r.MarkRotten(sample.Item, file)
	return fmt.Errorf("its copy of %q is damaged", sample.Path)
}
