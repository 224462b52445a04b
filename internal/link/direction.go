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
	slotHoldTime, queueHoldTime = time.Second, time.Minute
	// Starving is how long work waits before it goes ahead of all priorities.
	Starving = 10 * time.Minute
	// A link halts after so many failures with no byte between them. Those that come together are one.
	maxFailures, failureWindow = 5, 400 * time.Millisecond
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
	site    *Direction // nil if this is it
	names   func() (here, there string)
	limiter limiter

	mu          sync.Mutex
	rules       Rules
	flows       map[uint64]*flow
	meter       meter
	moved       int64
	failures    int
	lastFailure time.Time
	cause       error
}

// A flow is one transfer on a way.
type flow struct {
	Work
	queuedAt, lastSeen time.Time
	hasSlot            bool
	starved            bool
	spans, moving      int
	remaining          int64
	laneFree           chan struct{}
}

func (f *flow) active(now time.Time) bool {
	return f.spans > 0 || f.hasSlot && now.Sub(f.lastSeen) < slotHoldTime
}

func (w *Direction) setRules(r Rules) {
	w.mu.Lock()
	if r.Limit != w.rules.Limit {
		w.meter.forget()
	}
	w.rules = r
	w.mu.Unlock()
	w.limiter.setRules(r)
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
	limited, contended = w.limiter.constraints()
	siteLimited, _ := w.site.limiter.constraints()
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
	others, _ := w.otherFlows(0, time.Now())
	return Load{w.moved, w.meter.rate(time.Now()), len(others)}
}

// Fail notes that the way has failed, and reports whether that has halted it.
func (w *Direction) Fail(cause error) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.halted() || time.Since(w.lastFailure) < failureWindow {
		return false
	}
	w.failures, w.lastFailure, w.cause = w.failures+1, time.Now(), cause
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
	if f := w.flows[work.ID]; f != nil && f.hasSlot && f.spans == 0 {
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
	return w.checkState(Work{}, nil)
}

// The rest is called with the lock held.

func (w *Direction) halted() bool {
	return w.failures >= maxFailures && (w.rules.State == Active || w.rules.State == Drain)
}

func (w *Direction) kindOf(work Work) kind {
	return kind{w.rules.OwnFirst && !work.Own, work.Group, work.Priority}
}

// otherFlows returns the live flows but one, and the bytes that they are owed.
func (w *Direction) otherFlows(id uint64, now time.Time) (flows []*flow, owed int64) {
	maps.DeleteFunc(w.flows, func(_ uint64, f *flow) bool { return f.spans == 0 && now.Sub(f.lastSeen) > queueHoldTime })
	for _, f := range w.flows {
		if f.ID != id && f.active(now) {
			flows, owed = append(flows, f), owed+f.remaining
		}
	}
	return flows, owed
}

// flowFor finds a transfer's, or gives it a place in the queue.
func (w *Direction) flowFor(work Work, now time.Time) *flow {
	f := w.flows[work.ID]
	if f == nil {
		w.otherFlows(0, now)
		f = &flow{Work: work, queuedAt: now}
		w.flows[work.ID] = f
	} else if !f.active(now) {
		f.starved = !f.hasSlot && now.Sub(f.queuedAt) > Starving
		if f.hasSlot {
			f.hasSlot, f.queuedAt = false, now
		}
	}
	f.lastSeen, f.Priority = now, work.Priority
	return f
}

// checkState returns why the way's state keeps a transfer out, or nil. It is running if f is not nil.
func (w *Direction) checkState(work Work, f *flow) error {
	switch state := w.rules.State; {
	case w.halted():
		return w.refuse(false, "is halted after %d failures (%v), and is being probed", maxFailures, w.cause)
	case state == Inactive || state == Stopped:
		return w.refuse(state == Inactive, "is %s", state)
	case state == Drain && !work.Since.Before(w.rules.Since) && (f == nil || !f.hasSlot):
		return w.refuse(false, "is draining, and takes nothing new")
	}
	return nil
}

// check returns why a transfer may not use the way now, or nil.
func (w *Direction) check(work Work, f *flow, now time.Time) error {
	if err := w.checkState(work, f); err != nil || w.rules.Concurrency == 0 {
		return err
	}
	others, _ := w.otherFlows(work.ID, now)
	before := 0
	for _, other := range others {
		if other.outranks(f) {
			before++
		}
	}
	if before >= w.rules.Concurrency {
		return w.refuse(true, "is busy with as many transfers as it allows (%d)", w.rules.Concurrency)
	}
	return nil
}

// outranks reports whether a flow that has a seat keeps it against another.
func (f *flow) outranks(g *flow) bool {
	rank := func(yes bool) int {
		if yes {
			return 1
		}
		return 0
	}
	return cmp.Or(rank(f.starved)-rank(g.starved), f.Priority-g.Priority, rank(f.hasSlot)-rank(g.hasSlot),
		g.queuedAt.Compare(f.queuedAt), cmp.Compare(f.ID, g.ID)) > 0
}

func (w *Direction) refuse(queued bool, format string, args ...any) error {
	here, there := w.names()
	direction := "to"
	if w.limiter.incoming {
		direction = "from"
	}
	return &Refusal{fmt.Sprintf("%s's link %s %s %s", here, direction, there, fmt.Sprintf(format, args...)), queued}
}
