package decide

import (
	"encoding/binary"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// ShardCount is the number of shards into which a dataset's files are divided, by the hashes of their paths.
// A copy that fits at no single site is split among several sites by shards.
const ShardCount = 1024

// Shards is a set of shard numbers, and so stands for a part of a dataset.
type Shards = ranges.Set

// Whole returns all the shards.
func Whole() Shards { return ranges.Of(ranges.New(0, ShardCount)) }

// ShardOf returns the shard that a file belongs to, as a range of length one.
func ShardOf(path string) ranges.Range {
	sum := chunk.Sum([]byte(path))
	shard := int64(binary.BigEndian.Uint16(sum[:]) % ShardCount)
	return ranges.New(shard, shard+1)
}

// EstimateSize returns the bytes in some shards of a dataset, on the assumption that all shards are equally large.
// It rounds up, and is exact for the whole dataset.
func EstimateSize(datasetBytes int64, shards Shards) int64 {
	if shards.Len() == ShardCount {
		return datasetBytes
	}
	return (datasetBytes/ShardCount + 1) * shards.Len()
}

func isSubset(some, all Shards) bool { return len(some.Subtract(all)) == 0 }
