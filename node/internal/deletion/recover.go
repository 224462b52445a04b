package deletion

import (
	"context"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/wake"
)

// This file puts back the files that an interrupted deletion has left hidden.

// NeedsRecovery must be called when hidden files could not be put back, or a probe could not be removed. The service
// then keeps trying in the background.
func (s *Service) NeedsRecovery() { s.needsRecovery.Notify() }

// recoverNow puts back the files that an interrupted deletion has left hidden. If that fails, the loop from
// [Service.Start] keeps trying.
func (s *Service) recoverNow() {
	if s.Copies.Recover() != nil {
		s.NeedsRecovery()
	}
}

// Start puts back the files that a crash has left hidden. It must be called before other services could take those
// files for missing. It returns a loop, which retries failed recoveries until its context ends.
func (s *Service) Start() (run func(context.Context)) {
	s.recoverNow()

	return func(ctx context.Context) {
		for {
			select {
			case <-s.needsRecovery:
				s.recoverWithBackoff(ctx)
			case <-ctx.Done():
				return
			}
		}
	}
}

// recoverWithBackoff retries the recovery, with growing pauses, until it succeeds or ctx ends.
func (s *Service) recoverWithBackoff(ctx context.Context) {
	warn := sync.OnceFunc(func() {
		s.Log.Warn("cannot yet put back the files that an interrupted deletion has hidden")
	})

	for failures := 0; wake.Sleep(ctx, wake.Backoff(failures, time.Minute)); failures++ {
		if s.Copies.Recover() == nil {
			return
		}
		warn()
	}
}
