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

// holdRoute stays open for as long as a command uses the node.
const holdRoute = "/hold"

// A socket offers a node's API to commands. A node that runs for one command has one too, so that
// other commands work meanwhile.
type socket struct {
	node   *node.Node
	server *http.Server
	home   string

	mu      sync.Mutex
	closing bool
	holders sync.WaitGroup
}

// openSocket takes over a node, whose lock on the home shows that any old socket is dead.
func openSocket(home string, n *node.Node) (*socket, error) {
	s := &socket{node: n, home: home}
	listener, err := listenForCommands(home)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the socket of %s: %w", home, err), n.Close())
	}
	mux := http.NewServeMux()
	mux.Handle("/", n.Handler())
	mux.HandleFunc(holdRoute, s.hold)
	s.server = &http.Server{Handler: mux, ReadHeaderTimeout: time.Minute}
	go func() { _ = s.server.Serve(listener) }() // until close
	return s, nil
}

func (s *socket) hold(w http.ResponseWriter, r *http.Request) {
	if err := s.node.Failure(); err != nil {
		described, status := api.Describe(err)
		w.WriteHeader(status)
		_ = json.NewEncoder(w).Encode(api.Failure{Error: described}) // The command has gone.
		return
	}

	s.mu.Lock()
	closing := s.closing
	if !closing {
		s.holders.Add(1)
		defer s.holders.Done()
	}
	s.mu.Unlock()
	if closing {
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	_ = http.NewResponseController(w).Flush()
	<-r.Context().Done()
}

// drain admits no more commands, and waits for those that use the node, or for ctx.
func (s *socket) drain(ctx context.Context, slow func()) {
	s.mu.Lock()
	s.closing = true
	s.mu.Unlock()
	drained := make(chan struct{})
	go func() {
		s.holders.Wait()
		close(drained)
	}()
	defer time.AfterFunc(time.Second, slow).Stop()
	select {
	case <-drained:
	case <-ctx.Done():
	}
}

func (s *socket) close() error {
	removeSocket(s.home) // while the lock is still held, lest it be a successor's
	return errors.Join(s.server.Close(), s.node.Close())
}
