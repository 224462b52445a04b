package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
)

// A needed is a file that has to be fetched.
type needed struct {
	*replica.Incoming
	donors []func() (disk.File, error)
	failed sync.Once // a large file spans several sections, and is reported once
}

// feed goes page by page. It settles what needs no network, and cuts the rest
// into sections.
func (c *copier) feed(ctx context.Context, work todo, feed func(*section) error) error {
	copies := c.engine.copies.Reader(c.Dataset)
	defer copies.Close()
	for i, id := range work.pages {
		page, err := c.engine.catalog.Page(c.Dataset, id)
		if err != nil {
			return err
		}
		var files []*needed
		var tops []manifest.Blob
		for item := range page.Within(work.chunks[id]) {
			if c.putOff(&work.pages[i], item) {
				continue
			}
			file, err := c.announce(ctx, item)
			if refusal, ok := errors.AsType[replica.RefusedError](err); ok {
				c.tracker.failFile(item, refusal.Reason)
			} else if err != nil {
				return err
			}
			if file == nil {
				continue
			}
			file.donors, files = c.donors(copies, file), append(files, file)
			if top, ok := c.engine.content.Top(item.Hash, item.Size); ok {
				tops = append(tops, manifest.Blob{ID: top.ID, Values: top.Len})
			}
		}
		// One request for all of a page's chunk hashes, so that no file costs a round trip.
		topsErr := c.engine.catalog.Ensure(ctx, c.Dataset, tops, c.search.fetchBlobs)
		if topsErr != nil && !errors.Is(topsErr, ErrNoHolder) {
			return topsErr
		}
		if err := c.cut(ctx, page, files, sectionChunks(work.bytes), topsErr != nil, feed); err != nil {
			return err
		}
	}
	return nil
}

// announce begins a file, unless the site objects to it. It returns nil if there is nothing to fetch.
func (c *copier) announce(ctx context.Context, item manifest.Item) (*needed, error) {
	if c.replica() && item.Kind != manifest.Folder {
		if err := c.engine.site.Coming(ctx, c.Dataset, item); err != nil {
			return nil, cmp.Or(context.Cause(ctx), error(replica.RefusedError{Reason: err}))
		}
	}

	incoming, err := c.writer.Begin(ctx, item)
	if incoming == nil {
		return nil, err
	}
	return &needed{Incoming: incoming}, err
}

// cut feeds the files of one page in sections of about so many chunks.
func (c *copier) cut(ctx context.Context, page *manifest.Page, files []*needed, limit int64, topsMissing bool, feed func(*section) error) error {
	var s *section
	var members []*needed // of s, one for each target
	var size int64
	flush := func() error {
		if s == nil {
			return nil
		}
		full, owners := s, members
		s, members, size = nil, nil, 0
		full.finish = func(missing ranges.Set, why error) {
			for i := 0; len(missing) > 0 && i < len(owners); i++ {
				if len(missing.Intersect(ranges.Of(full.targets[i].chunks))) > 0 {
					c.giveUp(owners[i], why)
				}
			}
		}
		return feed(full)
	}
	for _, file := range files {
		for lo := file.Chunks.Lo; lo < file.Chunks.Hi; lo += limit {
			t := &target{Item: file.Item, chunks: file.Chunks.Clip(ranges.New(lo, lo+limit)), writer: file.Writer}
			if s == nil {
				s = &section{page: page}
			}
			err := c.include(ctx, s, file, t, topsMissing)
			if errors.Is(err, ErrNoHolder) {
				c.giveUp(file, err)
				break
			}
			members, size = append(members, file), size+t.chunks.Len()
			if err == nil && size >= limit {
				err = flush()
			}
			if err != nil {
				return err
			}
		}
	}
	return flush()
}

// include adds a target to a section, less the chunks that an earlier attempt left intact, or that are on
// this machine already.
func (c *copier) include(ctx context.Context, s *section, file *needed, t *target, topsMissing bool) (err error) {
	if top, ok := c.engine.content.Top(t.Hash, t.Size); ok && topsMissing {
		if data, err := c.engine.catalog.Blob(c.Dataset, top.ID); err == nil && data == nil {
			return ErrNoHolder // it has just been searched for
		}
	}
	if t.proof, err = c.search.prove(ctx, t.Item, t.chunks); err != nil {
		return err
	}
	intact, err := file.Salvage(ctx, t.proof, t.Own(t.chunks))
	if err == nil {
		intact, err = file.reuse(ctx, t, intact)
	}
	next := t.chunks.Lo
	for _, r := range intact {
		_, bytes := content.Extent(t.Size, r)
		c.tracker.advance(bytes)
		r = t.Numbered(r)
		s.want, s.have, next = s.want.Append(ranges.New(next, r.Lo)), s.have.Append(r), r.Hi
	}
	s.want, s.targets = s.want.Append(ranges.New(next, t.chunks.Hi)), append(s.targets, t)
	return err
}

func (c *copier) giveUp(file *needed, why error) {
	if c.snapshot != nil && faultOf(why) == SourceFault {
		why = fmt.Errorf("%w any more, as it was in version %s", ErrNoHolder, c.snapshot.Version)
	}
	file.failed.Do(func() { c.tracker.failFile(file.Item, why) })
}
