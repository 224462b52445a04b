// Package events broadcasts a node's events to listeners in the same process, such as the API's event stream.
//
// Publishing on a [Bus] never blocks. A listener that reads too slowly is disconnected instead, so it can tell that it
// has missed events.
package events

import (
	"sync"
)

// Backlog is how many unread events a listener may have. One more event disconnects the listener.
const Backlog = 4096

// A Bus delivers each event to all its listeners. It is safe for concurrent use, and the zero value is ready to use.
type Bus[T any] struct {
	mu        sync.Mutex
	listeners map[chan T]bool
}

// Subscribe returns a channel of the events from now on, and a function that ends the subscription. The channel is
// closed if its reader falls too far behind, or if the bus is closed.
func (b *Bus[T]) Subscribe() (events <-chan T, stop func()) {
	b.mu.Lock()
	defer b.mu.Unlock()

	if b.listeners == nil {
		b.listeners = map[chan T]bool{}
	}
	listener := make(chan T, Backlog)
	b.listeners[listener] = true

	return listener, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.listeners, listener)
	}
}

// Publish sends an event to every listener. It calls makeEvent once for each listener, so an event costs nothing to
// build while nobody listens.
func (b *Bus[T]) Publish(makeEvent func() T) {
	b.mu.Lock()
	defer b.mu.Unlock()

	for listener := range b.listeners {
		select {
		case listener <- makeEvent():
		default:
			close(listener)
			delete(b.listeners, listener)
		}
	}
}

// Close disconnects all listeners, by closing their channels.
func (b *Bus[T]) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()

	for listener := range b.listeners {
		close(listener)
	}
	clear(b.listeners)
}
