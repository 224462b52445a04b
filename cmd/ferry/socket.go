package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/node"
)

const (
	// The socket has a folder of its own, so that it is private from the moment it exists.
	socketDir, socketName = "run", "ferry.sock"
	// maxSocketPath is the longest path that every system can bind.
	maxSocketPath = 100
	// holdRoute stays open for as long as a command uses the node.
	holdRoute = "/hold"
)

// withSocket calls use with a path to a home's socket that is short enough to be an address.
func withSocket(home string, use func(path string) error) error {
	path := filepath.Join(home, socketDir, socketName)
	if len(path) <= maxSocketPath {
		return use(path)
	}
	if runtime.GOOS != "linux" {
		return fmt.Errorf("the path %s is over the limit of %d bytes for a socket; choose a shorter --home", path, maxSocketPath)
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName))
}

// A socket offers a node's API to commands. A node that runs for one command has one too, so that
// other commands work meanwhile.
type socket struct {
	node   *node.Node
	server *http.Server
	path   string

	mu      sync.Mutex
	closing bool
	holders sync.WaitGroup
}

// openSocket takes over a node, whose lock on the home shows that any old socket is dead.
func openSocket(home string, n *node.Node) (*socket, error) {
	s := &socket{node: n, path: filepath.Join(home, socketDir, socketName)}
	listener, err := s.listen(home)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the socket %s: %w", s.path, err), n.Close())
	}
	mux := http.NewServeMux()
	mux.Handle("/", n.Handler())
	mux.HandleFunc(holdRoute, s.hold)
	s.server = &http.Server{Handler: mux, ReadHeaderTimeout: time.Minute}
	go func() { _ = s.server.Serve(listener) }() // until close
	return s, nil
}

func (s *socket) listen(home string) (listener *net.UnixListener, err error) {
	dir := filepath.Dir(s.path)
	if err := errors.Join(os.MkdirAll(dir, 0o700), os.Chmod(dir, 0o700)); err != nil {
		return nil, err
	}
	if err := os.Remove(s.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	err = withSocket(home, func(path string) (err error) {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
		return err
	})
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	if err := os.Chmod(s.path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func (s *socket) hold(w http.ResponseWriter, r *http.Request) {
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
	_ = os.Remove(s.path) // while the lock is still held, lest it be a successor's
	return errors.Join(s.server.Close(), s.node.Close())
}
