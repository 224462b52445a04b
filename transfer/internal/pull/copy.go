package pull

import (
	"context"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

// warmRTT is the shortest round trip at which lanes are dialled before it is certain that they are needed.
const warmRTT = 5 * time.Millisecond

// A Request asks for a dataset's files to be put on this machine's disk.
type Request struct {
	Dataset catalog.Name
	// Want selects the files. A file is wanted if it passes any of the selections.
	Want      query.Selections
	Requester Requester

	// Dest is the absolute path of a folder for a plain copy. If it is empty, the files go to this site's replica, and
	// count as the site's holdings.
	Dest string
	// Version is the version of a plain copy. If it is empty, the present version is copied.
	Version catalog.Version
	// Force replaces the files at Dest that differ from the dataset's.
	Force bool

	// Audit checks that the files that the replica is recorded as having are still on the disk.
	Audit bool
	// Piecemeal fetches as many files as there is room for. Without it, nothing is fetched unless everything fits.
	Piecemeal bool
	// Sync is set for the request of a sync task, which is repeated whenever the dataset changes. Such a request also
	// keeps the replica's existing files up to date, whether or not Want selects them. It looks only at what has
	// changed since it last succeeded.
	Sync *Sync

	// Import, if it is set, takes the place of Dest and Version.
	Import *Import
}

// An Import brings files that a dataset no longer lists into a replica, so that they can be published again.
type Import struct {
	// Files lists the files, from pages of the request's dataset.
	Files catalogdb.Snapshot
	// Into names the replica, which may be that of another dataset.
	Into catalog.Name
	// Imported is called for each file once it is durable in the replica.
	Imported func(manifest.Item, replica.Place)
}

// Sync identifies the request of a sync task, and so the bookmark that says how far the request has got.
type Sync struct {
	// Label tells the request from other requests for the same dataset.
	Label string
	// Want is a hash of everything that decides which files are wanted. When it changes, all files are looked at again.
	Want chunk.Hash
}

// UpToDate reports whether nothing has changed in a dataset since a sync task's request last succeeded.
func (pl *Puller) UpToDate(name catalog.Name, s Sync) bool {
	changes, err := pl.options.Catalog.Delta(name, s.Label, s.Want)
	return err == nil && changes.None() && pl.options.Catalog.Resolved(name)
}

// A copier is the state of one call of [Puller.Copy].
type copier struct {
	Request
	puller  *Puller
	options *Options
	tracker *Tracker
	search  *route.Search

	changes  catalogdb.Delta     // the pages to look at
	snapshot *catalogdb.Snapshot // the files of a named version or an import; nil for the present version

	pending    workList        // the files that the next pull is to fetch
	writer     *replica.Writer // of the running pull
	duplicates duplicates
}

// Copy fetches the files of a request that are missing at the destination. A file that fails is listed in the
// tracker's progress, and holds up no other file. An error means that the work as a whole had to stop.
func (pl *Puller) Copy(ctx context.Context, request Request, tracker *Tracker) error {
	readErrors := pl.options.Catalog.WatchReadErrors()
	dataset, err := pl.options.Catalog.Dataset(request.Dataset)
	if err != nil {
		return err
	}
	if err := pl.options.Access.CheckSelf(request.Dataset); err != nil {
		return err
	}

	c := &copier{
		Request: request,
		puller:  pl,
		options: &pl.options,
		tracker: tracker,
		search:  pl.options.Finder.NewSearch(ctx, request.Dataset),
		changes: catalogdb.Delta{Everything: true},
	}
	defer c.search.Close()
	c.warmLanes(dataset)

	if err := c.prepare(ctx); err != nil {
		return err
	}
	if err := c.fetchPending(ctx); err != nil {
		return err
	}
	// Some reads of the database ignore their errors. If any has failed, files may have been overlooked.
	if err := readErrors(); err != nil {
		return err
	}
	return c.finish()
}

// toReplica reports whether the files are to become holdings of this site.
func (c *copier) toReplica() bool { return c.Dest == "" && c.Import == nil }

// warmLanes dials lanes to the first candidate while the list of files is fetched, if that candidate is far away. It
// does so only for a copy that a user is waiting for, because many replicas may be starting at the same moment.
func (c *copier) warmLanes(dataset catalog.Dataset) {
	if c.toReplica() || c.options.Copies.HasHeld(c.Dataset) {
		return
	}
	count := int(min(1+dataset.Bytes/minLaneBytes, link.MaxLanes))
	c.search.OnFirstRoute(func(path p2p.Route) {
		if c.options.Host.Path(path[0]).RTT >= warmRTT {
			c.options.Lanes.Warm(path[0], count)
		}
	})
}

// prepare fetches the list of files, and works out which files are pending.
func (c *copier) prepare(ctx context.Context) error {
	c.tracker.setStage(Discover, "fetching the list of files")
	incomplete, err := c.loadList(ctx)
	if err != nil {
		return err
	}

	c.tracker.setStage(Staging, "")
	anyWanted, err := c.plan(ctx)
	if err != nil {
		return err
	}

	switch {
	case incomplete != nil && !anyWanted:
		return incomplete
	case incomplete != nil: // The files that are known are still worth fetching.
		c.tracker.addProblem("", incomplete)
	case len(c.namedPaths()) > 0:
		return c.reportUnlistedPaths()
	case !anyWanted && !c.toReplica() && !c.Want.PassesAll():
		return errkind.NotFound("none of its files matches; `ferry files` lists them")
	}
	return nil
}

// loadList makes sure that this site has the list of files to copy. For a sync task, it also sets aside the files that
// have left the dataset. incomplete is set if only a part of the list could be had.
func (c *copier) loadList(ctx context.Context) (incomplete, err error) {
	if c.Import != nil {
		c.snapshot = &c.Import.Files
		return nil, nil
	}
	if c.Version != "" {
		snapshot, err := c.options.Catalog.At(ctx, c.Dataset, c.Version, c.search.FetchBlobs)
		c.snapshot = &snapshot
		c.tracker.update(func(p *Progress) { p.Version = snapshot.Version })
		return nil, err
	}

	incomplete, err = catalogdb.SplitIncomplete(c.options.Catalog.Resolve(ctx, c.Dataset, c.search.FetchBlobs))
	if err != nil || c.Sync == nil {
		return incomplete, err
	}

	c.changes, err = c.options.Catalog.Delta(c.Dataset, c.Sync.Label, c.Sync.Want)
	if err != nil {
		return nil, err
	}
	c.changes.Everything = c.changes.Everything || c.Audit
	return incomplete, c.options.Copies.SetAsideWithdrawn(ctx, c.Dataset, c.changes, c.tracker.addProblem)
}

// fetchPending fetches the pending files. For a replica, it fetches only as many as the site grants room for, and then
// returns the site's reason if that was not all.
func (c *copier) fetchPending(ctx context.Context) error {
	if c.pending.empty() {
		return nil
	}

	var shortage error
	if c.toReplica() {
		c.tracker.setStage(Staging, "making room")
		granted, release, err := c.options.Site.Reserve(ctx, c.Dataset, c.pending.bytes, c.Piecemeal)
		if err != nil && granted == 0 {
			return err
		}
		defer release()
		c.tracker.setStage(Staging, "")
		if err != nil {
			shortage = err
			c.pending = c.pendingThatFits(granted)
		}
	}

	// The first pull fetches each content once, and leaves the other files with that content pending. The second pull
	// copies those files from the first pull's.
	c.duplicates.postponing = true
	for !c.pending.empty() {
		if err := c.pullPending(ctx); err != nil {
			return err
		}
		c.duplicates.postponing = false
	}
	return shortage
}

// pullPending runs one pull for the pending files. Afterwards, only the files that the pull has postponed are pending.
func (c *copier) pullPending(ctx context.Context) error {
	writer, err := c.options.Copies.Writer(ctx, c.writeOptions())
	if err != nil {
		return err
	}
	c.writer = writer
	work := c.pending
	c.pending = workList{}

	s := spec{
		dataset:   c.Dataset,
		pages:     work.pages,
		bytes:     work.bytes,
		requester: c.Requester,
		search:    c.search,
		tracker:   c.tracker,
		// A replica lacks the files that it fetches, so this site can be its source only through its tape.
		useOwnCopies: !c.toReplica() || c.options.Archive.Has(c.Dataset),
		past:         c.snapshot != nil,
	}
	if c.options.Availability != nil {
		// The offer is withdrawn only after the writer has closed, and so has recorded the files as held.
		s.offer = c.options.Availability.AddPartialOffer(c.Dataset, writer.Peek, c.search.Suggest)
		defer s.offer.Withdraw()
	}
	pullErr := c.puller.pull(ctx, s, func(ctx context.Context, feed feedFunc) error { return c.feed(ctx, work, feed) })

	closeErr := writer.Close(pullErr == nil && c.wholeDatasetDone())
	if pullErr != nil {
		return pullErr
	}
	return closeErr
}

// wholeDatasetDone reports whether the destination now has every file, so that no unfinished file is worth keeping.
func (c *copier) wholeDatasetDone() bool {
	return c.Want.PassesAll() && c.Import == nil && c.pending.empty() && len(c.tracker.Progress().Problems) == 0
}

func (c *copier) writeOptions() replica.WriteOptions {
	options := replica.WriteOptions{
		Dataset: c.Dataset,
		Dest:    c.Dest,
		Force:   c.Force,
		Found:   func(item manifest.Item) { c.tracker.addBytes(item.Size) },
		Placed:  c.countOutcomes,
		Warn:    c.tracker.warn,
	}
	if c.Import != nil {
		options.Dataset = c.Import.Into
		options.Imported = c.Import.Imported
	}
	return options
}

// countOutcomes tells the tracker of the files that the writer has placed, or has failed to place.
func (c *copier) countOutcomes(outcomes []pool.Outcome) {
	var placed manifest.Totals
	for _, outcome := range outcomes {
		if outcome.Err != nil {
			c.tracker.addBytes(-outcome.Size)
			c.tracker.failFile(outcome.Item, outcome.Err)
		} else {
			placed.Add(outcome.Totals())
		}
	}
	c.tracker.update(func(p *Progress) {
		p.Files += placed.Files
		p.Placed += placed.Bytes
	})
}

// finish marks the copy as done, and moves a sync task's bookmark, unless some file that exists has failed.
func (c *copier) finish() error {
	if progress := c.tracker.Progress(); progress.Failed != progress.NotListed {
		return nil
	}
	c.tracker.setStage(Register, "")
	if c.Sync == nil || c.changes.None() {
		return nil
	}
	return c.options.Catalog.SetBookmark(c.Dataset, c.Sync.Label, c.changes.Next)
}
