package engine

import (
	"context"
	"log/slog"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/machine"
)

// maxObservations is how many deliveries, and how many lookups, a run keeps.
const maxObservations = 1_000_000

// An observer is the [machine.Observer] of one site. It adds the site's measurements to the run's result.
type observer struct {
	books *books
	site  int
}

// A hearing is one site's receipt of one publication.
type hearing struct {
	site        int
	publication chunk.Hash
}

func (o observer) PublicationArrived(arrival machine.Arrival) {
	b := o.books
	defer b.lock()()
	if len(b.result.Gossip) >= maxObservations {
		return
	}

	// A site that has lost its database hears of everything again. Only the first time counts.
	key := hearing{o.site, arrival.Publication}
	if !b.heard[key] && !arrival.Own {
		b.result.Gossip = append(b.result.Gossip, Delivery{o.site, b.now(), arrival.Age})
	}
	b.heard[key] = true
}

func (o observer) HoldersLookedUp(l machine.Lookup) {
	b := o.books
	defer b.lock()()
	if len(b.result.Lookups) < maxObservations {
		lookup := Lookup{o.site, b.now(), l.First, l.Took, l.Found, l.Asked, l.Complete}
		b.result.Lookups = append(b.result.Lookups, lookup)
	}
}

// A siteLog passes one site's log on to the run's log, with the site's name and the virtual time.
type siteLog struct {
	books *books
	site  int
	next  slog.Handler // nil if the run has no log
}

func (l siteLog) Enabled(ctx context.Context, level slog.Level) bool {
	return l.next != nil && l.next.Enabled(ctx, level)
}

func (l siteLog) WithAttrs([]slog.Attr) slog.Handler { return l }
func (l siteLog) WithGroup(string) slog.Handler      { return l }

func (l siteLog) Handle(ctx context.Context, r slog.Record) error {
	r.Time = time.Time{}
	r.AddAttrs(slog.String("node", l.books.plan.SiteName(l.site)), slog.Duration("at", l.books.elapsed()))
	return l.next.Handle(ctx, r)
}

func (b *books) elapsed() time.Duration {
	defer b.lock()()
	if b.epoch.IsZero() {
		return 0
	}
	return b.now().Round(time.Millisecond)
}
