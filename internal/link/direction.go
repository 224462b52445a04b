package link

import (
	"fmt"
	"maps"
	"sync"
	"time"
)

const (
	// slotHoldTime is how long a transfer keeps its slot after its last span has ended. A direction has as many slots
	// as its Concurrency allows.
	slotHoldTime = time.Second
	// queueHoldTime is how long a transfer keeps its place in the queue for a slot after it last asked.
	queueHoldTime = time.Minute
	// StarvationTimeout is how long a transfer waits for a slot before it goes ahead of all priorities.
	StarvationTimeout = 10 * time.Minute

	// maxFailures is how many failures halt a direction, if no byte has moved between them.
	maxFailures = 5
	// failureWindow is the time within which several failures count as one, as when all lanes break together.
	failureWindow = 400 * time.Millisecond
)

// A Work describes one transfer to a link.
type Work struct {
	// ID tells the transfer from all others.
	ID uint64
	// Group is the group whose share the transfer uses.
	Group    string
	Priority int
	// Since is when the transfer was accepted. A draining link serves only transfers from before the drain.
	Since time.Time
	// Own is set if this site is the transfer's destination, and not a relay.
	Own bool
}

// A Refusal says why a route cannot be used now. It names the sites, so it can be shown at any site.
type Refusal struct { //nolint:errname // It is mainly a part of a quote.
	Reason string `cbor:"1,keyasint"`
	// Queued is set if the transfer only has to wait, and can expect to use the route later.
	Queued bool `cbor:"2,keyasint,omitempty"`
}

func (r *Refusal) Error() string { return r.Reason }

// A Direction is one direction of a link, or of all a site's links together. It decides which transfers may use the
// link, and measures the link. Its limiter decides when their bytes may move.
type Direction struct {
	site    *Direction // the same direction of all the site's links together; nil in that Direction itself
	names   func() (here, there string)
	limiter limiter

	mu    sync.Mutex
	rules Rules
	flows map[uint64]*flow // by Work.ID
	meter meter
	moved int64 // bytes of files since the node started

	failures    int // since bytes last moved
	lastFailure time.Time
	cause       error // of the last failure
}

// A flow is the state of one transfer that uses a direction, or is waiting to.
type flow struct {
	Work
	queuedAt time.Time // when it began to wait for a slot
	lastSeen time.Time
	hasSlot  bool
	starved  bool // it has waited for longer than StarvationTimeout

	spans     int           // its reservations that have not been left
	moving    int           // those of its reservations that have taken a lane
	remaining int64         // the bytes of its spans that have not moved yet
	laneFree  chan struct{} // closed when a reservation gives up its lane; nil if no reservation is waiting
}

// active reports whether the transfer occupies a slot now.
func (f *flow) active(now time.Time) bool {
	return f.spans > 0 || (f.hasSlot && now.Sub(f.lastSeen) < slotHoldTime)
}

func (d *Direction) setRules(r Rules) {
	d.mu.Lock()
	if r.Limit != d.rules.Limit {
		d.meter.forget() // The measured rate may only reflect the old limit.
	}
	d.rules = r
	d.mu.Unlock()
	d.limiter.setRules(r)
}

// Rules returns the rules in force. Their State is Halted if failures have halted the direction.
func (d *Direction) Rules() Rules {
	d.mu.Lock()
	defer d.mu.Unlock()
	r := d.rules
	if d.halted() {
		r.State = Halted
	}
	return r
}

// Limited reports whether the direction or the whole site has a rate limit, and whether transfers of different kinds
// are using the direction.
func (d *Direction) Limited() (limited, contended bool) {
	limited, contended = d.limiter.constraints()
	siteLimited, _ := d.site.limiter.constraints()
	return limited || siteLimited, contended
}

// A Load describes the traffic in one direction.
type Load struct {
	// Moved is the bytes of files that have moved since the node started.
	Moved int64
	// Rate is in bytes a second, measured when the direction was last busy. It is zero if it is unknown.
	Rate float64
	// Transfers counts the transfers that are active now.
	Transfers int
}

// Load returns the direction's traffic.
func (d *Direction) Load() Load {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	flows, _ := d.otherFlows(0, now)
	return Load{Moved: d.moved, Rate: d.meter.rate(now), Transfers: len(flows)}
}

// Fail counts a failure of the direction, and reports whether this failure has halted it.
func (d *Direction) Fail(cause error) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.halted() || time.Since(d.lastFailure) < failureWindow {
		return false
	}

	d.failures++
	d.lastFailure = time.Now()
	d.cause = cause
	return d.halted()
}

// Reopen ends a halt. Until some bytes have moved, a single failure halts the direction again.
func (d *Direction) Reopen() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failures = min(d.failures, maxFailures-1)
}

// EndTransfer frees the slot of a transfer that has ended, so that the next transfer need not wait for slotHoldTime.
func (d *Direction) EndTransfer(work Work) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if f := d.flows[work.ID]; f != nil && f.hasSlot && f.spans == 0 {
		delete(d.flows, work.ID)
	}
}

// Alarm returns an error that explains why the direction is halted, or nil if it is not.
func (d *Direction) Alarm() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.halted() {
		return nil
	}
	return d.checkState(Work{}, nil)
}

// halted reports whether failures have halted the direction. A state that an operator has set to move nothing takes
// precedence. The caller of this and of each method below holds d.mu.
func (d *Direction) halted() bool {
	return d.failures >= maxFailures && (d.rules.State == Active || d.rules.State == Drain)
}

func (d *Direction) kindOf(work Work) kind {
	return kind{relayed: d.rules.OwnFirst && !work.Own, group: work.Group, priority: work.Priority}
}

// otherFlows returns the active flows except the one with the given ID, and the bytes that they have queued.
func (d *Direction) otherFlows(except uint64, now time.Time) (flows []*flow, queuedBytes int64) {
	d.forgetIdleFlows(now)
	for _, f := range d.flows {
		if f.ID != except && f.active(now) {
			flows = append(flows, f)
			queuedBytes += f.remaining
		}
	}
	return flows, queuedBytes
}

func (d *Direction) forgetIdleFlows(now time.Time) {
	maps.DeleteFunc(d.flows, func(_ uint64, f *flow) bool {
		return f.spans == 0 && now.Sub(f.lastSeen) > queueHoldTime
	})
}

// flowFor returns a transfer's flow. A transfer that is new, or has let its slot lapse, joins the back of the queue.
func (d *Direction) flowFor(work Work, now time.Time) *flow {
	f := d.flows[work.ID]
	if f == nil {
		d.forgetIdleFlows(now)
		f = &flow{Work: work, queuedAt: now}
		d.flows[work.ID] = f
	} else if !f.active(now) {
		f.starved = !f.hasSlot && now.Sub(f.queuedAt) > StarvationTimeout
		if f.hasSlot {
			f.hasSlot = false
			f.queuedAt = now
		}
	}

	f.lastSeen = now
	f.Priority = work.Priority
	return f
}

// checkState returns a Refusal if the direction's state keeps a transfer out. The transfer's flow may be nil.
func (d *Direction) checkState(work Work, f *flow) error {
	state := d.rules.State
	switch {
	case d.halted():
		problem := fmt.Sprintf("is halted after %d failures (%v), and is being probed", maxFailures, d.cause)
		return d.refuse(false, problem)
	case state == Inactive || state == Stopped:
		return d.refuse(state == Inactive, "is "+string(state))
	case state == Drain && !work.Since.Before(d.rules.Since) && (f == nil || !f.hasSlot):
		return d.refuse(false, "is draining, and takes nothing new")
	}
	return nil
}

// check returns a Refusal if a transfer may not use the direction now, because of its state or for lack of a slot.
func (d *Direction) check(work Work, f *flow, now time.Time) error {
	if err := d.checkState(work, f); err != nil {
		return err
	}
	if d.rules.Concurrency == 0 {
		return nil
	}

	others, _ := d.otherFlows(work.ID, now)
	ahead := 0
	for _, other := range others {
		if other.outranks(f) {
			ahead++
		}
	}
	if ahead >= d.rules.Concurrency {
		return d.refuse(true, fmt.Sprintf("is busy with as many transfers as it allows (%d)", d.rules.Concurrency))
	}
	return nil
}

// outranks reports whether f has a better right to a slot than other has.
func (f *flow) outranks(other *flow) bool {
	switch {
	case f.starved != other.starved:
		return f.starved
	case f.Priority != other.Priority:
		return f.Priority > other.Priority
	case f.hasSlot != other.hasSlot:
		return f.hasSlot
	case !f.queuedAt.Equal(other.queuedAt):
		return f.queuedAt.Before(other.queuedAt)
	default:
		return f.ID > other.ID
	}
}

// refuse returns a Refusal whose reason names the link and goes on with problem, such as "is stopped".
func (d *Direction) refuse(queued bool, problem string) error {
	here, there := d.names()
	preposition := "to"
	if d.limiter.incoming {
		preposition = "from"
	}
	return &Refusal{Reason: fmt.Sprintf("%s's link %s %s %s", here, preposition, there, problem), Queued: queued}
}
