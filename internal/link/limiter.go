package link

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// Pulse is the longest that a lane is left silent while it waits its turn.
	Pulse = 2 * time.Second
	// keepAliveBytes is the bytes that it may send then.
	keepAliveBytes = 256
	// A kind of work that has asked for nothing for so long has no claim on the link.
	idleTimeout = time.Second
	// Work may be ahead of its share by so many bytes, or by what the link carries in so long.
	minLeadBytes, leadTime = 1 << 20, 50 * time.Millisecond
)

// A limiter meters bytes out to those who wait: within a limit, and by their shares.
type limiter struct {
	// An incoming gate admits requests, and so must be told what has come of them.
	incoming bool

	mu           sync.Mutex
	rules        Rules
	limit        bucket
	probe        capacityProbe
	classes      []*class
	timer        *time.Timer
	lastSequence int64
}

// A class is one kind of work at a gate.
type class struct {
	kind
	share    float64
	served   float64 // bytes over part, so that it is the same for all who have had their due
	lent     float64 // bytes beyond that, in the valve's trial
	lastSeen time.Time
	waiters  []*waiter
}

type waiter struct {
	bytes    int64
	sequence int64
	ready    chan struct{}
}

func (g *limiter) setRules(r Rules) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if r.Limit != g.limit.rate {
		g.limit = bucket{rate: r.Limit, filled: time.Now()}
	}
	g.rules = r
	g.updateShares()
	g.release(time.Now())
}

// admit waits until some bytes may pass, and returns how many: all, if whole is set. If it must wait,
// it calls waiting at once and then at each pulse.
func (g *limiter) admit(ctx context.Context, k kind, bytes int64, whole bool, waiting func()) (int64, error) {
	c, w := g.enqueue(k, bytes, whole)
	if w == nil {
		return bytes, nil
	}
	select {
	case <-w.ready:
		return w.bytes, nil
	default:
	}
	pulse := time.NewTicker(Pulse)
	defer pulse.Stop()
	for {
		waiting()
		select {
		case <-w.ready:
			return w.bytes, nil
		case <-ctx.Done():
			g.dequeue(c, w, 0)
			return 0, context.Cause(ctx)
		case <-pulse.C:
			if !whole {
				return g.dequeue(c, w, min(w.bytes, keepAliveBytes)), nil
			}
		}
	}
}

// enqueue returns no waiter if nothing is to be shared out.
func (g *limiter) enqueue(k kind, bytes int64, whole bool) (*class, *waiter) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	g.update(now)
	c := g.classFor(k, now)
	if g.limit.rate == 0 && !g.hasRival(c) || bytes == 0 {
		g.charge(c, bytes, now)
		return c, nil
	}
	if quantum := max(g.probe.throughput/100, 64<<10); !whole {
		if g.limit.rate > 0 {
			quantum = g.limit.rate / 50
		}
		bytes = min(bytes, int64(quantum))
	}
	g.lastSequence++
	w := &waiter{bytes, g.lastSequence, make(chan struct{})}
	c.waiters = append(c.waiters, w)
	g.release(now)
	return c, w
}

// dequeue lets a waiter go with fewer bytes, unless it has just been given its own.
func (g *limiter) dequeue(c *class, w *waiter, bytes int64) int64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	i := slices.Index(c.waiters, w)
	if i < 0 {
		return w.bytes
	}
	c.waiters = slices.Delete(c.waiters, i, i+1)
	g.charge(c, bytes, time.Now())
	return bytes
}

func (g *limiter) arrived(bytes int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.incoming {
		g.probe.total += float64(bytes)
	}
}

// constraints reports whether there is a limit to keep, or more than one kind of work.
func (g *limiter) constraints() (limited, contended bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.update(time.Now())
	return g.limit.rate > 0, len(g.classes) > 1
}

// The rest is called with the lock held.

func (g *limiter) update(now time.Time) {
	before, awaited := len(g.classes), int64(0)
	g.classes = slices.DeleteFunc(g.classes, func(c *class) bool {
		if len(c.waiters) > 0 {
			awaited = max(awaited, c.waiters[0].bytes)
		}
		return len(c.waiters) == 0 && now.Sub(c.lastSeen) > idleTimeout
	})
	if len(g.classes) != before {
		g.updateShares()
	}
	g.limit.fill(now, float64(awaited))
	g.probe.update(now)
	if g.probe.step > 0 {
		return
	}
	for _, c := range g.classes { // a trial that found nothing is paid back
		if g.probe.provenExtra == 0 {
			c.served += c.lent / c.share
		}
		c.lent = 0
	}
}

// classFor finds a kind's, or starts it level with the rival that is furthest behind.
func (g *limiter) classFor(k kind, now time.Time) *class {
	if i := slices.IndexFunc(g.classes, func(c *class) bool { return c.kind == k }); i >= 0 {
		return g.classes[i]
	}
	c := &class{kind: k, lastSeen: now}
	if last := g.furthestBehind(c, func(*class) bool { return true }); last != nil {
		c.served = last.served
	}
	g.classes = append(g.classes, c)
	g.probe.restart(now)
	g.updateShares()
	return c
}

func (g *limiter) updateShares() {
	kinds := make([]kind, len(g.classes))
	for i, c := range g.classes {
		kinds[i] = c.kind
	}
	for i, part := range sharesOf(g.rules, kinds) {
		g.classes[i].share = part
	}
}

// furthestBehind looks among a class and its rivals.
func (g *limiter) furthestBehind(of *class, counts func(*class) bool) (last *class) {
	for _, c := range g.classes {
		if g.rules.compete(of.kind, c.kind) && counts(c) && (last == nil || c.served < last.served) {
			last = c
		}
	}
	return last
}

func (g *limiter) hasRival(c *class) bool {
	return g.furthestBehind(c, func(other *class) bool { return other != c }) != nil
}

func (g *limiter) ahead(c *class) bool {
	last := g.furthestBehind(c, func(*class) bool { return true })
	return (c.served-last.served)*c.share > max(minLeadBytes, g.probe.throughput*leadTime.Seconds())
}

func (g *limiter) charge(c *class, bytes int64, now time.Time) {
	ahead := g.ahead(c)
	g.probe.count(float64(bytes), ahead)
	if !ahead { // what the valve gives is on top of the share
		c.served += float64(bytes) / c.share
	} else if g.probe.step > 0 {
		c.lent += float64(bytes)
	}
	if !g.incoming {
		g.probe.total += float64(bytes)
	}
	c.lastSeen = now
	if g.limit.rate > 0 {
		g.limit.tokens -= float64(bytes)
	}
}

// next returns the class whose turn it is, or nil if all that wait are ahead of their shares.
func (g *limiter) next() *class {
	due := func(c *class) bool { return len(c.waiters) > 0 && (g.probe.open() || !g.ahead(c)) }
	var oldest *class
	for _, c := range g.classes {
		if !due(c) {
			g.probe.heldBack = g.probe.heldBack || len(c.waiters) > 0
		} else if oldest == nil || c.waiters[0].sequence < oldest.waiters[0].sequence {
			oldest = c
		}
	}
	if oldest == nil {
		return nil
	}
	return g.furthestBehind(oldest, due)
}

// release lets through all who may go, and sets the timer for the rest.
func (g *limiter) release(now time.Time) {
	for c := g.next(); c != nil; c = g.next() {
		w := c.waiters[0]
		if g.limit.rate > 0 && g.limit.tokens < float64(w.bytes) {
			g.wakeIn(g.limit.timeFor(float64(w.bytes)))
			return
		}
		c.waiters = c.waiters[1:]
		g.charge(c, w.bytes, now)
		close(w.ready)
	}
	if slices.ContainsFunc(g.classes, func(c *class) bool { return len(c.waiters) > 0 }) {
		g.wakeIn(min(g.probe.timeToOpen(), burst))
	}
}

func (g *limiter) wakeIn(wait time.Duration) {
	wait = max(wait, time.Millisecond)
	if g.timer != nil {
		g.timer.Reset(wait)
		return
	}
	g.timer = time.AfterFunc(wait, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		now := time.Now()
		g.update(now)
		g.release(now)
	})
}
