package pull

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/route"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// A source that has sent a damaged chunk is used only for chunks that no other source offers. It is no longer used
	// for a file once maxBadChunks chunks of the file were damaged, and not at all once maxBadFiles files were.
	maxBadChunks = 3
	maxBadFiles  = 8

	// maxRetryDelay is the longest time for which a source stays down after a failure. queuedRetryDelay is the time
	// after a refusal that only says that the pull must wait its turn on a link.
	maxRetryDelay    = 15 * time.Second
	queuedRetryDelay = time.Second

	// A source has stalled once it has had open spans and has delivered less than stallRate bytes a second for
	// stallTimeout, plus a few round trips.
	stallRate    = 4e3
	stallTimeout = 3 * time.Second
)

// A source is one holder over one route. It is up while it follows the holder's offers. After a failure it is down, and
// is brought up again later. Unless their comments say otherwise, its methods run on the pull's goroutine.
type source struct {
	// These fields do not change, and any goroutine may use them.
	pull  *pull
	path  p2p.Route
	name  string          // the route, as it is shown to users
	local bool            // the holder is this site
	link  *link.Direction // from the first site of the route to this site

	route    *sched.Route
	ctx      context.Context // ends when the source goes down, and is nil while it is down
	cancel   context.CancelFunc
	upSince  time.Time
	draining bool // the source gets no more work, and is removed once its spans have ended

	// These fields say what the holder has told this site.
	terms    route.Terms
	quoted   bool // terms come from a quote
	answered bool // the holder has sent its offers since the source came up
	holds    bool // the holder has, or had, some of the dataset
	taped    bool // the holder has offered chunks that are only on its tape
	busy     bool // the holder has no upload slot for this site yet
	pulling  bool // the holder is fetching the dataset itself
	rivals   int  // how many other pullers the holder has named
	recall   recall

	workers       []*worker
	used          bool // the source has had something useful to offer, and its share of lanes has been set
	needsDispatch bool // something has changed that may give the source more work
	saturated     bool // the last dispatch stopped because the source had all the work that it may have

	lastBytes   time.Time              // the last tick at which any bytes had arrived
	lastHealthy time.Time              // when the source last had no open span, or was delivering
	fetched     int64                  // bytes
	logEntry    *transferlog.OpenEntry // nil until bytes arrive

	trouble   error          // the last thing that went wrong, or nil
	failures  int            // since a chunk last arrived
	badChunks map[string]int // how many damaged chunks the source has sent, by path
	retryAt   time.Time
}

func (s *source) up() bool { return s.ctx != nil }

// awaitingOffers reports whether the source is up, and its holder has not sent its first offers.
func (s *source) awaitingOffers() bool { return s.up() && !s.answered }

// banned reports whether the source has sent too many damaged files to be used again.
func (s *source) banned() bool { return len(s.badChunks) >= maxBadFiles }

func (s *source) stalled(now time.Time) bool {
	return now.Sub(s.lastHealthy) > stallTimeout+4*s.route.RTT
}

// working reports whether the source is up and in use, and is neither stalled nor late with its offers.
func (s *source) working(now time.Time) bool {
	return s.up() && !s.draining && !s.stalled(now) && (s.answered || now.Sub(s.upSince) < stallTimeout)
}

// mayHelp reports whether the source may still deliver a missing chunk, so that it is worth waiting for.
func (s *source) mayHelp() bool {
	if !s.up() {
		return !s.banned() && (s.holds || protocol.RefusalOf(s.trouble) == nil)
	}
	return !s.answered || s.pulling || s.busy || s.recalling() || s.pull.plan.OffersMissing(s.route)
}

// seemsOverloaded reports whether a stream or lane to a neighbour has failed although the neighbour is still connected.
// That is how a site looks that has more pullers than it can answer in time. Such a site is worth waiting for.
func (s *source) seemsOverloaded() bool {
	_, connectionFailed := errors.AsType[pathError](s.trouble)
	return connectionFailed && s.path.Direct() && s.pull.options.Host.Connected(s.path[0])
}

// queued reports whether the holder has data, and a link on the route makes the pull wait its turn.
func (s *source) queued() bool {
	refusal := protocol.RefusalOf(s.trouble)
	return s.holds && refusal != nil && refusal.Queued
}

// openSpans counts the spans that have been assigned to the source's workers, and have not ended.
func (s *source) openSpans() (n int) {
	for _, w := range s.workers {
		n += len(w.spans)
	}
	return n
}

// expectedRate returns the route's measured rate or, until there is one, its quoted rate.
func (s *source) expectedRate() float64 {
	if s.route.Measured() {
		return s.route.Rate()
	}
	return s.terms.Rate
}

// bringUp starts to follow the holder's offers.
func (s *source) bringUp() {
	p := s.pull
	ctx, cancel := context.WithCancel(p.ctx)
	s.ctx = ctx
	s.cancel = cancel
	s.upSince = time.Now()
	s.lastHealthy = s.upSince
	s.draining = false

	if s.local {
		for _, page := range p.pages {
			s.loadLocalOffer(page)
		}
		s.answered = true
		s.terms = route.Terms{Preferred: true}
		return
	}
	p.tasks.Go(func() {
		err := s.followOffers(ctx)
		p.post(func() { s.fail(ctx, err) })
	})
}

// takeDown stops the source's goroutines, and forgets its offers. Its spans return to the plan as its workers end.
func (s *source) takeDown() {
	if s.up() {
		s.cancel()
	}
	s.ctx = nil
	s.answered = false
	s.pulling = false
	s.busy = false
	s.recall.requested = nil
	s.route.ClearOffers()
	s.pull.redispatchAll()
}

// drain gives the source no more work. The router removes it once its spans have ended.
func (s *source) drain() {
	s.draining = true
	s.route.ClearOffers()
	s.pull.redispatchAll()
}

// fail takes the source down after an error, and sets when to try it again. ctx is the source's context from the time
// when the failed operation began. If that context has ended, the source has gone down already, and fail does nothing.
func (s *source) fail(ctx context.Context, err error) {
	if ctx == nil || ctx.Err() != nil {
		return
	}
	s.takeDown()
	s.failures++
	s.retryAt = time.Now().Add(min(wake.Backoff(s.failures, time.Minute)/2, maxRetryDelay))

	bad, damaged := errors.AsType[*badChunkError](err)
	refusal := protocol.RefusalOf(err)
	switch {
	case damaged:
		s.distrust(bad)
	case refusal != nil && refusal.Queued:
		s.retryAt = time.Now().Add(queuedRetryDelay)
	case refusal == nil && !s.local:
		err = pathError{protocol.Simplify(err)}
		s.connectionFailed(err)
	}

	s.trouble = err
	s.endLogEntry(transferlog.Failed, err)
	s.pull.reroute(time.Now())
}

// connectionFailed discards what this site has kept about a route on which a lane or a stream has failed.
func (s *source) connectionFailed(err error) {
	o := s.pull.options
	o.Log.Info("dropped a source", "site", s.name, "dataset", s.pull.dataset, "reason", err)
	o.Lanes.CloseIdle(s.path[0])
	o.Routing.Forget(s.path...)
	s.route.BackOff()
	if s.holds && s.path.Direct() { // On a longer route, the hop next to the broken link counts the failure.
		o.Lanes.CountFailure(s.path[0], err)
	}
}

// distrust makes a source that has sent a damaged chunk a last resort, and never asks it for that chunk again. The
// source comes up again at once, since its route works.
func (s *source) distrust(bad *badChunkError) {
	if s.badChunks == nil {
		s.badChunks = map[string]int{}
	}
	s.badChunks[bad.Path]++
	if s.badChunks[bad.Path] == 1 {
		s.pull.options.Log.Warn("dropped a source that sent bad bytes",
			"site", s.name, "dataset", s.pull.dataset, "path", bad.Path)
	}

	excluded := ranges.New(bad.number, bad.number+1)
	if s.badChunks[bad.Path] >= maxBadChunks {
		excluded = bad.Chunks
	}
	s.route.Exclude(bad.Page, ranges.Of(excluded))
	s.route.Tier = sched.Suspect
	s.failures = 0
	s.retryAt = time.Now()
}

// shouldRetry reports whether a source that is down should come up again now. A route through hops that has failed
// needs a new quote instead, unless its only fault was damaged chunks.
func (s *source) shouldRetry(now time.Time) bool {
	needsQuote := !s.path.Direct() && faultOf(s.trouble) == PathFault
	return !s.banned() && now.After(s.retryAt) && !needsQuote
}

// countFetched adds bytes that have come from another site to the source's total, and to the transfer log.
func (s *source) countFetched(bytes int64) {
	if bytes == 0 {
		return
	}
	isNewEntry := s.logEntry == nil
	if isNewEntry {
		sites := slices.Concat(p2p.Route{s.pull.options.Host.ID()}, s.path)
		slices.Reverse(sites)
		s.logEntry = s.pull.options.TransferLog.Begin(s.pull.header().LogEntry(sites))
	}

	s.fetched += bytes
	s.logEntry.Add(bytes)
	if isNewEntry && !s.up() { // A worker has reported its last bytes after the source failed.
		s.endLogEntry(transferlog.Failed, s.trouble)
	}
}

func (s *source) endLogEntry(outcome transferlog.Outcome, reason error) {
	if s.logEntry != nil {
		s.logEntry.End(outcome, reason)
		s.logEntry = nil
	}
}
