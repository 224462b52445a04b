package transfer

import (
	"cmp"
	"context"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// warmFrom is the round trip from which lanes are dialled before it is certain that they are needed.
const warmFrom = 5 * time.Millisecond

// A Request asks for a dataset's files on this machine's disk.
type Request struct {
	Dataset   catalog.Name
	Want      query.Selections
	Requester Requester
	// Dest is the absolute path of a folder for a plain copy. If it is empty, the files go to this
	// site's replica, and count as its holdings.
	Dest string
	// Version is that of a plain copy, or empty for the present one.
	Version catalog.Version
	// Force replaces files at Dest that differ.
	Force bool
	// Audit looks on the disk for the files that the replica is recorded as having.
	Audit bool
	// Piecemeal fetches as much as there is room for, where otherwise it is all or nothing.
	Piecemeal bool
	// Sync marks a request that is made again at each change of the dataset. It also keeps up to date
	// what the replica has already, and looks only at what has changed since it was last met.
	Sync *Sync
	// Import, if it is set, takes the place of Dest and Version.
	Import *Import
}

// An Import brings files that a dataset lists no longer into a replica, for them to be published again.
type Import struct {
	Files catalogdb.Snapshot
	// Into names the replica, which may be another dataset's.
	Into catalog.Name
	// Imported is told of each file once it is durable there.
	Imported func(manifest.Item, replica.Place)
}

// Sync identifies a standing request.
type Sync struct {
	// Label tells it from others for the same dataset, and Wish changes with what it wants.
	Label string
	Want  chunk.Hash
}

// UpToDate reports whether a standing request has nothing to look at.
func (e *Engine) UpToDate(name catalog.Name, s Sync) bool {
	news, err := e.catalog.Delta(name, s.Label, s.Want)
	return err == nil && news.None() && e.catalog.Resolved(name)
}

// Copy fetches what is missing. Files that cannot be done are listed in the tracker's progress,
// and hold up no others; an error means that the work as a whole had to stop.
func (e *Engine) Copy(ctx context.Context, request Request, tracker *Tracker) error {
	vigil := e.catalog.WatchReadErrors()
	dataset, err := e.catalog.Dataset(request.Dataset)
	if err = cmp.Or(err, e.admit(request.Dataset, e.host.ID())); err != nil {
		return err
	}
	c := &copier{Request: request, engine: e, tracker: tracker, search: e.newSearch(ctx, request.Dataset), news: catalogdb.Delta{Everything: true}}
	defer c.search.close()
	c.warm(dataset)

	tracker.enter(Discover, "fetching the list of files")
	incomplete, err := c.discover(ctx)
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
	case len(c.listed()) > 0:
		err = c.checkListed()
	case all == 0 && !c.replica() && !c.Want.PassesAll():
		err = errkind.NotFound("none of its files matches; `ferry files` lists them")
	}
	if err == nil && len(c.todo.pages) > 0 {
		err = c.fetch(ctx)
	}
	err = cmp.Or(err, vigil())
	if p := tracker.Progress(); err == nil && p.Failed == p.NotListed {
		tracker.enter(Register, "")
		if c.Sync != nil && !c.news.None() {
			err = e.catalog.SetBookmark(c.Dataset, c.Sync.Label, c.news.Next)
		}
	}
	return err
}

// A copier is one call of Copy.
type copier struct {
	Request
	engine  *Engine
	tracker *Tracker
	search  *search
	writer  *replica.Writer

	news     catalogdb.Delta
	snapshot *catalogdb.Snapshot // of a past version
	todo     todo
	twins    twins
}

func (c *copier) replica() bool { return c.Dest == "" && c.Import == nil }

// discover brings the list of files up to date, and sets aside what has left it.
func (c *copier) discover(ctx context.Context) (incomplete, err error) {
	cat := c.engine.catalog
	if c.Import != nil {
		c.snapshot = &c.Import.Files
		return nil, nil
	}
	if c.Version != "" {
		snapshot, err := cat.At(ctx, c.Dataset, c.Version, c.search.fetchBlobs)
		c.snapshot = &snapshot
		c.tracker.update(func(p *Progress) { p.Version = snapshot.Version })
		return nil, err
	}
	if incomplete, err = catalogdb.SplitIncomplete(cat.Resolve(ctx, c.Dataset, c.search.fetchBlobs)); err != nil || c.Sync == nil {
		return incomplete, err
	}
	if c.news, err = cat.Delta(c.Dataset, c.Sync.Label, c.Sync.Want); err != nil {
		return nil, err
	}
	c.news.Everything = c.news.Everything || c.Audit
	return incomplete, c.engine.copies.SetAsideWithdrawn(ctx, c.Dataset, c.news, c.tracker.fail)
}

// warm dials lanes to the first candidate, if it is far and someone is waiting.
func (c *copier) warm(dataset catalog.Dataset) {
	if c.replica() || c.engine.copies.HasHeld(c.Dataset) { // many replicas may be starting at this moment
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

// fetch does what is to do, within the room that the site grants.
func (c *copier) fetch(ctx context.Context) (err error) {
	var short error
	if c.replica() {
		c.tracker.enter(Staging, "making room")
		granted, release, err := c.engine.site.Reserve(ctx, c.Dataset, c.todo.bytes, c.Piecemeal)
		if err != nil && granted == 0 {
			return err
		}
		defer release()
		c.tracker.enter(Staging, "")
		if err != nil {
			short, c.todo = err, c.trimmed(granted)
		}
	}
	for twins := true; len(c.todo.pages) > 0 && err == nil; twins = false {
		err = c.run(ctx, twins)
	}
	return cmp.Or(err, short)
}

// run does what is to do. If it looks for twins, it leaves to do the files whose content it fetches under
// another name.
func (c *copier) run(ctx context.Context, lookForTwins bool) error {
	e, now := c.engine, c.todo
	options := replica.WriteOptions{
		Dataset: c.Dataset, Dest: c.Dest, Force: c.Force,
		Found:  func(item manifest.Item) { c.tracker.advance(item.Size) },
		Placed: c.placed,
		Warn:   c.tracker.warn,
	}
	if c.Import != nil {
		options.Dataset, options.Imported = c.Import.Into, c.Import.Imported
	}
	var err error
	c.writer, err = e.copies.Writer(ctx, options)
	if err != nil {
		return err
	}
	c.todo, c.twins.looking = todo{}, lookForTwins
	p := &pull{
		engine: e, name: c.Dataset, search: c.search, tracker: c.tracker, claim: e.own(c.Requester), pages: now.pages, bytes: now.bytes,
		local: !c.replica() || e.archive.Has(c.Dataset), past: c.snapshot != nil,
	}
	if e.shares {
		p.stall = &stall{open: c.writer.Peek, meet: c.search.suggest}
		e.board.setUp(c.Dataset, p.stall)
		defer e.board.takeDown(c.Dataset, p.stall)
	}
	err = p.run(ctx, func(ctx context.Context, feed func(*section) error) error { return c.feed(ctx, now, feed) })
	nothingLeft := err == nil && len(c.tracker.Progress().Problems) == 0 && c.Want.PassesAll() && len(c.todo.pages) == 0 && c.Import == nil
	if closeErr := c.writer.Close(nothingLeft); err == nil {
		err = closeErr
	}
	return err
}

// placed counts the files that are done or have failed.
func (c *copier) placed(outcomes []pool.Outcome) {
	var done manifest.Totals
	for _, outcome := range outcomes {
		if outcome.Err != nil {
			c.tracker.advance(-outcome.Size)
			c.tracker.failFile(outcome.Item, outcome.Err)
		} else {
			done.Add(outcome.Totals())
		}
	}
	c.tracker.update(func(p *Progress) { p.Files, p.Placed = p.Files+done.Files, p.Placed+done.Bytes })
}
