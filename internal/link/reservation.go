package link

import (
	"context"
	"time"
)

// A Reservation is one span's place on a direction of a link. It lasts from [Direction.Reserve] to
// [Reservation.Release].
type Reservation struct {
	work Work
	// A span counts both on its link and on all the site's links together.
	link, site booking
	// granted is the bytes that the link's limiter has admitted, and the site's limiter has not yet.
	granted int64
	// hasLane is set once TakeLane has succeeded. It is guarded by the lock of the link's Direction.
	hasLane bool
}

// A booking is a reservation's entry in one Direction, whose lock guards it.
type booking struct {
	direction *Direction
	flow      *flow
	kind      kind
	remaining int64 // the span's bytes that have not moved yet
}

// Reserve queues a span of the given size, or returns a [Refusal]. The caller must call Release on the reservation.
func (d *Direction) Reserve(work Work, bytes int64) (*Reservation, error) {
	onLink, err := d.book(work, bytes)
	if err != nil {
		return nil, err
	}
	// The site as a whole is always active and has no limit on concurrency, so it never refuses.
	onSite, err := d.site.book(work, bytes)
	if err != nil {
		return nil, err
	}
	return &Reservation{work: work, link: onLink, site: onSite}, nil
}

// book gives a transfer a slot if it may have one, and adds a span to its flow.
func (d *Direction) book(work Work, bytes int64) (booking, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	f := d.flowFor(work, now)
	if err := d.check(work, f, now); err != nil {
		return booking{}, err
	}

	f.hasSlot = true
	f.spans++
	f.remaining += bytes
	d.meter.change(now, 1, 0)
	return booking{direction: d, flow: f, kind: d.kindOf(work), remaining: bytes}, nil
}

// TakeLane waits until the transfer is using fewer lanes than the direction allows, and then counts this span as using
// one. It calls waiting once every [KeepAliveInterval]. It returns a [Refusal] if the direction has closed since
// Reserve.
func (r *Reservation) TakeLane(ctx context.Context, waiting func()) error {
	nextPulse := time.Now().Add(KeepAliveInterval)
	for {
		laneFree, err := r.tryTakeLane()
		if err != nil || laneFree == nil {
			return err
		}

		select {
		case <-laneFree:
		case <-time.After(time.Until(nextPulse)):
			waiting()
			nextPulse = time.Now().Add(KeepAliveInterval)
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// tryTakeLane takes a lane and returns nil, or returns a channel that is closed when it is worth trying again.
func (r *Reservation) tryTakeLane() (laneFree <-chan struct{}, err error) {
	d := r.link.direction
	f := r.link.flow
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.checkState(r.work, f); err != nil {
		return nil, err
	}

	r.hasLane = d.rules.Lanes == 0 || f.moving < d.rules.Lanes
	if r.hasLane {
		f.moving++
		return nil, nil
	}
	if f.laneFree == nil {
		f.laneFree = make(chan struct{})
	}
	return f.laneFree, nil
}

// Admit waits until the sender may send some of the given bytes, and returns how many. If it has to wait, it first
// calls waiting. After a [KeepAliveInterval] it admits a few bytes anyway, so that the receiver does not think the lane
// is dead.
func (r *Reservation) Admit(ctx context.Context, bytes int64, waiting func()) (int64, error) {
	return r.admit(ctx, bytes, false, waiting)
}

// AdmitAll waits until the receiver may request all the span's bytes. If it has to wait, it calls waiting at once and
// then once every [KeepAliveInterval].
func (r *Reservation) AdmitAll(ctx context.Context, waiting func()) error {
	_, err := r.admit(ctx, r.link.remaining, true, waiting)
	return err
}

// admit takes bytes through the link's limiter, and then through the site's.
func (r *Reservation) admit(ctx context.Context, bytes int64, whole bool, waiting func()) (int64, error) {
	d := r.link.direction
	d.mu.Lock()
	err := d.checkState(r.work, r.link.flow)
	d.mu.Unlock()
	if err != nil {
		return 0, err
	}

	if r.granted == 0 {
		r.granted, err = d.limiter.admit(ctx, r.link.kind, bytes, whole, waiting)
		if err != nil {
			return 0, err
		}
	}
	bytes = min(bytes, r.granted)

	// Without an overall limit, a site's links are not one bottleneck that has to be shared.
	if limited, _ := d.site.limiter.constraints(); limited {
		bytes, err = d.site.limiter.admit(ctx, r.site.kind, bytes, whole, waiting)
		if err != nil {
			return 0, err
		}
	}
	r.granted -= bytes
	return bytes, nil
}

// Moved counts bytes of files that have crossed the link.
func (r *Reservation) Moved(bytes int64) {
	r.link.moved(bytes)
	r.site.moved(bytes)
}

func (b *booking) moved(bytes int64) {
	d := b.direction
	d.limiter.arrived(bytes)

	d.mu.Lock()
	defer d.mu.Unlock()
	booked := min(bytes, b.remaining)
	b.remaining -= booked
	b.flow.remaining -= booked
	d.moved += bytes
	d.meter.change(time.Now(), 0, bytes)
	if bytes > 0 && !d.halted() {
		d.failures = 0
	}
}

// Release ends the reservation, whether or not all the span's bytes have moved.
func (r *Reservation) Release() {
	r.releaseLane()
	r.link.end()
	r.site.end()
}

// releaseLane gives up the reservation's lane, if it has one, and wakes the transfer's spans that are waiting for a
// lane.
func (r *Reservation) releaseLane() {
	r.link.direction.mu.Lock()
	defer r.link.direction.mu.Unlock()
	if !r.hasLane {
		return
	}

	f := r.link.flow
	f.moving--
	if f.laneFree != nil {
		close(f.laneFree)
		f.laneFree = nil
	}
}

func (b *booking) end() {
	d := b.direction
	d.mu.Lock()
	defer d.mu.Unlock()

	now := time.Now()
	b.flow.spans--
	b.flow.remaining -= b.remaining
	b.flow.lastSeen = now
	d.meter.change(now, -1, 0)
}
