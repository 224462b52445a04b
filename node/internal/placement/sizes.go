package placement

import (
	"context"
	"sync"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
)

// cachedSizes is the number of datasets whose shard sizes are kept in memory.
const cachedSizes = 32

// shardSizes gives the sizes of the shards of one version of a dataset.
type shardSizes struct {
	version catalog.Version
	// offsets[i] is the number of bytes in all the shards before shard i.
	offsets []int64
}

// shardSizer returns a function that gives the bytes in some shards of a dataset. The function reads the list of
// files only if it is asked about a part of the dataset. If the list cannot be read, it assumes shards of equal size.
func (s *Service) shardSizer(ctx context.Context, dataset catalog.Dataset) func(decide.Shards) int64 {
	loadOffsets := sync.OnceValue(func() []int64 { return s.shardOffsets(ctx, dataset) })

	return func(shards decide.Shards) int64 {
		count := shards.Len()
		if count == decide.ShardCount {
			return dataset.Bytes
		}
		if count == 0 {
			return 0
		}

		offsets := loadOffsets()
		if offsets == nil {
			return decide.EstimateSize(dataset.Bytes, shards)
		}
		var size int64
		for _, run := range shards {
			size += offsets[run.Hi] - offsets[run.Lo]
		}
		return size
	}
}

// shardOffsets returns the offsets of a dataset's shards, or nil if they are unknown. If the list of files cannot be
// fetched, it falls back on the cached offsets of an earlier version.
func (s *Service) shardOffsets(ctx context.Context, dataset catalog.Dataset) []int64 {
	cached, _ := s.sizes.Get(dataset.Name)
	if cached.version == dataset.Version {
		return cached.offsets
	}
	if err := s.Site.Resolve(ctx, dataset.Name); err != nil {
		return cached.offsets
	}

	offsets := make([]int64, decide.ShardCount+1)
	for item, err := range s.Catalog.Entries(dataset.Name, "") {
		if err != nil {
			return nil
		}
		offsets[decide.ShardOf(item.Path).Hi] += item.Size
	}
	for i := range decide.ShardCount {
		offsets[i+1] += offsets[i]
	}

	s.sizes.Add(dataset.Name, shardSizes{version: dataset.Version, offsets: offsets})
	return offsets
}
