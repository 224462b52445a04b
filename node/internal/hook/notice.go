package hook

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
)

// maxNoticeAge is the age at which a notice whose hook keeps failing is given up.
const maxNoticeAge = 7 * 24 * time.Hour

// notices has a row for each hook and each event that the hook has yet to handle, under "queue key/time queued".
var notices = kv.Table[Notice]("notice")

// A Notice is a stored event for a queued hook.
type Notice struct {
	Event Event `cbor:"1,keyasint"`
	Facts Facts `cbor:"2,keyasint"`
	// Publication, if set, is the ID of the publication whose files the event is about. Its list of files is fetched
	// when the hook runs.
	Publication *chunk.Hash `cbor:"3,keyasint,omitempty"`
	// Parts are the event's files, if Publication is not set.
	Parts []catalogdb.Part `cbor:"4,keyasint,omitempty"`
	// Queued is when the notice was stored, in Unix nanoseconds. [Runner.Enqueue] sets it.
	Queued int64 `cbor:"5,keyasint"`
}

func (n Notice) tooOld() bool { return time.Since(time.Unix(0, n.Queued)) > maxNoticeAge }

// Enqueue stores a notice for each matching hook, as part of the caller's transaction. After the commit, the caller
// must call [Runner.Wake].
func (r *Runner) Enqueue(tx *kv.Tx, n Notice) {
	// The time is part of the row's key, so it must increase with every notice.
	r.mu.Lock()
	r.lastQueued = max(r.lastQueued+1, time.Now().UnixNano())
	n.Queued = r.lastQueued
	r.mu.Unlock()

	for _, q := range r.current.Load().queues {
		if q.matches(n.Event, n.Facts.Dataset) {
			notices.Put(tx, fmt.Sprintf("%s/%016x", q.key, n.Queued), n)
		}
	}
}

// Wake makes every queue check for new notices.
func (r *Runner) Wake() {
	for _, q := range r.current.Load().queues {
		q.signal.Notify()
	}
}

// Post stores a notice durably and wakes the queues. It does nothing if no hook is configured for the event.
func (r *Runner) Post(n Notice) error {
	if !r.Has(n.Event) {
		return nil
	}

	defer r.Wake()
	return r.DB.Commit(func(tx *kv.Tx) error {
		r.Enqueue(tx, n)
		return nil
	})
}

// Alarms returns one error for each queued hook that is failing. The map's keys identify the hooks.
func (r *Runner) Alarms() map[string]error {
	alarms := map[string]error{}
	for _, q := range r.current.Load().queues {
		if err := q.anyFailure(); err != nil {
			alarms[q.key] = err
		}
	}
	return alarms
}

// Run delivers the stored notices to their hooks, until ctx ends.
func (r *Runner) Run(ctx context.Context) {
	for ctx.Err() == nil {
		r.runQueues(ctx, r.current.Load())
	}
}

// runQueues runs the queues of one set of hooks, until the set is replaced or ctx ends.
func (r *Runner) runQueues(ctx context.Context, set *hookSet) {
	var queues sync.WaitGroup
	defer queues.Wait()

	// Only the waiting uses this context, so that a new configuration does not kill a running hook.
	untilReplaced, stop := context.WithCancel(ctx)
	defer stop()

	for _, q := range set.queues {
		queues.Go(func() {
			var pause time.Duration
			for q.signal.Wait(untilReplaced, pause) {
				pause = q.deliverDue(ctx)
			}
		})
	}
	r.deleteOrphans(set)

	select {
	case <-set.replaced:
	case <-ctx.Done():
	}
}

// deleteOrphans deletes the old notices of hooks that are no longer configured. It keeps the younger notices, in case
// the admin puts the hook back.
func (r *Runner) deleteOrphans(set *hookSet) {
	_ = r.DB.Update(func(tx *kv.Tx) error { // If this fails, the next start tries again.
		for row, err := range notices.Scan(r.DB, "") {
			ownsRow := func(q *queue) bool { return strings.HasPrefix(row.Key, q.key) }
			if err == nil && row.Value.tooOld() && !slices.ContainsFunc(set.queues, ownsRow) {
				notices.Delete(tx, row.Key)
			}
		}
		return nil
	})
}
