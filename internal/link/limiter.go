package link

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// KeepAliveInterval is the longest time for which a lane stays silent while it waits for its turn.
	KeepAliveInterval = 2 * time.Second
	// keepAliveBytes is how many bytes a waiting lane may send after a KeepAliveInterval, to show that it is alive.
	keepAliveBytes = 256
	// idleTimeout is how long a kind of work keeps its share after it last asked for bytes.
	idleTimeout = time.Second
	// A kind of work may get ahead of its share by minLeadBytes, or by what the link carries in leadTime if that is
	// more. Beyond that it is held back.
	minLeadBytes = 1 << 20
	leadTime     = 50 * time.Millisecond
)

// A limiter decides when bytes may move in one direction. It keeps the total within the rate limit with a token
// bucket, and divides the link among the kinds of work by weighted fair queueing.
type limiter struct {
	// incoming is set for the direction that leads to this site. Its limiter admits requests and not the bytes
	// themselves, and so must be told when the bytes have arrived.
	incoming bool

	mu           sync.Mutex
	rules        Rules
	limit        bucket // its rate is zero if there is no limit
	probe        capacityProbe
	classes      []*class    // one for each kind of work that has asked for bytes lately
	timer        *time.Timer // calls release when a waiter may be able to go
	lastSequence int64       // of the latest waiter
}

// A class is a limiter's queue and account for one kind of work.
type class struct {
	kind
	share float64 // the fraction of the link that the class is entitled to
	// served is the bytes that the class has had, divided by its share. Classes that have had exactly their shares
	// therefore have equal values, and the class with the lowest value is furthest behind.
	served float64
	// lent is the bytes that the class has had beyond its share, during the probe's current trial.
	lent     float64
	lastSeen time.Time
	waiters  []*waiter // oldest first
}

// A waiter is a call of admit that is waiting for its turn.
type waiter struct {
	bytes    int64
	sequence int64         // orders the waiters of all classes by arrival
	ready    chan struct{} // closed when the bytes are admitted
}

func (l *limiter) setRules(r Rules) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if r.Limit != l.limit.rate {
		l.limit = bucket{rate: r.Limit, filled: time.Now()}
	}
	l.rules = r
	l.updateShares()
	l.release(time.Now())
}

// admit waits until some bytes may move, and returns how many. If whole is set, it waits for all of them.
// If it has to wait, it calls waiting at once, and again after each KeepAliveInterval.
func (l *limiter) admit(ctx context.Context, k kind, bytes int64, whole bool, waiting func()) (int64, error) {
	c, w := l.enqueue(k, bytes, whole)
	if w == nil {
		return bytes, nil
	}
	select {
	case <-w.ready:
		return w.bytes, nil
	default:
	}
	pulse := time.NewTicker(KeepAliveInterval)
	defer pulse.Stop()
	for {
		waiting()
		select {
		case <-w.ready:
			return w.bytes, nil
		case <-ctx.Done():
			l.dequeue(c, w, 0)
			return 0, context.Cause(ctx)
		case <-pulse.C:
			if !whole {
				return l.dequeue(c, w, min(w.bytes, keepAliveBytes)), nil
			}
		}
	}
}

// enqueue queues a request for bytes. Unless whole is set, it may queue only a part of them. It returns a nil waiter
// if the bytes are admitted at once, because there is neither a limit nor any competition.
func (l *limiter) enqueue(k kind, bytes int64, whole bool) (*class, *waiter) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	l.update(now)
	c := l.classFor(k, now)

	unconstrained := l.limit.rate == 0 && !l.hasRival(c)
	if unconstrained || bytes == 0 {
		l.charge(c, bytes, now)
		return c, nil
	}

	if !whole {
		bytes = min(bytes, l.quantum())
	}
	l.lastSequence++
	w := &waiter{bytes: bytes, sequence: l.lastSequence, ready: make(chan struct{})}
	c.waiters = append(c.waiters, w)
	l.release(now)
	return c, w
}

// dequeue takes a waiter out of its queue, and admits the given bytes in place of those that it asked for. If the
// waiter's own bytes have just been admitted, it returns their number instead.
func (l *limiter) dequeue(c *class, w *waiter, bytes int64) int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(c.waiters, w)
	if i < 0 {
		return w.bytes
	}
	c.waiters = slices.Delete(c.waiters, i, i+1)
	l.charge(c, bytes, time.Now())
	return bytes
}

// arrived tells an incoming limiter that requested bytes have arrived. An outgoing limiter ignores the call.
func (l *limiter) arrived(bytes int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.incoming {
		l.probe.total += float64(bytes)
	}
}

// constraints reports whether there is a rate limit, and whether more than one kind of work is using the limiter.
func (l *limiter) constraints() (limited, contended bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.update(time.Now())
	return l.limit.rate > 0, len(l.classes) > 1
}

// quantum returns the most bytes that are admitted in one turn: 20 ms of the limit or, with no limit, about 10 ms of
// the measured rate. The caller of this and of each method below holds l.mu.
func (l *limiter) quantum() int64 {
	if l.limit.rate > 0 {
		return int64(l.limit.rate / 50)
	}
	return int64(max(l.probe.throughput/100, 64<<10))
}

// update brings the limiter up to now: it drops idle classes, refills the buckets, and advances the probe.
func (l *limiter) update(now time.Time) {
	before := len(l.classes)
	l.classes = slices.DeleteFunc(l.classes, func(c *class) bool {
		return len(c.waiters) == 0 && now.Sub(c.lastSeen) > idleTimeout
	})
	if len(l.classes) != before {
		l.updateShares()
	}

	var largestRequest int64
	for _, c := range l.classes {
		if len(c.waiters) > 0 {
			largestRequest = max(largestRequest, c.waiters[0].bytes)
		}
	}
	l.limit.fill(now, float64(largestRequest))

	l.probe.update(now)
	if l.probe.step <= 0 {
		l.settleLoans()
	}
}

// settleLoans clears the bytes that were lent during a trial. If the trial found no spare capacity, those bytes were
// taken from other classes, and so now count against the borrower's share.
func (l *limiter) settleLoans() {
	for _, c := range l.classes {
		if l.probe.provenExtra == 0 {
			c.served += c.lent / c.share
		}
		c.lent = 0
	}
}

// classFor returns the class of a kind of work. A new class starts level with the rival that is furthest behind, so
// that it gets no credit for the time before it arrived.
func (l *limiter) classFor(k kind, now time.Time) *class {
	if i := slices.IndexFunc(l.classes, func(c *class) bool { return c.kind == k }); i >= 0 {
		return l.classes[i]
	}

	c := &class{kind: k, lastSeen: now}
	if last := l.furthestBehind(c, anyClass); last != nil {
		c.served = last.served
	}
	l.classes = append(l.classes, c)
	l.probe.restart(now)
	l.updateShares()
	return c
}

func anyClass(*class) bool { return true }

// updateShares divides the link among the present classes.
func (l *limiter) updateShares() {
	kinds := make([]kind, len(l.classes))
	for i, c := range l.classes {
		kinds[i] = c.kind
	}
	for i, share := range sharesOf(l.rules, kinds) {
		l.classes[i].share = share
	}
}

// furthestBehind returns the class that is furthest behind its share, among the eligible classes that compete with the
// given class. That includes the class itself. It returns nil if none is eligible.
func (l *limiter) furthestBehind(of *class, eligible func(*class) bool) *class {
	var last *class
	for _, c := range l.classes {
		if l.rules.compete(of.kind, c.kind) && eligible(c) && (last == nil || c.served < last.served) {
			last = c
		}
	}
	return last
}

// hasRival reports whether any other class competes with c.
func (l *limiter) hasRival(c *class) bool {
	return l.furthestBehind(c, func(other *class) bool { return other != c }) != nil
}

// ahead reports whether a class has had so much more than its share that it should be held back.
func (l *limiter) ahead(c *class) bool {
	last := l.furthestBehind(c, anyClass)
	leadBytes := (c.served - last.served) * c.share
	return leadBytes > max(minLeadBytes, l.probe.throughput*leadTime.Seconds())
}

// charge accounts for bytes that have been admitted.
func (l *limiter) charge(c *class, bytes int64, now time.Time) {
	ahead := l.ahead(c)
	l.probe.count(float64(bytes), ahead)
	if !l.incoming {
		l.probe.total += float64(bytes)
	}

	// A class that is ahead gets its bytes from the probe, on top of its share.
	if !ahead {
		c.served += float64(bytes) / c.share
	} else if l.probe.step > 0 {
		c.lent += float64(bytes)
	}
	c.lastSeen = now

	if l.limit.rate > 0 {
		l.limit.tokens -= float64(bytes)
	}
}

// next returns the class whose turn it is, or nil if every waiting class is being held back. The oldest waiter picks
// a set of competing classes, and the class that is furthest behind in that set goes first.
func (l *limiter) next() *class {
	mayGo := func(c *class) bool { return len(c.waiters) > 0 && (l.probe.open() || !l.ahead(c)) }

	var oldest *class
	for _, c := range l.classes {
		switch {
		case len(c.waiters) == 0:
		case !mayGo(c):
			l.probe.heldBack = true
		case oldest == nil || c.waiters[0].sequence < oldest.waiters[0].sequence:
			oldest = c
		}
	}
	if oldest == nil {
		return nil
	}
	return l.furthestBehind(oldest, mayGo)
}

// release admits every waiter that may go now, and sets the timer if any waiters remain.
func (l *limiter) release(now time.Time) {
	for c := l.next(); c != nil; c = l.next() {
		w := c.waiters[0]
		if l.limit.rate > 0 && l.limit.tokens < float64(w.bytes) {
			l.wakeIn(l.limit.timeFor(float64(w.bytes)))
			return
		}
		c.waiters = c.waiters[1:]
		l.charge(c, w.bytes, now)
		close(w.ready)
	}
	if slices.ContainsFunc(l.classes, func(c *class) bool { return len(c.waiters) > 0 }) {
		l.wakeIn(min(l.probe.timeToOpen(), burst))
	}
}

// wakeIn sets the timer to call release after a wait.
func (l *limiter) wakeIn(wait time.Duration) {
	wait = max(wait, time.Millisecond)
	if l.timer != nil {
		l.timer.Reset(wait)
		return
	}
	l.timer = time.AfterFunc(wait, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		now := time.Now()
		l.update(now)
		l.release(now)
	})
}
