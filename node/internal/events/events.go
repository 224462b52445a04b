// Package events hands what happens to whoever is listening, and waits for nobody.
package events

import "sync"

// Backlog is how far a listener may fall behind before it is cut off.
const Backlog = 4096

// A Bus is safe for concurrent use. The zero value is ready.
type Bus[T any] struct {
	mu        sync.Mutex
	listeners map[chan T]bool
}

// Subscribe returns a channel that closes if its reader falls behind, or the hub is closed.
func (h *Bus[T]) Subscribe() (_ <-chan T, stop func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.listeners == nil {
		h.listeners = map[chan T]bool{}
	}
	listener := make(chan T, Backlog)
	h.listeners[listener] = true
	return listener, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.listeners, listener)
	}
}

// Publish makes an event, if anyone is listening.
func (h *Bus[T]) Publish(event func() T) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for listener := range h.listeners {
		select {
		case listener <- event():
		default:
			close(listener)
			delete(h.listeners, listener)
		}
	}
}

// Close cuts off all who are listening.
func (h *Bus[T]) Close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for listener := range h.listeners {
		close(listener)
	}
	clear(h.listeners)
}
