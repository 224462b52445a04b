package link

import (
	"cmp"
	"fmt"
	"maps"
	"sync"
	"time"
)

const (
	// A transfer keeps its seat for so long after its last span, and its place in the queue for so long
	// after it last asked.
	seatKept, placeKept = time.Second, time.Minute
	// Starving is how long work waits before it goes ahead of all priorities.
	Starving = 10 * time.Minute
	// A link halts after so many failures with no byte between them. Those that come together are one.
	maxFailures, oneFailure = 5, 400 * time.Millisecond
)

// A Work is one transfer, as a link tells it from others.
type Work struct {
	ID       uint64
	Group    string
	Priority int
	// Since is when it was accepted.
	Since time.Time
	// Own is set if this site is its destination.
	Own bool
}

// An Refusal is why a route cannot be used now, in words that hold at any site.
type Refusal struct { //nolint:errname // it is a part of a quote first
	Reason string `cbor:"1,keyasint"`
	// Queued is set if the work is only being made to wait.
	Queued bool `cbor:"2,keyasint,omitempty"`
}

func (o *Refusal) Error() string { return o.Reason }

// A Direction is one direction of a link, or of all a site's links together.
type Direction struct {
	site  *Direction // nil if this is it
	names func() (here, there string)
	gate  gate

	mu       sync.Mutex
	rules    Rules
	flows    map[uint64]*flow
	meter    meter
	moved    int64
	failures int
	failed   time.Time
	cause    error
}

// A flow is one transfer on a way.
type flow struct {
	Work
	first, seen   time.Time
	seated        bool
	starved       bool
	spans, moving int
	owed          int64
	laneFree      chan struct{}
}

func (f *flow) live(now time.Time) bool {
	return f.spans > 0 || f.seated && now.Sub(f.seen) < seatKept
}

func (w *Direction) setRules(r Rules) {
	w.mu.Lock()
	if r.Limit != w.rules.Limit {
		w.meter.forget()
	}
	w.rules = r
	w.mu.Unlock()
	w.gate.setRules(r)
}

// Rules returns those in force.
func (w *Direction) Rules() Rules {
	w.mu.Lock()
	defer w.mu.Unlock()
	r := w.rules
	if w.halted() {
		r.State = Halted
	}
	return r
}

// Limited reports whether the way, or the site, has a limit to keep, and whether different kinds of
// work contend for the way.
func (w *Direction) Limited() (limited, contended bool) {
	limited, contended = w.gate.tight()
	siteLimited, _ := w.site.gate.tight()
	return limited || siteLimited, contended
}

// A Load is what a way carries.
type Load struct {
	// Moved is the bytes of files since the node started.
	Moved int64
	// Rate is the bytes a second when it was last busy, or zero if that is not known.
	Rate      float64
	Transfers int
}

// Load returns what the way carries.
func (w *Direction) Load() Load {
	w.mu.Lock()
	defer w.mu.Unlock()
	others, _ := w.others(0, time.Now())
	return Load{w.moved, w.meter.rate(time.Now()), len(others)}
}

// Fail notes that the way has failed, and reports whether that has halted it.
func (w *Direction) Fail(cause error) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.halted() || time.Since(w.failed) < oneFailure {
		return false
	}
	w.failures, w.failed, w.cause = w.failures+1, time.Now(), cause
	return w.halted()
}

// Reopen ends a halt. Until bytes have passed, one failure brings it back.
func (w *Direction) Reopen() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.failures = min(w.failures, maxFailures-1)
}

// EndTransfer tells the way that a transfer has ended, so that the next need not wait for that to show.
func (w *Direction) EndTransfer(work Work) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if f := w.flows[work.ID]; f != nil && f.seated && f.spans == 0 {
		delete(w.flows, work.ID)
	}
}

// Alarm returns why the way is halted, or nil.
func (w *Direction) Alarm() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.halted() {
		return nil
	}
	return w.refusal(Work{}, nil)
}

// The rest is called with the lock held.

func (w *Direction) halted() bool {
	return w.failures >= maxFailures && (w.rules.State == Active || w.rules.State == Drain)
}

func (w *Direction) kind(work Work) kind {
	return kind{w.rules.OwnFirst && !work.Own, work.Group, work.Priority}
}

// others returns the live flows but one, and the bytes that they are owed.
func (w *Direction) others(id uint64, now time.Time) (flows []*flow, owed int64) {
	maps.DeleteFunc(w.flows, func(_ uint64, f *flow) bool { return f.spans == 0 && now.Sub(f.seen) > placeKept })
	for _, f := range w.flows {
		if f.ID != id && f.live(now) {
			flows, owed = append(flows, f), owed+f.owed
		}
	}
	return flows, owed
}

// flow finds a transfer's, or gives it a place in the queue.
func (w *Direction) flow(work Work, now time.Time) *flow {
	f := w.flows[work.ID]
	if f == nil {
		w.others(0, now)
		f = &flow{Work: work, first: now}
		w.flows[work.ID] = f
	} else if !f.live(now) {
		f.starved = !f.seated && now.Sub(f.first) > Starving
		if f.seated {
			f.seated, f.first = false, now
		}
	}
	f.seen, f.Priority = now, work.Priority
	return f
}

// refusal returns why the way's state keeps a transfer out, or nil. It is running if f is not nil.
func (w *Direction) refusal(work Work, f *flow) error {
	switch state := w.rules.State; {
	case w.halted():
		return w.obstacle(false, "is halted after %d failures (%v), and is being probed", maxFailures, w.cause)
	case state == Inactive || state == Stopped:
		return w.obstacle(state == Inactive, "is %s", state)
	case state == Drain && !work.Since.Before(w.rules.Since) && (f == nil || !f.seated):
		return w.obstacle(false, "is draining, and takes nothing new")
	}
	return nil
}

// check returns why a transfer may not use the way now, or nil.
func (w *Direction) check(work Work, f *flow, now time.Time) error {
	if err := w.refusal(work, f); err != nil || w.rules.Concurrency == 0 {
		return err
	}
	others, _ := w.others(work.ID, now)
	before := 0
	for _, other := range others {
		if other.before(f) {
			before++
		}
	}
	if before >= w.rules.Concurrency {
		return w.obstacle(true, "is busy with as many transfers as it allows (%d)", w.rules.Concurrency)
	}
	return nil
}

// before reports whether a flow that has a seat keeps it against another.
func (f *flow) before(g *flow) bool {
	rank := func(yes bool) int {
		if yes {
			return 1
		}
		return 0
	}
	return cmp.Or(rank(f.starved)-rank(g.starved), f.Priority-g.Priority, rank(f.seated)-rank(g.seated),
		g.first.Compare(f.first), cmp.Compare(f.ID, g.ID)) > 0
}

func (w *Direction) obstacle(queued bool, format string, args ...any) error {
	here, there := w.names()
	direction := "to"
	if w.gate.incoming {
		direction = "from"
	}
	return &Refusal{fmt.Sprintf("%s's link %s %s %s", here, direction, there, fmt.Sprintf(format, args...)), queued}
}
