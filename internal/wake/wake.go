// Package wake wakes loops that look at the state for themselves.
package wake

import (
	"context"
	"time"
)

// A Signal wakes one waiter. Rings that come before it listens count as one.
type Signal chan struct{}

// New returns a silent bell.
func New() Signal { return make(Signal, 1) }

// Notify never waits.
func (b Signal) Notify() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// Wait returns true on a ring or after timeout, and false once ctx has ended.
func (b Signal) Wait(ctx context.Context, timeout time.Duration) bool {
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	select {
	case <-b:
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Sleep returns true after d, and false once ctx has ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	if d <= 0 {
		return ctx.Err() == nil
	}
	return Signal(nil).Wait(ctx, d)
}

// Backoff returns how long to wait after so many failures in a row: a second, doubling up to limit.
func Backoff(failures int, limit time.Duration) time.Duration {
	return min(limit, time.Second<<min(max(failures-1, 0), 30))
}
