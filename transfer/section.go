package transfer

import (
	"context"
	"sort"
	"sync"

	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// A feeder gives a pull its sections. Feed waits while the window is full, and fails once the pull
// has ended.
type feeder func(ctx context.Context, feed func(*section) error) error

// A section is the work that a pull is fed at one time.
type section struct {
	page    *manifest.Page
	want    ranges.Set
	have    ranges.Set // in place already, and so fit to offer
	targets []*target  // in the page's order, one for each file
	// finish must not wait. Missing is empty unless the pull gave up, for the given reason.
	finish func(missing ranges.Set, why error)
}

// within returns the targets that have chunks in a span.
func (s *section) within(span ranges.Range) []*target {
	first := sort.Search(len(s.targets), func(i int) bool { return s.targets[i].chunks.Hi > span.Lo })
	end := sort.Search(len(s.targets), func(i int) bool { return s.targets[i].chunks.Lo >= span.Hi })
	return s.targets[first:end]
}

// A target is consecutive chunks of one file, what verifies them, and where they go.
type target struct {
	manifest.Item
	chunks ranges.Range // numbered as in the page
	proof  content.Proof
	writer func() pool.ChunkWriter

	mu    sync.Mutex
	taken ranges.Set
}

// claim returns those of the chunks that no lane has brought before, so that one which was asked
// for twice is still written once.
func (t *target) claim(chunks ranges.Range) ranges.Set {
	t.mu.Lock()
	defer t.mu.Unlock()
	fresh := ranges.Of(chunks).Subtract(t.taken)
	t.taken = t.taken.Union(fresh)
	return fresh
}
