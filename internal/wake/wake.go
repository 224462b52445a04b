// Package wake helps background loops to wait: for a notification, for a time, or before a retry.
//
// A [Signal] carries no data. A loop that is woken reads the current state for itself, so notifications can be merged.
package wake

import (
	"context"
	"time"
)

// A Signal wakes one waiting goroutine. Notifications that arrive while nobody waits are merged into one, which the
// next wait receives.
type Signal chan struct{}

// New returns a signal with no notification pending.
func New() Signal { return make(Signal, 1) }

// Notify wakes the waiting goroutine, or the next goroutine to wait. It never blocks.
func (s Signal) Notify() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Wait blocks until a notification arrives, the timeout passes or ctx ends. It returns false if ctx has ended.
func (s Signal) Wait(ctx context.Context, timeout time.Duration) bool {
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	select {
	case <-s:
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Sleep blocks until d has passed or ctx ends. It returns false if ctx has ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	if d <= 0 {
		return ctx.Err() == nil
	}
	return Signal(nil).Wait(ctx, d)
}

// Backoff returns how long to wait after a number of consecutive failures. The wait is one second after the first
// failure, and doubles with each further failure, up to limit.
func Backoff(failures int, limit time.Duration) time.Duration {
	doublings := min(max(failures-1, 0), 30) // the cap prevents an overflow
	return min(limit, time.Second<<doublings)
}
