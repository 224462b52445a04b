//go:build unix

package mount

import (
	"context"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/node"
)

const (
	// minCache is the smallest cache that is allowed, in bytes.
	minCache = 4 * chunk.Size
	// maxSkip is how many chunks a read may jump ahead and still count as sequential. The kernel sends several reads at
	// once, and they may arrive in any order.
	maxSkip = 2
	// A sequential read asks for readAheadFactor times as many chunks as the previous request used. Once that is more
	// than maxReadAhead chunks, it asks for the rest of the file.
	readAheadFactor = 4
	maxReadAhead    = 64
	// idleTime is how long an unused stream stays open. The node holds chunks in memory for each open stream.
	idleTime = 3 * time.Second
)

// A chunkKey identifies a chunk by its file's hash and its index in that file.
type chunkKey struct {
	hash  string
	index int64
}

// A cache holds the most recently used chunks of all files. It is safe for concurrent use.
type cache struct {
	mu     sync.Mutex
	chunks *simplelru.LRU[chunkKey, []byte]
	// spare is the buffer of the chunk that has just been evicted, if any.
	spare []byte
}

func newCache(bytes int64) *cache {
	c := new(cache)
	capacity := int(min(bytes/chunk.Size, 1<<20))
	onEvict := func(_ chunkKey, data []byte) { c.spare = data }
	c.chunks, _ = simplelru.NewLRU(capacity, onEvict) // This fails only if the capacity is not positive.
	return c
}

// copy copies from a cached chunk, starting at an offset in the chunk. It returns the number of bytes copied, which is
// zero if the chunk is not cached.
func (c *cache) copy(to []byte, k chunkKey, offset int64) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if data, found := c.chunks.Get(k); found {
		return copy(to, data[offset:])
	}
	return 0
}

// swap adds a chunk to the cache, which takes over data. If that evicts another chunk, swap returns the evicted chunk's
// buffer for reuse.
func (c *cache) swap(k chunkKey, data []byte) (spare []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.chunks.Add(k, data)
	spare = c.spare
	c.spare = nil
	return spare
}

// A reader serves the reads of one open file. Its first request to the node is for a single chunk. For as long as the
// program reads sequentially, each request is larger than the last. The node fetches ahead within a request, so
// sequential reads are fast, and random reads fetch little.
type reader struct {
	source  Source
	cache   *cache
	dataset catalog.Name
	file    node.File

	// lockToken guards the fields below. It is a channel, so that waiting for the lock can be interrupted.
	lockToken chan struct{}
	// idle closes the stream after idleTime without a read.
	idle *time.Timer
	// stream is the response to the latest request, or nil if that is closed. cancel aborts the request.
	stream io.ReadCloser
	cancel context.CancelFunc
	// asked has the chunks of the latest request, and next is the index of the next chunk in the stream.
	asked ranges.Range
	next  int64
	// buffer is memory that can be reused for the next chunk.
	buffer []byte
}

func newReader(source Source, c *cache, dataset catalog.Name, file node.File) *reader {
	r := &reader{
		source:    source,
		cache:     c,
		dataset:   dataset,
		file:      file,
		lockToken: make(chan struct{}, 1),
		cancel:    func() {},
	}
	r.idle = time.AfterFunc(idleTime, r.releaseIfIdle)
	return r
}

// readAt fills to with the file's bytes at offset. It returns fewer bytes, and no error, at the end of the file.
func (r *reader) readAt(ctx context.Context, to []byte, offset int64) (n int, err error) {
	remaining := max(r.file.Size-offset, 0)
	to = to[:min(int64(len(to)), remaining)]

	for n < len(to) {
		position := offset + int64(n)
		k := chunkKey{hash: r.file.BLAKE3, index: position / chunk.Size}
		within := position % chunk.Size

		copied := r.cache.copy(to[n:], k, within)
		if copied == 0 {
			copied, err = r.fetch(ctx, to[n:], k, within)
		}
		n += copied
		if err != nil {
			return n, err
		}
	}
	return n, nil
}

// fetch gets a chunk from the node, caches it, and copies from it, starting at the offset within.
func (r *reader) fetch(ctx context.Context, to []byte, k chunkKey, within int64) (int, error) {
	select {
	case r.lockToken <- struct{}{}:
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	}
	defer func() {
		r.idle.Reset(idleTime)
		<-r.lockToken
	}()

	// Another read may have fetched the chunk while this read waited for the lock.
	if n := r.cache.copy(to, k, within); n > 0 {
		return n, nil
	}

	if r.stream == nil || !r.isSequential(k.index) || k.index >= r.asked.Hi {
		if err := r.openStream(ctx, k.index); err != nil {
			r.closeStream()
			return 0, err
		}
	}

	stopWatching := context.AfterFunc(ctx, r.cancel)
	n, err := r.readThrough(to, k, within)
	finished := r.next == r.asked.Hi
	if err == nil && finished {
		_, _ = io.Copy(io.Discard, r.stream) // Reading to the end lets the HTTP connection be used again.
	}

	interrupted := !stopWatching()
	if interrupted || finished || err != nil {
		r.closeStream()
	}
	return n, err
}

// isSequential reports whether a chunk is the next chunk of the latest request, or comes shortly after that chunk.
func (r *reader) isSequential(index int64) bool { return index >= r.next && index <= r.next+maxSkip }

// readThrough reads and caches chunks from the stream, up to and including chunk k. It copies from chunk k into to.
func (r *reader) readThrough(to []byte, k chunkKey, within int64) (n int, _ error) {
	for r.next <= k.index {
		size := chunk.Len(r.file.Size, r.next)
		data := slices.Grow(r.buffer[:0], size)[:size]
		if _, err := io.ReadFull(r.stream, data); err != nil {
			return 0, err
		}

		if r.next == k.index {
			n = copy(to, data[within:])
		}
		r.buffer = r.cache.swap(chunkKey{k.hash, r.next}, data)
		r.next++
	}
	return n, nil
}

// openStream replaces the stream with a new request that starts at the given chunk.
func (r *reader) openStream(ctx context.Context, index int64) error {
	r.closeStream()

	total := chunk.Count(r.file.Size)
	count := int64(1)
	if r.isSequential(index) {
		used := min(r.asked.Len(), r.next-r.asked.Lo)
		count = max(readAheadFactor*used, 1)
	}
	if count > maxReadAhead {
		count = total
	}
	r.asked = ranges.New(index, min(index+count, total))
	r.next = index

	// The stream outlives the read that opens it, so ctx may cancel the stream only until this function returns.
	streaming, cancel := context.WithCancel(context.Background())
	r.cancel = cancel
	stopWatching := context.AfterFunc(ctx, cancel)
	defer stopWatching()

	stream, err := r.source.Open(streaming, r.dataset, r.file, index*chunk.Size, r.asked.Len()*chunk.Size)
	if err != nil {
		return err
	}
	r.stream = stream
	return nil
}

func (r *reader) closeStream() {
	if r.stream != nil {
		_ = r.stream.Close()
	}
	r.cancel()
	r.stream = nil
}

// releaseIfIdle closes the stream and frees the buffer, unless a read is under way.
func (r *reader) releaseIfIdle() {
	select {
	case r.lockToken <- struct{}{}:
		r.closeStream()
		r.buffer = nil
		<-r.lockToken
	default: // The read that holds the lock sets the timer again when it ends.
	}
}

func (r *reader) close() {
	r.idle.Stop()
	r.releaseIfIdle()
}
