// Package lifetime ties a node's calls, goroutines and resources to the node's life, so that closing the node ends
// them all, in the right order.
package lifetime

import (
	"context"
	"errors"
	"slices"
	"sync"
)

// ErrStopped is the cause with which a Group's context ends when the group is closed.
var ErrStopped = errors.New("the node has stopped")

// A Group tracks the work of one node. It is safe for concurrent use, except for OnClose.
type Group struct {
	ctx    context.Context
	cancel context.CancelCauseFunc

	mu      sync.Mutex // keeps Enter from adding work while Close waits for it
	work    sync.WaitGroup
	closers []func() error
	close   func() error
}

// New returns a Group that runs until it is closed or cancelled.
func New() *Group {
	g := new(Group)
	g.ctx, g.cancel = context.WithCancelCause(context.Background())
	g.close = sync.OnceValue(g.shutDown)
	return g
}

// Context returns a context that ends with the group.
func (g *Group) Context() context.Context { return g.ctx }

// Enter begins a call. The returned context also ends with the group, and Close waits until leave has been called.
func (g *Group) Enter(ctx context.Context) (_ context.Context, leave func()) {
	ctx, cancel := context.WithCancelCause(ctx)

	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		cancel(context.Cause(g.ctx))
		return ctx, func() {}
	}

	g.work.Add(1)
	stop := context.AfterFunc(g.ctx, func() { cancel(context.Cause(g.ctx)) })
	return ctx, func() {
		stop()
		cancel(nil)
		g.work.Done()
	}
}

// Go runs a task in a new goroutine. The task must return when its context ends.
func (g *Group) Go(task func(context.Context)) {
	ctx, leave := g.Enter(context.Background())
	go func() {
		defer leave()
		task(ctx)
	}()
}

// OnClose adds a function for Close to call after all work has ended. Close calls the last one added first.
// Only the goroutine that sets the node up may call OnClose.
func (g *Group) OnClose(closer func() error) { g.closers = append(g.closers, closer) }

// Cancel ends all work with the given cause. It neither waits for the work nor releases any resource.
func (g *Group) Cancel(cause error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cancel(cause)
}

// Close ends all work, waits for it, and releases the resources. Later calls return the first call's result.
func (g *Group) Close() error { return g.close() }

func (g *Group) shutDown() (err error) {
	g.Cancel(ErrStopped)
	g.work.Wait()
	for _, closer := range slices.Backward(g.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
