package pull

import (
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
)

const (
	// maxCachedChunks is the size of the cache.
	maxCachedChunks = 64
	// cacheTimeout is how long after the last addition the whole cache is emptied.
	cacheTimeout = time.Minute
)

// A cacheKey identifies a chunk of a file. It includes the dataset, because the right to read depends on the dataset.
type cacheKey struct {
	dataset catalog.Name
	file    chunk.Hash
	index   int64
}

// A chunkCache keeps the last few verified chunks that reads have fetched. It is safe for concurrent use, and the zero
// value is ready.
type chunkCache struct {
	mu     sync.Mutex
	chunks map[cacheKey][]byte
	order  []cacheKey // the oldest first
	expiry *time.Timer
}

// add keeps a copy of a chunk, and evicts the oldest chunk if the cache is full.
func (c *chunkCache) add(key cacheKey, data []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()

	if c.chunks == nil {
		c.chunks = map[cacheKey][]byte{}
		c.expiry = time.AfterFunc(cacheTimeout, c.clear)
	}
	c.expiry.Reset(cacheTimeout)
	if c.chunks[key] != nil {
		return
	}

	if len(c.order) == maxCachedChunks {
		delete(c.chunks, c.order[0])
		c.order = c.order[1:]
	}
	c.chunks[key] = slices.Clone(data)
	c.order = append(c.order, key)
}

// get returns a chunk, which the caller must not change, or nil.
func (c *chunkCache) get(key cacheKey) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.chunks[key]
}

func (c *chunkCache) clear() {
	c.mu.Lock()
	defer c.mu.Unlock()

	if c.expiry != nil {
		c.expiry.Stop()
	}
	c.chunks = nil
	c.order = nil
}
