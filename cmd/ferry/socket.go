package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/node"
)

// holdRoute is a route that the socket adds to the node's API. Each command keeps a request to this route open for as
// long as it uses the node, so that the node's process knows when it may exit.
const holdRoute = "/hold"

// A socket serves a node's API to commands, on the home's Unix socket. Even a node that was started for a single
// command has a socket, so that other commands can work in the meantime.
type socket struct {
	node   *node.Node
	server *http.Server
	home   string

	mu sync.Mutex
	// closing is set once no more commands may start to use the node.
	closing bool
	// users counts the open requests to holdRoute.
	users sync.WaitGroup
}

// openSocket starts serving a node's API. The socket owns the node from then on: the node is closed when the socket is
// closed, or if openSocket fails.
func openSocket(home string, n *node.Node) (*socket, error) {
	listener, err := listenForCommands(home)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the socket of %s: %w", home, err), n.Close())
	}

	s := &socket{node: n, home: home}
	mux := http.NewServeMux()
	mux.Handle("/", n.Handler())
	mux.HandleFunc(holdRoute, s.hold)
	s.server = &http.Server{Handler: mux, ReadHeaderTimeout: time.Minute}
	go func() { _ = s.server.Serve(listener) }() // Serve returns when the socket is closed.
	return s, nil
}

// hold answers holdRoute. It sends the status at once, and then keeps the request open until the command closes it. If
// the node has failed, it answers with that failure instead.
func (s *socket) hold(w http.ResponseWriter, r *http.Request) {
	if err := s.node.Failure(); err != nil {
		described, status := api.Describe(err)
		w.WriteHeader(status)
		_ = json.NewEncoder(w).Encode(api.Failure{Error: described}) // This fails only if the command has gone.
		return
	}
	if !s.addUser() {
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	defer s.users.Done()

	_ = http.NewResponseController(w).Flush()
	<-r.Context().Done()
}

// addUser counts one more command as using the node. It returns false, and counts nothing, if the socket is closing.
func (s *socket) addUser() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing {
		return false
	}
	s.users.Add(1)
	return true
}

// drain refuses new commands, and waits until the commands that are using the node have ended, or ctx has ended. It
// calls onSlow if that takes more than a second.
func (s *socket) drain(ctx context.Context, onSlow func()) {
	s.mu.Lock()
	s.closing = true
	s.mu.Unlock()

	drained := make(chan struct{})
	go func() {
		s.users.Wait()
		close(drained)
	}()

	slow := time.AfterFunc(time.Second, onSlow)
	defer slow.Stop()
	select {
	case <-drained:
	case <-ctx.Done():
	}
}

// close removes the socket, and closes the node.
func (s *socket) close() error {
	// Remove the socket while the node still has the home locked. Afterwards, the socket might belong to the next node.
	removeSocket(s.home)
	return errors.Join(s.server.Close(), s.node.Close())
}
