package engine

import (
	"context"
	"log/slog"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/machine"
)

// maxObservations is how many deliveries, how many lookups and how many routes a result keeps.
const maxObservations = 1_000_000

// An observer is the [machine.Observer] of one site. It adds the site's measurements to the run's result.
type observer struct {
	model *model
	site  int
}

// A deliveryKey identifies the arrival of one publication at one site.
type deliveryKey struct {
	site        int
	publication chunk.Hash
}

func (o observer) PublicationArrived(arrival machine.Arrival) {
	m := o.model
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.result.Gossip) >= maxObservations {
		return
	}

	// A site that has lost its database receives every publication again. Only the first arrival counts.
	key := deliveryKey{o.site, arrival.Publication}
	if !m.delivered[key] && !arrival.Own {
		m.result.Gossip = append(m.result.Gossip, Delivery{Site: o.site, At: m.now(), Delay: arrival.Age})
	}
	m.delivered[key] = true
}

func (o observer) HoldersLookedUp(l machine.Lookup) {
	m := o.model
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.result.Lookups) >= maxObservations {
		return
	}

	m.result.Lookups = append(m.result.Lookups, Lookup{
		Site:     o.site,
		At:       m.now(),
		First:    l.First,
		Took:     l.Took,
		Found:    l.Found,
		Asked:    l.Asked,
		Complete: l.Complete,
	})
}

// A siteLog passes one site's log on to the run's log, with the site's name and the virtual time.
type siteLog struct {
	model *model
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
	r.AddAttrs(slog.String("node", l.model.plan.SiteName(l.site)), slog.Duration("at", l.model.elapsed()))
	return l.next.Handle(ctx, r)
}

// elapsed returns the time since the mesh formed, or zero while the mesh is still forming.
func (m *model) elapsed() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.formedAt.IsZero() {
		return 0
	}
	return m.now().Round(time.Millisecond)
}
