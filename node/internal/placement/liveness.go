package placement

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// A site that was away is not asked again for an inquiry within recheck, unless it is heard from.
	recheck = 30 * time.Second
	// maxPause is the longest between two calls on a keeper that has long been away.
	maxPause = time.Hour
)

// A livenessMonitor keeps an eye on the other keepers, at one small call for each however many datasets they share. It counts
// an absence by this site's own clock, from the first call that went unanswered.
type livenessMonitor struct {
	custodian *Service
	bell      wake.Signal

	mu    sync.Mutex
	sites map[peer.ID]*watch
}

type watch struct {
	every   time.Duration // zero for a site that is only asked now and then
	called  time.Time
	calling bool
	cursor  *cursor
	away    time.Time // zero while it answers
	absence string
	stirred bool // all that rests on it must be looked at again
}

func newVigil(c *Service) *livenessMonitor {
	return &livenessMonitor{custodian: c, bell: wake.New(), sites: map[peer.ID]*watch{}}
}

// site is called with the lock held.
func (v *livenessMonitor) site(id peer.ID) *watch {
	if v.sites[id] == nil {
		v.sites[id] = &watch{}
	}
	return v.sites[id]
}

func (v *livenessMonitor) watch(id peer.ID, every time.Duration) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if w := v.site(id); w.every == 0 || every < w.every {
		w.every = every
		v.bell.Notify()
	}
}

// Heard is told that a member has shown some sign of life.
func (c *Service) Heard(id peer.ID) {
	v := c.vigil
	v.mu.Lock()
	defer v.mu.Unlock()
	if w := v.sites[id]; w != nil && !w.away.IsZero() && time.Since(w.called) > time.Second {
		w.called = time.Time{}
		v.bell.Notify()
	}
}

func (v *livenessMonitor) worthAsking(id peer.ID, since time.Time) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	w := v.site(id)
	return w.away.IsZero() || w.called.Before(since) || time.Since(w.called) > min(recheck, cmp.Or(w.every, recheck))
}

func (v *livenessMonitor) absence(id peer.ID) (string, time.Duration) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if w := v.site(id); !w.away.IsZero() {
		return w.absence, time.Since(w.away)
	}
	return "", 0
}

// note takes the outcome of a call. Only one that asked for the changes may move the cursor past them.
func (v *livenessMonitor) note(id peer.ID, start time.Time, g responseHeader, caughtUp bool, err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	w := v.site(id)
	absent := err != nil || g.Offline != ""
	if absent == w.away.IsZero() || g.Everything {
		w.stirred = true
		v.bell.Notify()
	}
	w.absence = cmp.Or(g.Offline, "cannot be reached")
	if !absent {
		w.away = time.Time{}
	} else if w.away.IsZero() {
		w.away = start
	}
	if absent || caughtUp || w.cursor == nil {
		w.called = time.Now()
	}
	if err == nil && (caughtUp || w.cursor == nil) {
		w.cursor = &g.Cursor
	}
}

func (v *livenessMonitor) run(ctx context.Context) {
	var calls sync.WaitGroup
	defer calls.Wait()
	for pause := time.Duration(0); v.bell.Wait(ctx, pause); {
		stirred := map[peer.ID]bool{}
		pause = 24 * time.Hour
		v.mu.Lock()
		for id, w := range v.sites {
			if w.stirred && w.every > 0 {
				stirred[id] = true
			}
			w.stirred = false
			if w.every == 0 || w.calling || v.custodian.Roster.CheckMember(id) != nil {
				continue
			}
			if left := w.pause() - time.Since(w.called); left > 0 {
				pause = min(pause, left)
				continue
			}
			since := cmp.Or(w.cursor, &cursor{})
			w.calling = true
			calls.Go(func() { v.call(ctx, id, since) })
		}
		v.mu.Unlock()
		v.review(stirred)
	}
}

func (w *watch) pause() time.Duration {
	if w.away.IsZero() {
		return w.every
	}
	return max(w.every, min(time.Since(w.away)/8, maxPause))
}

func (v *livenessMonitor) call(ctx context.Context, id peer.ID, since *cursor) {
	c := v.custodian
	a, _ := c.call(ctx, id, request{Since: since}) // the outcome has been noted
	for _, name := range a.Changed {
		if _, keeps := c.recall(name).Keepers[id]; keeps {
			c.Review(name)
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.sites[id].calling = false
	v.bell.Notify()
}

// review has the datasets looked at that rest on some sites.
func (v *livenessMonitor) review(sites map[peer.ID]bool) {
	if len(sites) == 0 {
		return
	}
	for m, err := range states.Values(v.custodian.DB, "") {
		for id := range m.Keepers {
			if err == nil && sites[id] {
				v.custodian.Review(m.Dataset)
			}
		}
	}
}
