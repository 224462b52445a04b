package lifetime

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
)

func TestCloseWaitsForWorkAndThenReleasesResourcesInReverse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var steps []string
		g := New()
		for _, resource := range []string{"database", "host"} {
			g.OnClose(func() error {
				steps = append(steps, resource)
				return nil
			})
		}
		g.Go(func(ctx context.Context) {
			<-ctx.Done()
			time.Sleep(time.Hour)
			steps = append(steps, "work")
		})

		check.OK(t, g.Close())
		check.Equal(t, steps, []string{"work", "host", "database"})
	})
}

func TestCloseCallsEveryCloserOnceAndKeepsTheirErrors(t *testing.T) {
	g := New()
	calls := 0
	for _, message := range []string{"first failure", "second failure"} {
		g.OnClose(func() error {
			calls++
			return errors.New(message)
		})
	}

	check.Fails(t, g.Close(), "first failure", "second failure")
	check.Fails(t, g.Close(), "first failure", "second failure")
	check.Equal(t, calls, 2)
}

func TestACallAfterCloseHasEndedAlready(t *testing.T) {
	g := New()
	check.OK(t, g.Close())

	ctx, leave := g.Enter(t.Context())
	defer leave()
	check.Equal(t, context.Cause(ctx), ErrStopped)
}

func TestCancelEndsCallsWithItsCauseAndReleasesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New()
		released := false
		g.OnClose(func() error {
			released = true
			return nil
		})
		ctx, leave := g.Enter(t.Context())
		defer leave()

		cause := errors.New("the database has failed")
		g.Cancel(cause)
		<-ctx.Done()
		check.Equal(t, context.Cause(ctx), cause)
		check.That(t, !released, "Cancel released a resource")
	})
}

func TestLeavingEndsOnlyThatCall(t *testing.T) {
	g := New()
	ctx, leave := g.Enter(t.Context())
	leave()

	check.Equal(t, ctx.Err(), context.Canceled)
	check.OK(t, g.Context().Err())
}
