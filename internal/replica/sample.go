package replica

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// A Sample is one chunk of a file.
type Sample struct {
	manifest.Item
	// Number identifies the chunk. Chunks are numbered through all the files in one page of the dataset's list.
	Number int64

	randomKey float64 // The samples with the lowest draws are taken.
}

// DrawSamples picks up to count chunks of some files. Each chunk has the same chance, and memory stays constant.
func DrawSamples(items iter.Seq2[manifest.Item, error], count int) ([]Sample, error) {
	var samples []Sample
	threshold := 1.0
	keepLowest := func() {
		slices.SortFunc(samples, func(a, b Sample) int { return cmp.Compare(a.randomKey, b.randomKey) })
		if len(samples) > count {
			samples, threshold = samples[:count], samples[count].randomKey
		}
	}

	for item, err := range items {
		if err != nil {
			return nil, err
		}
		for number := item.Chunks.Lo; number < item.Chunks.Hi && item.Size > 0; number++ {
			if draw := rand.Float64(); draw < threshold {
				samples = append(samples, Sample{item, number, draw})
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

	right := false
	err = proof.Reuse(ctx, file, sample.Own(number), func(content.Piece) error {
		right = true
		return nil
	})
	if err != nil {
		return err
	}
	if right || ctx.Err() != nil {
		return ctx.Err()
	}

	r.MarkRotten(sample.Item, file)
	return fmt.Errorf("its copy of %q is damaged", sample.Path)
}

// InPlaceStamps returns, for each part, the stamp of its first file that lies in place, or else the zero stamp. Two
// sites that get the same stamp have one file, on a file system that they share.
func (s *Store) InPlaceStamps(name catalog.Name, parts []catalogdb.Part) []disk.Stamp {
	r := s.Reader(name)
	defer r.Close()

	stamps := make([]disk.Stamp, len(parts))
	folders, err := s.foldersInPlace(name)
	if err == nil && len(folders) == 0 {
		return stamps // Every copy is managed, so the search below would read every row in vain.
	}

	for i, part := range parts {
		for item, err := range s.catalog.Within(name, part) {
			if err != nil {
				break
			}
			held, err := r.copyAt(item.Path, item.Hash)
			if err == nil && !held.Managed() && item.Kind != manifest.Folder {
				info, _ := r.filesAt(held.Place).Stat(item.Path) // A file that cannot be found has no stamp.
				stamps[i] = info.Stamp
				break
			}
		}
	}
	return stamps
}
