package simnet

import (
	"time"

	"github.com/ferrymesh/ferry/internal/wake"
)

// A waiter lets one goroutine sleep in a Read or a Write, until a time that other goroutines may bring forward.
type waiter struct {
	clock *clock
	// turn is a lock that lets only one goroutine at a time use the waiter. It is a channel because virtual time stands
	// still while a goroutine waits for a mutex.
	turn     chan struct{}
	signal   wake.Signal
	alarm    alarm
	waiting  bool
	deadline time.Time // zero if there is none
}

func (w *waiter) init(c *clock) {
	w.clock = c
	w.turn = make(chan struct{}, 1)
	w.signal = wake.New()
	w.alarm.fire = w.signal.Notify
}

func (w *waiter) expired(now time.Time) bool { return !w.deadline.IsZero() && !now.Before(w.deadline) }

// sleep releases the network's lock, and takes it again at the earliest of three times: until, the deadline, and any
// time that is passed to wakeAt meanwhile. A zero time means never.
func (w *waiter) sleep(until time.Time) {
	w.waiting = true
	w.wakeAt(until)
	w.wakeAt(w.deadline)

	w.clock.mu.Unlock()
	<-w.signal
	w.clock.mu.Lock()

	w.waiting = false
	w.clock.cancel(&w.alarm)
}

// wakeAt makes the sleeping goroutine, if there is one, wake no later than the given time.
func (w *waiter) wakeAt(at time.Time) {
	if !w.waiting || at.IsZero() {
		return
	}
	if !at.After(time.Now()) {
		// An alarm would not do here. A virtual timer fires only when all goroutines are idle, and a goroutine that
		// waits for the sleeper behind a mutex does not count as idle.
		w.signal.Notify()
		return
	}
	if !w.alarm.isSet() || at.Before(w.alarm.at) {
		w.clock.set(&w.alarm, at)
	}
}
