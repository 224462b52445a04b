package transfer

import (
	"context"
	"errors"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/store"
)

// warmFrom is the round trip from which lanes are dialled before it is certain that they are needed.
const warmFrom = 5 * time.Millisecond

// A Request asks for a dataset's files on this machine's disk.
type Request struct {
	Dataset catalog.Name
	Filter  glob.Filter
	Claim   Claim
	// Dest is the absolute path of a folder for a plain copy. If it is empty, the files go to this
	// site's replica, and count as its holdings.
	Dest string
	// Force replaces files at Dest that differ.
	Force bool
	// Audit looks on the disk for the files that the replica is recorded as having.
	Audit bool
}

// Copy fetches what is missing. Files that cannot be done are listed in the tracker's progress,
// and hold up no others; an error means that the work as a whole had to stop.
func (e *Engine) Copy(ctx context.Context, request Request, tracker *Tracker) error {
	dataset, err := e.catalog.Dataset(request.Dataset)
	if err != nil {
		return err
	}
	c := &copier{Request: request, engine: e, tracker: tracker, search: e.newSearch(ctx, request.Dataset)}
	defer c.search.close()
	c.warm(dataset)

	tracker.enter(Discover, "fetching the list of files")
	incomplete, err := catalog.SplitIncomplete(e.catalog.Resolve(ctx, c.Dataset, c.search.fetchBlobs))
	if err != nil {
		return err
	}
	tracker.enter(Staging, "")
	all, err := c.survey(ctx)
	switch {
	case err != nil:
		return err
	case incomplete != nil && all == 0:
		return incomplete
	case incomplete != nil:
		tracker.fail("", incomplete)
	case all == 0 && !c.replica() && !c.Filter.PassesAll() && len(c.Filter.Only) == 0:
		return fault.NotFound("none of its files matches the globs; `ferry files` lists them")
	default:
		err = c.checkListed()
	}
	if len(c.pages) == 0 || err != nil {
		tracker.enter(Register, "")
		return err
	}
	return c.run(ctx)
}

// A copier is one call of Copy.
type copier struct {
	Request
	engine  *Engine
	tracker *Tracker
	search  *search
	folder  *store.Folder

	pages []chunk.Hash
	want  map[chunk.Hash]ranges.Set
	bytes int64 // in all that is wanted
}

func (c *copier) replica() bool { return c.Dest == "" }

// checkListed names the paths that were asked for and do not exist.
func (c *copier) checkListed() error {
	if c.tracker.Progress().TotalFiles >= int64(len(c.Filter.Only)) {
		return nil
	}
	for _, path := range c.Filter.Only {
		if _, found, err := c.engine.catalog.Lookup(c.Dataset, path); err != nil {
			return err
		} else if !found {
			c.tracker.fail(path, ErrNotListed)
		}
	}
	return nil
}

// warm dials lanes to the first candidate, if it is far and someone is waiting.
func (c *copier) warm(dataset catalog.Dataset) {
	if c.replica() { // many sites may be starting at this moment
		return
	}
	if share, _, err := c.engine.catalog.Share(c.Dataset); err != nil || share.Files > 0 {
		return
	}
	c.search.work.Go(func() {
		for route := range c.search.all(c.search.ctx, 1) {
			if c.engine.host.Path(route[0]).RTT >= warmFrom {
				c.engine.lanes.warm(route[0], int(min(1+dataset.Bytes/laneWorth, 1<<10)))
			}
			return
		}
	})
}

// survey works out which chunks are wanted, and returns how many the filter passes.
func (c *copier) survey(ctx context.Context) (passed int64, err error) {
	var all, done manifest.Totals
	c.want = map[chunk.Hash]ranges.Set{}
	browser := c.engine.shelf.browse(c.Dataset)
	defer browser.Close()
	for part, err := range c.engine.catalog.Parts(c.Dataset) {
		if err = errors.Join(err, ctx.Err()); err == nil {
			part, err = c.narrow(part, func(item manifest.Item) bool { return c.Filter.Passes(item.Path) }, c.Filter.PassesAll())
		}
		if err != nil {
			return 0, err
		}
		held, err := c.held(browser, part)
		if err != nil {
			return 0, err
		}
		missing := catalog.Part{}
		if len(part.Chunks.Subtract(held)) > 0 {
			if missing, err = c.narrow(part, func(item manifest.Item) bool { return !held.Covers(item.Chunks) }, len(held) == 0); err != nil {
				return 0, err
			}
			c.pages, c.want[part.Page] = append(c.pages, part.Page), missing.Chunks
		}
		passed += part.Chunks.Len()
		all.Add(part.Totals)
		done.Add(part.Totals)
		done.Remove(missing.Totals)
	}
	c.tracker.expect(all, done)
	c.bytes = all.Bytes - done.Bytes
	return passed, nil
}

// narrow keeps the entries of a part that pass. It reads no page if they are known all to pass.
func (c *copier) narrow(part catalog.Part, pass func(manifest.Item) bool, allPass bool) (catalog.Part, error) {
	if allPass {
		return part, nil
	}
	page, err := c.engine.catalog.Page(c.Dataset, part.Page)
	if err != nil {
		return part, err
	}
	kept := catalog.Part{Page: part.Page}
	for item := range page.Within(part.Chunks) {
		if pass(item) {
			kept.Chunks = kept.Chunks.Append(item.Chunks)
			kept.Totals.Add(item.Totals())
		}
	}
	return kept, nil
}

// held returns the chunks of a part that need no looking at.
func (c *copier) held(b *browser, part catalog.Part) (ranges.Set, error) {
	if !c.replica() {
		return nil, nil
	}
	held, err := c.engine.catalog.Held(c.Dataset, part.Page)
	if err == nil && c.Audit {
		held, _, err = b.audit(part.Page, held.Intersect(part.Chunks))
	}
	return held, err
}

func (c *copier) run(ctx context.Context) (err error) {
	e, path := c.engine, c.Dest
	if c.replica() {
		if err := e.shelf.root.Online(); err != nil {
			return err
		}
		path = e.shelf.root.Folder(string(c.Dataset))
	}
	if c.folder, err = store.OpenFolder(e.shelf.root.Disk, path, string(c.Dataset), c.placed); err != nil {
		return err
	}
	p := &pull{engine: e, name: c.Dataset, search: c.search, tracker: c.tracker, claim: e.own(c.Claim), pages: c.pages, bytes: c.bytes, local: !c.replica()}
	if e.shares {
		p.stall = &stall{open: c.folder.Peek, meet: c.search.suggest}
		e.board.setUp(c.Dataset, p.stall)
		defer e.board.takeDown(c.Dataset, p.stall)
	}
	err = p.run(ctx, c.feed)
	if p := c.tracker.Progress(); err == nil && p.Failed == p.NotListed {
		c.tracker.enter(Register, "")
	}
	nothingLeft := err == nil && len(c.tracker.Progress().Problems) == 0 && c.Filter.PassesAll()
	if closeErr := c.folder.Close(nothingLeft); err == nil {
		err = closeErr
	}
	return err
}

// placed records files that are durably under their final names.
func (c *copier) placed(outcomes []store.Outcome) error {
	var held []catalog.Copy
	var done manifest.Totals
	for _, o := range outcomes {
		if o.Err == nil && c.replica() {
			stamp, err := c.folder.Stamp(o.Path)
			if o.Err = err; err == nil {
				held = append(held, catalog.Copy{Item: o.Item, Stamp: stamp})
			}
		}
		if o.Err != nil {
			c.tracker.advance(-o.Size)
			c.tracker.failFile(o.Item, o.Err)
		} else {
			done.Add(o.Totals())
		}
	}
	if len(held) > 0 {
		if err := c.engine.catalog.Hold(c.Dataset, held); err != nil {
			return err
		}
		for i, h := range held {
			if i == 0 || h.Page != held[i-1].Page {
				c.engine.board.touch(c.Dataset, h.Page)
			}
		}
		c.engine.mesh.Changed(c.Dataset, true)
	}
	c.tracker.update(func(p *Progress) { p.Files, p.Placed = p.Files+done.Files, p.Placed+done.Bytes })
	return nil
}
