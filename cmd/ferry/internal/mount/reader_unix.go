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
	minCache = 4 * chunk.Size
	// Reads that the kernel sends together may come in any order, so a stream is followed over so many chunks.
	maxSkip = 2
	// A stream that nobody reads for so long is ended, since the node holds chunks for it.
	idleTime = 3 * time.Second
)

type chunkKey struct {
	hash  string
	index int64
}

// A cache has the chunks that were last used, of all files.
type cache struct {
	mu     sync.Mutex
	chunks *simplelru.LRU[chunkKey, []byte]
	spare  []byte
}

func newCache(bytes int64) *cache {
	c := new(cache)
	c.chunks, _ = simplelru.NewLRU(int(min(bytes/chunk.Size, 1<<20)), func(_ chunkKey, data []byte) { c.spare = data }) // the size is positive
	return c
}

// copy returns zero if the chunk is not there.
func (c *cache) copy(to []byte, k chunkKey, offset int64) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if data, found := c.chunks.Get(k); found {
		return copy(to, data[offset:])
	}
	return 0
}

// swap takes a chunk, and may give a buffer for another.
func (c *cache) swap(k chunkKey, data []byte) (spare []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.chunks.Add(k, data)
	spare, c.spare = c.spare, nil
	return spare
}

// A reader serves one open file. It asks for one chunk at first, and for four times as many whenever a program reads
// on from where that ended, up to the rest of the file. The node fetches ahead within what has been asked for.
type reader struct {
	source  Source
	cache   *cache
	dataset catalog.Name
	file    node.File

	lockToken chan struct{}
	idle      *time.Timer
	stream    io.ReadCloser
	cancel    context.CancelFunc
	asked     ranges.Range
	next      int64
	buffer    []byte
}

func newReader(source Source, c *cache, dataset catalog.Name, file node.File) *reader {
	r := &reader{source: source, cache: c, dataset: dataset, file: file, lockToken: make(chan struct{}, 1), cancel: func() {}}
	r.idle = time.AfterFunc(idleTime, r.releaseIfIdle)
	return r
}

func (r *reader) readAt(ctx context.Context, to []byte, offset int64) (n int, err error) {
	for to = to[:max(min(int64(len(to)), r.file.Size-offset), 0)]; n < len(to) && err == nil; {
		k, within := chunkKey{r.file.BLAKE3, (offset + int64(n)) / chunk.Size}, (offset+int64(n))%chunk.Size
		copied := r.cache.copy(to[n:], k, within)
		if copied == 0 {
			copied, err = r.fetch(ctx, to[n:], k, within)
		}
		n += copied
	}
	return n, err
}

func (r *reader) fetch(ctx context.Context, to []byte, k chunkKey, within int64) (n int, err error) {
	select {
	case r.lockToken <- struct{}{}:
		defer func() { r.idle.Reset(idleTime); <-r.lockToken }()
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	}
	n = r.cache.copy(to, k, within)
	if n > 0 {
		return n, nil
	}
	if r.stream == nil || k.index < r.next || k.index > r.next+maxSkip || k.index >= r.asked.Hi {
		err = r.openStream(ctx, k.index)
	}
	stop := context.AfterFunc(ctx, r.cancel)
	for ; r.next <= k.index && err == nil; r.next++ {
		size := chunk.Len(r.file.Size, r.next)
		data := slices.Grow(r.buffer[:0], size)[:size]
		if _, err = io.ReadFull(r.stream, data); err != nil {
			break
		} else if r.next == k.index {
			n = copy(to, data[within:])
		}
		r.buffer = r.cache.swap(chunkKey{k.hash, r.next}, data)
	}
	if err == nil && r.next == r.asked.Hi {
		_, _ = io.Copy(io.Discard, r.stream) // so that its connection is used again
	}
	if !stop() || err != nil || r.next == r.asked.Hi {
		r.closeStream()
	}
	return n, err
}

func (r *reader) openStream(ctx context.Context, index int64) (err error) {
	r.closeStream()
	count := int64(1)
	if index >= r.next && index <= r.next+maxSkip {
		count = max(4*min(r.asked.Len(), r.next-r.asked.Lo), 1)
	}
	if count > 64 {
		count = chunk.Count(r.file.Size)
	}
	var streaming context.Context
	streaming, r.cancel = context.WithCancel(context.Background())
	defer context.AfterFunc(ctx, r.cancel)()
	r.asked, r.next = ranges.New(index, min(index+count, chunk.Count(r.file.Size))), index
	if r.stream, err = r.source.Open(streaming, r.dataset, r.file, index*chunk.Size, r.asked.Len()*chunk.Size); err != nil {
		r.stream = nil
	}
	return err
}

func (r *reader) closeStream() {
	if r.stream != nil {
		_ = r.stream.Close()
	}
	r.cancel()
	r.stream = nil
}

func (r *reader) releaseIfIdle() {
	select {
	case r.lockToken <- struct{}{}:
		r.closeStream()
		r.buffer = nil
		<-r.lockToken
	default: // it is at work, and sets the timer again
	}
}

func (r *reader) close() {
	r.idle.Stop()
	r.releaseIfIdle()
}
