package transfer

import (
	"context"
	"errors"
	"sync"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/store"
)

// A needed is a file that has to be fetched.
type needed struct {
	*store.Incoming
	failed sync.Once // a large file spans several sections, and is reported once
}

func (n *needed) writer() chunkWriter { return n.Writer() }

// feed is the copier's [feeder]. Page by page, it settles what needs no network, and cuts the rest
// into sections.
func (c *copier) feed(ctx context.Context, feed func(*section) error) error {
	for _, id := range c.pages {
		page, err := c.engine.catalog.Page(c.Dataset, id)
		if err != nil {
			return err
		}
		var files []*needed
		var tops []manifest.Blob
		for item := range page.Within(c.want[id]) {
			in, err := c.begin(ctx, item)
			if err != nil {
				return err
			}
			if in == nil {
				continue
			}
			files = append(files, &needed{Incoming: in})
			if top, ok := c.engine.cargo.Top(item.Hash, item.Size); ok {
				tops = append(tops, manifest.Blob{ID: top.ID, Values: top.Len})
			}
		}
		// One request for all of a page's chunk hashes, so that no file costs a round trip.
		topsErr := c.engine.catalog.Ensure(ctx, c.Dataset, tops, c.search.fetchBlobs)
		if topsErr != nil && !errors.Is(topsErr, ErrNoHolder) {
			return topsErr
		}
		if err := c.cut(ctx, page, files, topsErr != nil, feed); err != nil {
			return err
		}
	}
	return nil
}

// begin starts a file, or returns nil if there is nothing to fetch for it.
func (c *copier) begin(ctx context.Context, item manifest.Item) (*store.Incoming, error) {
	if item.Kind == manifest.Folder {
		return nil, c.folder.Adopt(item)
	}
	found, exists, err := c.folder.Look(item.Path)
	if err == nil && exists {
		var same bool
		if same, err = c.compare(ctx, item, found); same {
			c.tracker.advance(item.Size)
			return nil, c.folder.Adopt(item)
		}
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if err != nil {
		c.tracker.failFile(item, err)
		return nil, nil
	}
	in, err := c.folder.Begin(item, exists)
	if err != nil || item.Size > 0 {
		return in, err
	}
	return nil, in.Touch()
}

// compare reports whether what was found at an entry's path is that entry. If not, it returns an
// error unless the thing may be replaced.
func (c *copier) compare(ctx context.Context, item manifest.Item, found disk.Info) (same bool, err error) {
	if found.Mode.IsDir() {
		return false, errors.New("a folder is there")
	}
	if found.Mode.IsRegular() && (found.Size == item.Size || c.replica()) {
		hash, err := c.hash(ctx, item.Path, found)
		switch {
		case err != nil && !c.Force:
			return false, err
		case err == nil && hash == item.Hash && c.replica():
			err = c.folder.MatchMode(item, found)
			return err == nil, err
		case err == nil && hash == item.Hash:
			return true, nil
		case c.replica():
			return false, c.mayUpdate(item.Path, hash)
		}
	}
	if c.Force {
		return false, nil
	}
	return false, store.ErrDiffers
}

func (c *copier) hash(ctx context.Context, path string, found disk.Info) (chunk.Hash, error) {
	file, err := c.folder.Open(path, found)
	if err != nil {
		return chunk.Hash{}, disk.Cause(err)
	}
	defer file.Close()
	var how chunk.Digester
	if c.replica() { // a holder must be able to hand out the chunk hashes too
		how.Keep = func(id chunk.Hash, data []byte) error { return c.engine.catalog.Keep(c.Dataset, id, data) }
	}
	digest, err := c.engine.cargo.Digest(ctx, how, file, found.Size)
	return digest.Hash, disk.Cause(err)
}

// mayUpdate allows a file in the replica to be replaced only if it is an earlier version that the
// dataset's owner has replaced, and not a publisher's original.
func (c *copier) mayUpdate(path string, hash chunk.Hash) error {
	superseded, err := c.engine.catalog.Superseded(c.Dataset, path, hash)
	if err != nil {
		return err
	}
	held, _, err := c.engine.catalog.Copy(c.Dataset, path)
	if err == nil && (!superseded || held.Folder == c.engine.shelf.root.Folder(string(c.Dataset))) {
		err = store.ErrDiffers
	}
	return err
}

// cut feeds the files of one page in sections.
func (c *copier) cut(ctx context.Context, page *manifest.Page, files []*needed, topsMissing bool, feed func(*section) error) error {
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
	limit := sectionChunks(c.bytes)
	for _, file := range files {
		for lo := file.Chunks.Lo; lo < file.Chunks.Hi; lo += limit {
			t := &target{Item: file.Item, chunks: file.Chunks.Clip(ranges.New(lo, lo+limit)), writer: file.writer}
			if s == nil {
				s = &section{page: page}
			}
			err := c.include(ctx, s, file, t, topsMissing)
			if errors.Is(err, ErrNoHolder) {
				c.giveUp(file, err)
				break
			}
			if members, size = append(members, file), size+t.chunks.Len(); err == nil && size >= limit {
				err = flush()
			}
			if err != nil {
				return err
			}
		}
	}
	return flush()
}

// include adds a target to a section, less the chunks that an earlier attempt left intact.
func (c *copier) include(ctx context.Context, s *section, file *needed, t *target, topsMissing bool) (err error) {
	if top, ok := c.engine.cargo.Top(t.Hash, t.Size); ok && topsMissing {
		if data, err := c.engine.catalog.Blob(c.Dataset, top.ID); err == nil && data == nil {
			return ErrNoHolder // it has just been searched for
		}
	}
	if t.proof, err = c.search.prove(ctx, t.Item, t.chunks); err != nil {
		return err
	}
	intact, err := file.Salvage(ctx, t.proof, t.Own(t.chunks))
	next := t.chunks.Lo
	for _, r := range intact {
		r = t.Numbered(r)
		s.want, s.have, next = s.want.Append(ranges.New(next, r.Lo)), s.have.Append(r), r.Hi
		c.tracker.advance(s.page.Bytes(r))
	}
	s.want, s.targets = s.want.Append(ranges.New(next, t.chunks.Hi)), append(s.targets, t)
	return err
}

func (c *copier) giveUp(file *needed, why error) {
	file.failed.Do(func() { c.tracker.failFile(file.Item, why) })
}
