package engine

import (
	"context"
	"log/slog"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
)

// maxObservations is how many deliveries, and how many lookups, a run keeps.
const maxObservations = 1_000_000

// An observer takes measurements from what a node logs, which it does for any admin who asks.
type observer struct {
	books *books
	site  int
	next  slog.Handler
}

func (observer) Enabled(context.Context, slog.Level) bool { return true }
func (o observer) WithAttrs([]slog.Attr) slog.Handler     { return o }
func (o observer) WithGroup(string) slog.Handler          { return o }

func (o observer) Handle(ctx context.Context, r slog.Record) error {
	if r.Message == "heard of a publication" || r.Message == "looked up holders" {
		values := map[string]slog.Value{}
		for attr := range r.Attrs {
			values[attr.Key] = attr.Value
		}
		o.note(values)
	}
	if o.next == nil || !o.next.Enabled(ctx, r.Level) {
		return nil
	}
	r.Time = time.Time{}
	r.AddAttrs(slog.String("node", o.books.plan.SiteName(o.site)), slog.Duration("at", o.books.elapsed()))
	return o.next.Handle(ctx, r)
}

func (b *books) elapsed() time.Duration {
	defer b.lock()()
	if b.epoch.IsZero() {
		return 0
	}
	return b.now().Round(time.Millisecond)
}

type hearing struct {
	site        int
	publication chunk.Hash
}

func (o observer) note(v map[string]slog.Value) {
	b := o.books
	defer b.lock()()
	r := &b.result
	if age, heard := v["age"]; heard && len(r.Gossip) < maxObservations {
		// A site that has lost its database hears of everything again.
		hearing := hearing{o.site, v["id"].Any().(chunk.Hash)}
		if !b.heard[hearing] && !v["own"].Bool() {
			r.Gossip = append(r.Gossip, Delivery{o.site, b.now(), age.Duration()})
		}
		b.heard[hearing] = true
	} else if !heard && len(r.Lookups) < maxObservations {
		r.Lookups = append(r.Lookups, Lookup{
			o.site, b.now(), v["first"].Duration(), v["took"].Duration(), int(v["found"].Int64()), int(v["asked"].Int64()), v["whole"].Bool(),
		})
	}
}
