package local

import (
	"context"
	"sync"
)

// Tasks tracks the goroutines that an engine must wait for when it closes. Unlike a bare [sync.WaitGroup], it refuses
// new work once closing has begun.
type Tasks struct {
	ctx    context.Context
	cancel context.CancelFunc

	mu      sync.Mutex // orders Add with Stop
	running sync.WaitGroup
}

// NewTasks returns an empty set of tasks.
func NewTasks() *Tasks {
	ctx, cancel := context.WithCancel(context.Background())
	return &Tasks{ctx: ctx, cancel: cancel}
}

// Context returns a context that Stop cancels.
func (t *Tasks) Context() context.Context { return t.ctx }

// Add counts the calling goroutine as a task until it calls Done. After Stop, Add counts nothing and returns false.
func (t *Tasks) Add() bool {
	t.mu.Lock()
	defer t.mu.Unlock()

	if t.ctx.Err() != nil {
		return false
	}
	t.running.Add(1)
	return true
}

// Done ends a task that Add has counted.
func (t *Tasks) Done() { t.running.Done() }

// Go runs a task in a new goroutine, unless Stop has been called.
func (t *Tasks) Go(task func(context.Context)) {
	if !t.Add() {
		return
	}
	go func() {
		defer t.Done()
		task(t.ctx)
	}()
}

// Stop cancels the tasks' context, and refuses new tasks.
func (t *Tasks) Stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.cancel()
}

// Wait returns when all tasks have ended.
func (t *Tasks) Wait() { t.running.Wait() }
