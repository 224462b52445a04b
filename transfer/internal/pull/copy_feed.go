package pull

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

// An incomingFile is a file that the writer has begun, and whose chunks have yet to be found or fetched.
type incomingFile struct {
	*replica.Incoming
	donors []donor
	failed sync.Once // A large file is in several sections, but its failure is reported once.
}

// feed is the copier's [feeder]. It goes through the work page by page. It finishes the files that need no network, and
// cuts the others into sections.
func (c *copier) feed(ctx context.Context, work workList, feed feedFunc) error {
	copies := c.options.Copies.Reader(c.Dataset)
	defer copies.Close()

	for _, id := range work.pages {
		page, err := c.options.Catalog.Page(c.Dataset, id)
		if err != nil {
			return err
		}
		files, err := c.beginFiles(ctx, copies, page, work.chunks[id])
		if err != nil {
			return err
		}
		err = c.fetchTopHashes(ctx, files)
		hashesMissing := errors.Is(err, route.ErrNoHolder)
		if err != nil && !hashesMissing {
			return err
		}

		builder := sectionBuilder{
			copier:        c,
			page:          page,
			limit:         sectionChunks(work.bytes),
			hashesMissing: hashesMissing,
			feed:          feed,
		}
		if err := builder.feedFiles(ctx, files); err != nil {
			return err
		}
	}
	return nil
}

// beginFiles begins the files of a page that have the given chunks, and returns the files that need any bytes.
func (c *copier) beginFiles(
	ctx context.Context, copies *replica.Reader, page *manifest.Page, chunks ranges.Set,
) (files []*incomingFile, _ error) {
	pageID := new(page.ID)
	for item := range page.Within(chunks) {
		if c.postponeDuplicate(pageID, item) {
			continue
		}

		incoming, err := c.beginFile(ctx, item)
		if refused, ok := errors.AsType[replica.RefusedError](err); ok {
			c.tracker.failFile(item, refused.Reason)
			continue
		}
		if err != nil {
			return nil, err
		}
		if incoming != nil {
			files = append(files, &incomingFile{Incoming: incoming, donors: c.donors(copies, incoming)})
		}
	}
	return files, nil
}

// beginFile has the writer begin a file, unless the site objects to the file. It returns nil if the file needs no
// bytes. A [replica.RefusedError] concerns only this file.
func (c *copier) beginFile(ctx context.Context, item manifest.Item) (*replica.Incoming, error) {
	if c.toReplica() && item.Kind != manifest.Folder {
		if objection := c.options.Site.Coming(ctx, c.Dataset, item); objection != nil {
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
			return nil, replica.RefusedError{Reason: objection}
		}
	}
	return c.writer.Begin(ctx, item)
}

// fetchTopHashes fetches the top branch of each file's tree of chunk hashes. One request covers all the files, so that
// no file costs a round trip of its own.
func (c *copier) fetchTopHashes(ctx context.Context, files []*incomingFile) error {
	var tops []manifest.Blob
	for _, file := range files {
		if top, ok := c.options.Content.Top(file.Hash, file.Size); ok {
			tops = append(tops, manifest.Blob{ID: top.ID, Values: top.Len})
		}
	}
	return c.options.Catalog.Ensure(ctx, c.Dataset, tops, c.search.FetchBlobs)
}

// failFile reports that the pull has given up on a file.
func (c *copier) failFile(file *incomingFile, why error) {
	if c.snapshot != nil && faultOf(why) == SourceFault {
		why = fmt.Errorf("%w any more, as it was in version %s", route.ErrNoHolder, c.snapshot.Version)
	}
	file.failed.Do(func() { c.tracker.failFile(file.Item, why) })
}

// A sectionBuilder packs the files of one page into sections, and feeds each section when it is full. Small files share
// a section, and a large file is cut into several.
type sectionBuilder struct {
	copier        *copier
	page          *manifest.Page
	limit         int64 // a section is full at this many chunks
	hashesMissing bool  // the search for the top hashes of the page's files did not find all of them
	feed          feedFunc

	// These fields describe the section that is being built.
	want    ranges.Set
	have    ranges.Set
	targets []*target
	files   []*incomingFile // one for each target
	chunks  int64
}

func (b *sectionBuilder) feedFiles(ctx context.Context, files []*incomingFile) error {
	for _, file := range files {
		if err := b.addFile(ctx, file); err != nil {
			return err
		}
	}
	return b.flush()
}

// addFile adds a file in targets of at most limit chunks. If the file's chunk hashes cannot be had, only the file
// fails.
func (b *sectionBuilder) addFile(ctx context.Context, file *incomingFile) error {
	for first := file.Chunks.Lo; first < file.Chunks.Hi; first += b.limit {
		err := b.addTarget(ctx, file, file.Chunks.Clip(ranges.New(first, first+b.limit)))
		if errors.Is(err, route.ErrNoHolder) {
			b.copier.failFile(file, err)
			return nil
		}
		if err != nil {
			return err
		}

		if b.chunks >= b.limit {
			if err := b.flush(); err != nil {
				return err
			}
		}
	}
	return nil
}

// addTarget adds some chunks of a file to the section. The section wants only the chunks that an earlier attempt has
// not left intact, and that no donor has.
func (b *sectionBuilder) addTarget(ctx context.Context, file *incomingFile, chunks ranges.Range) error {
	c := b.copier
	if b.hashesMissing && c.lacksTopHash(file.Item) {
		return route.ErrNoHolder // A second search for each file would only take long.
	}
	proof, err := c.search.ChunkProof(ctx, file.Item, chunks)
	if err != nil {
		return err
	}
	present, err := file.gatherLocalChunks(ctx, proof, file.ToFileChunks(chunks))
	if err != nil {
		return err
	}

	next := chunks.Lo
	for _, run := range present {
		_, bytes := content.Extent(file.Size, run)
		c.tracker.addBytes(bytes)

		numbered := file.ToPageChunks(run)
		b.want = b.want.Append(ranges.New(next, numbered.Lo))
		b.have = b.have.Append(numbered)
		next = numbered.Hi
	}
	b.want = b.want.Append(ranges.New(next, chunks.Hi))

	b.targets = append(b.targets, &target{Item: file.Item, chunks: chunks, proof: proof, newWriter: file.Writer})
	b.files = append(b.files, file)
	b.chunks += chunks.Len()
	return nil
}

// lacksTopHash reports whether a file needs a branch of chunk hashes, and this site does not have it.
func (c *copier) lacksTopHash(item manifest.Item) bool {
	top, needed := c.options.Content.Top(item.Hash, item.Size)
	if !needed {
		return false
	}
	data, err := c.options.Catalog.Blob(c.Dataset, top.ID)
	return err == nil && data == nil
}

// flush feeds the section that has been built, if there is one, and starts the next.
func (b *sectionBuilder) flush() error {
	if len(b.targets) == 0 {
		return nil
	}

	c := b.copier
	files := b.files
	s := &section{page: b.page, want: b.want, have: b.have, targets: b.targets}
	s.finish = func(missing ranges.Set, why error) {
		if len(missing) == 0 {
			return
		}
		for i, t := range s.targets {
			if len(missing.Intersect(ranges.Of(t.chunks))) > 0 {
				c.failFile(files[i], why)
			}
		}
	}

	b.want = nil
	b.have = nil
	b.targets = nil
	b.files = nil
	b.chunks = 0
	return b.feed(s)
}
