package link

import (
	"context"
	"math"
	"time"
)

// A Ticket is one span's passage over a way.
type Ticket struct {
	direction *Direction
	work      Work
	kinds     [2]kind // on the way, and for the site
	// granted is what the link has admitted, and the site's limit has not yet.
	granted int64
	// These are guarded by the lock of the way, and then of the site.
	flows     [2]*flow
	remaining [2]int64
	moving    bool
}

// Enter queues a span of so many bytes, or returns the [Obstacle] to it. The ticket must be left.
func (w *Direction) Enter(work Work, bytes int64) (*Ticket, error) {
	t := &Ticket{direction: w, work: work}
	for i, direction := range t.directions() {
		direction.mu.Lock()
		now := time.Now()
		f := direction.flowFor(work, now)
		err := direction.check(work, f, now)
		if err == nil {
			f.hasSlot, f.spans, f.remaining, t.flows[i], t.remaining[i], t.kinds[i] = true, f.spans+1, f.remaining+bytes, f, bytes, direction.kindOf(work)
			direction.meter.change(now, 1, 0)
		}
		direction.mu.Unlock()
		if err != nil { // a site refuses nothing, so there is nothing to undo
			return nil, err
		}
	}
	return t, nil
}

func (t *Ticket) directions() [2]*Direction { return [2]*Direction{t.direction, t.direction.site} }

// TakeLane waits until the transfer has fewer spans moving than the way allows it lanes. It calls
// waiting at each [Pulse], and fails if the way has closed since the span was queued.
func (t *Ticket) TakeLane(ctx context.Context, waiting func()) error {
	w, f := t.direction, t.flows[0]
	for next := time.Now().Add(Pulse); ; {
		w.mu.Lock()
		if err := w.checkState(t.work, f); err != nil {
			w.mu.Unlock()
			return err
		}
		t.moving = w.rules.Lanes == 0 || f.moving < w.rules.Lanes
		if t.moving {
			f.moving++
			w.mu.Unlock()
			return nil
		}
		if f.laneFree == nil {
			f.laneFree = make(chan struct{})
		}
		free := f.laneFree
		w.mu.Unlock()
		select {
		case <-free:
		case <-time.After(time.Until(next)):
			waiting()
			next = time.Now().Add(Pulse)
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Admit waits until some of so many bytes may be sent, and returns how many. It calls waiting before
// it does wait, and gives a few bytes rather than wait past a [Pulse].
func (t *Ticket) Admit(ctx context.Context, bytes int64, waiting func()) (int64, error) {
	return t.admit(ctx, bytes, false, waiting)
}

// AdmitAll waits until all the span's bytes may be asked for. It calls waiting before it does wait,
// and at each [Pulse].
func (t *Ticket) AdmitAll(ctx context.Context, waiting func()) error {
	_, err := t.admit(ctx, t.remaining[0], true, waiting)
	return err
}

func (t *Ticket) admit(ctx context.Context, bytes int64, whole bool, waiting func()) (_ int64, err error) {
	t.direction.mu.Lock()
	err = t.direction.checkState(t.work, t.flows[0])
	t.direction.mu.Unlock()
	if err == nil && t.granted == 0 {
		t.granted, err = t.direction.limiter.admit(ctx, t.kinds[0], bytes, whole, waiting)
	}
	bytes = min(bytes, t.granted)
	// Without a limit, a site is not one bottleneck to be shared.
	if limited, _ := t.direction.site.limiter.constraints(); limited && err == nil {
		bytes, err = t.direction.site.limiter.admit(ctx, t.kinds[1], bytes, whole, waiting)
	}
	t.granted -= bytes
	return bytes, err
}

// Moved counts bytes of files that have crossed.
func (t *Ticket) Moved(bytes int64) {
	for i, w := range t.directions() {
		w.limiter.arrived(bytes)
		w.mu.Lock()
		paid := min(bytes, t.remaining[i])
		w.moved, t.remaining[i], t.flows[i].remaining = w.moved+bytes, t.remaining[i]-paid, t.flows[i].remaining-paid
		w.meter.change(time.Now(), 0, bytes)
		if bytes > 0 && !w.halted() {
			w.failures = 0
		}
		w.mu.Unlock()
	}
}

// Leave ends the passage.
func (t *Ticket) Leave() {
	for i, w := range t.directions() {
		w.mu.Lock()
		f := t.flows[i]
		f.spans, f.remaining, f.lastSeen = f.spans-1, f.remaining-t.remaining[i], time.Now()
		w.meter.change(f.lastSeen, -1, 0)
		if i == 0 && t.moving {
			f.moving--
			if f.laneFree != nil {
				close(f.laneFree)
				f.laneFree = nil
			}
		}
		w.mu.Unlock()
	}
}

const (
	// A meter remembers about so much busy time, and for so long.
	meterMemory, meterLife = 10 * time.Second, 30 * time.Minute
	// With less than both of these, it would measure the round trip and not the link.
	meterBytes, meterTime = 4 << 20, time.Second
)

// A meter measures a way's rate over the time in which it had something to do.
type meter struct {
	spans       int
	updated     time.Time
	bytes, busy float64
}

func (m *meter) change(now time.Time, spans int, bytes int64) {
	if m.spans > 0 {
		kept := math.Exp(-now.Sub(m.updated).Seconds() / meterMemory.Seconds())
		m.bytes, m.busy = m.bytes*kept, m.busy*kept+(1-kept)*meterMemory.Seconds()
	} else if now.Sub(m.updated) > meterLife {
		m.forget()
	}
	m.spans, m.updated, m.bytes = m.spans+spans, now, m.bytes+float64(bytes)
}

func (m *meter) forget() { m.bytes, m.busy = 0, 0 }

func (m *meter) rate(now time.Time) float64 {
	if now.Sub(m.updated) > meterLife || m.busy == 0 || m.bytes < meterBytes && m.busy < meterTime.Seconds() {
		return 0
	}
	return m.bytes / m.busy
}
