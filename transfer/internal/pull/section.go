package pull

import (
	"context"
	"sort"
	"sync"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// A section has from minSectionChunks to maxSectionChunks chunks. See [sectionChunks].
const (
	minSectionChunks = chunk.Fanout
	maxSectionChunks = 32 * chunk.Fanout
)

// sectionChunks returns how many chunks to put into each section of a pull of the given size. That is about a
// thirty-second of the pull, in whole branches of the tree of chunk hashes.
func sectionChunks(pullBytes int64) int64 {
	branches := chunk.Count(pullBytes) / 32 / chunk.Fanout
	return min(max(branches*chunk.Fanout, minSectionChunks), maxSectionChunks)
}

// A feeder gives a pull all its work, by calling feed for each section. It runs in a goroutine of its own. If it
// returns an error, the pull ends with that error.
type feeder func(ctx context.Context, feed feedFunc) error

// A feedFunc hands one section to a pull. It blocks while the pull's window is full, and fails once the pull has ended.
type feedFunc func(*section) error

// A section is the unit in which a pull is given work: some chunks of one page, and where they go.
type section struct {
	page    *manifest.Page
	want    ranges.Set // the chunks to fetch
	have    ranges.Set // the chunks that are at the destination already, which the pull can offer to others
	targets []*target  // one for each file, in the page's order

	// finish is called by the pull's goroutine when the section is done, and must not block. If the pull has given up
	// on the section, finish gets the chunks that did not arrive and the reason.
	finish func(missing ranges.Set, why error)
}

// targetsIn returns the targets that have some of the given chunks.
func (s *section) targetsIn(chunks ranges.Range) []*target {
	first := sort.Search(len(s.targets), func(i int) bool { return s.targets[i].chunks.Hi > chunks.Lo })
	end := sort.Search(len(s.targets), func(i int) bool { return s.targets[i].chunks.Lo >= chunks.Hi })
	return s.targets[first:end]
}

// A target is consecutive chunks of one file, with the hashes that verify them and the place where they go.
type target struct {
	manifest.Item
	chunks ranges.Range // numbered as in the page
	proof  content.Proof
	// newWriter returns a writer for the use of one worker.
	newWriter func() pool.ChunkWriter

	mu      sync.Mutex
	claimed ranges.Set // numbered as in the file
}

// claim returns the given chunks except those that an earlier call has claimed. A worker writes only the chunks that it
// has claimed, so a chunk that was requested twice is still written once.
func (t *target) claim(chunks ranges.Range) ranges.Set {
	t.mu.Lock()
	defer t.mu.Unlock()

	fresh := ranges.Of(chunks).Subtract(t.claimed)
	t.claimed = t.claimed.Union(fresh)
	return fresh
}

// A discarder is the writer for chunks that are fetched only to be verified.
type discarder struct{}

func newDiscarder() pool.ChunkWriter { return discarder{} }

func (discarder) Write(content.Piece, ranges.Range) error { return nil }
func (discarder) Close() error                            { return nil }
