package dht

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/ferrymesh/ferry/catalog"
)

// A Lookup has the measurements of one search for a dataset's holders.
type Lookup struct {
	// First is the time until the first holder was found, and Took the time until the search ended.
	First, Took time.Duration
	// Found counts the holders, and Asked the peers that were queried.
	Found, Asked int
	// Complete is false if the caller or a timeout cut the search short.
	Complete bool
}

// A runningLookup is a Lookup that is still being measured.
type runningLookup struct {
	Lookup
	start    time.Time
	counting sync.WaitGroup // waits for the goroutine that counts queries
}

// measure starts measuring a lookup, which must use the returned context.
func (t *Table) measure(ctx context.Context) (context.Context, *runningLookup) {
	l := &runningLookup{start: time.Now()}
	if t.onLookup == nil && !t.log.Enabled(ctx, slog.LevelDebug) {
		return ctx, l
	}

	ctx, events := routing.RegisterForQueryEvents(ctx)
	l.counting.Go(func() {
		for event := range events {
			if event.Type == routing.SendingQuery {
				l.Asked++
			}
		}
	})
	return ctx, l
}

// report ends a lookup by cancelling its context, and passes its measurements on.
func (t *Table) report(name catalog.Name, l *runningLookup, cancel context.CancelFunc) {
	cancel()
	l.counting.Wait()
	l.Took = time.Since(l.start)

	t.log.Debug("looked up holders", "dataset", name,
		"found", l.Found, "asked", l.Asked, "first", l.First, "took", l.Took, "whole", l.Complete)
	if t.onLookup != nil {
		t.onLookup(l.Lookup)
	}
}
