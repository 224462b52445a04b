package link

import (
	"context"
	"math"
	"time"
)

// A Ticket is one span's passage over a way.
type Ticket struct {
	way   *Direction
	work  Work
	kinds [2]kind // on the way, and for the site
	// granted is what the link has admitted, and the site's limit has not yet.
	granted int64
	// These are guarded by the lock of the way, and then of the site.
	flows  [2]*flow
	owed   [2]int64
	moving bool
}

// Enter queues a span of so many bytes, or returns the [Obstacle] to it. The ticket must be left.
func (w *Direction) Enter(work Work, bytes int64) (*Ticket, error) {
	t := &Ticket{way: w, work: work}
	for i, way := range t.ways() {
		way.mu.Lock()
		now := time.Now()
		f := way.flow(work, now)
		err := way.check(work, f, now)
		if err == nil {
			f.seated, f.spans, f.owed, t.flows[i], t.owed[i], t.kinds[i] = true, f.spans+1, f.owed+bytes, f, bytes, way.kind(work)
			way.meter.change(now, 1, 0)
		}
		way.mu.Unlock()
		if err != nil { // a site refuses nothing, so there is nothing to undo
			return nil, err
		}
	}
	return t, nil
}

func (t *Ticket) ways() [2]*Direction { return [2]*Direction{t.way, t.way.site} }

// TakeLane waits until the transfer has fewer spans moving than the way allows it lanes. It calls
// waiting at each [Pulse], and fails if the way has closed since the span was queued.
func (t *Ticket) TakeLane(ctx context.Context, waiting func()) error {
	w, f := t.way, t.flows[0]
	for next := time.Now().Add(Pulse); ; {
		w.mu.Lock()
		if err := w.refusal(t.work, f); err != nil {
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
	_, err := t.admit(ctx, t.owed[0], true, waiting)
	return err
}

func (t *Ticket) admit(ctx context.Context, bytes int64, whole bool, waiting func()) (_ int64, err error) {
	t.way.mu.Lock()
	err = t.way.refusal(t.work, t.flows[0])
	t.way.mu.Unlock()
	if err == nil && t.granted == 0 {
		t.granted, err = t.way.gate.admit(ctx, t.kinds[0], bytes, whole, waiting)
	}
	bytes = min(bytes, t.granted)
	// Without a limit, a site is not one bottleneck to be shared.
	if limited, _ := t.way.site.gate.tight(); limited && err == nil {
		bytes, err = t.way.site.gate.admit(ctx, t.kinds[1], bytes, whole, waiting)
	}
	t.granted -= bytes
	return bytes, err
}

// Moved counts bytes of files that have crossed.
func (t *Ticket) Moved(bytes int64) {
	for i, w := range t.ways() {
		w.gate.arrived(bytes)
		w.mu.Lock()
		paid := min(bytes, t.owed[i])
		w.moved, t.owed[i], t.flows[i].owed = w.moved+bytes, t.owed[i]-paid, t.flows[i].owed-paid
		w.meter.change(time.Now(), 0, bytes)
		if bytes > 0 && !w.halted() {
			w.failures = 0
		}
		w.mu.Unlock()
	}
}

// Leave ends the passage.
func (t *Ticket) Leave() {
	for i, w := range t.ways() {
		w.mu.Lock()
		f := t.flows[i]
		f.spans, f.owed, f.seen = f.spans-1, f.owed-t.owed[i], time.Now()
		w.meter.change(f.seen, -1, 0)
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
	at          time.Time
	bytes, busy float64
}

func (m *meter) change(now time.Time, spans int, bytes int64) {
	if m.spans > 0 {
		kept := math.Exp(-now.Sub(m.at).Seconds() / meterMemory.Seconds())
		m.bytes, m.busy = m.bytes*kept, m.busy*kept+(1-kept)*meterMemory.Seconds()
	} else if now.Sub(m.at) > meterLife {
		m.forget()
	}
	m.spans, m.at, m.bytes = m.spans+spans, now, m.bytes+float64(bytes)
}

func (m *meter) forget() { m.bytes, m.busy = 0, 0 }

func (m *meter) rate(now time.Time) float64 {
	if now.Sub(m.at) > meterLife || m.busy == 0 || m.bytes < meterBytes && m.busy < meterTime.Seconds() {
		return 0
	}
	return m.bytes / m.busy
}
