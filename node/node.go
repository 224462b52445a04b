// Package node is a whole ferry site in one value, for the ferry command and for any other program to embed. A process
// may run many nodes.
//
// Most programs need three functions. [Init] founds a mesh and [Join] joins one; both prepare a home folder. [Open]
// then runs the node that lives in that folder. The methods of [Node] do what the ferry commands of the same names do,
// and [Node.Handler] offers them over HTTP.
//
// This package is only a face. It declares the public types, and hands each call to one of the services in
// node/internal. To see how those fit together, read services.go, and then wakeups.go.
package node

import (
	"fmt"
	"log/slog"
	"net/http"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/lifetime"
	"github.com/ferrymesh/ferry/node/internal/metrics"
)

// Kinds of error, for use with [errors.Is].
var (
	// ErrInvalid means that an argument is wrong as given.
	ErrInvalid = errkind.ErrInvalid
	// ErrNotFound means that nothing has the given name.
	ErrNotFound = errkind.ErrNotFound
	// ErrDenied means that this member lacks the right to do what was asked.
	ErrDenied = errkind.ErrDenied
	// ErrBusy means that another node is running on the home.
	ErrBusy = disk.ErrLocked
)

// NoPort can be given as the address to listen on. It makes a node that only dials out.
const NoPort = "none"

// Options say where and how a node runs.
type Options struct {
	// Home is the folder that holds the node's key, ferry.toml and database.
	Home string
	// Transient suits a node that runs for one command. Such a node opens no port, fetches only the records that its
	// calls need, and does no work that no caller is waiting for.
	Transient bool
	// Listen replaces the address in ferry.toml for this run.
	Listen string
	Web    WebOptions
	// Logger receives the node's log. If it is nil, the node logs nothing.
	Logger *slog.Logger
	// Machine is the node's network, disk and clock. Leave it nil for the real ones; package simulation sets it.
	Machine *machine.Machine
}

func (o Options) withDefaults() (_ Options, err error) {
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	if o.Machine == nil {
		o.Machine = machine.Real()
	}
	if o.Home == "" {
		return o, errkind.Invalid("no home folder was given")
	}
	o.Home, err = filepath.Abs(o.Home)
	return o, err
}

// A Node is a running member of a mesh. Its methods are safe for concurrent use.
type Node struct {
	*services
	// settingsLock lets one call at a time change the site's settings or reload its configuration.
	settingsLock chan struct{}
	metrics      *metrics.Meter
}

// Open starts the node in a home that [Init] or [Join] has prepared. If the home's database is damaged or gone, Open
// starts a new database with all that can be saved, and [Node.Status] has an alarm that says what was saved.
func Open(options Options) (*Node, error) {
	n, err := openOnce(options)
	if home.IsDamage(err) {
		// The damage showed only while the node was loading. The second try replaces the database.
		return openOnce(options)
	}
	return n, err
}

func openOnce(options Options) (*Node, error) {
	options, err := options.withDefaults()
	if err != nil {
		return nil, err
	}
	n := &Node{
		services:     &services{options: options, life: lifetime.New()},
		settingsLock: make(chan struct{}, 1),
	}
	n.metrics = metrics.New(n.readings)

	err = n.build()
	if err == nil {
		err = n.start(func() http.Handler { return n.metrics.Count(n.webHandler()) })
	}
	if err != nil {
		if closeErr := n.Close(); home.IsDamage(closeErr) {
			return nil, closeErr
		}
		return nil, err
	}
	return n, nil
}

// Close ends all calls and stops the node. Unfinished jobs go on when the node is next opened.
func (n *Node) Close() error { return n.life.Close() }

// Failed returns a channel that is closed when the node's database has turned out to be damaged, or cannot be written
// to. The node then ends all of its work. Close it and call [Open] again, which replaces a damaged database.
func (n *Node) Failed() <-chan struct{} { return n.db.Stopped() }

// Failure returns why the node has failed, or nil. See [Node.Failed].
func (n *Node) Failure() error { return explainDatabaseFailure(n.db.Err()) }

func explainDatabaseFailure(err error) error {
	if home.IsDamage(err) {
		return fmt.Errorf("%w; ferry will set it aside and go on with a new one, so run `ferry status` to see what "+
			"could be saved, and then try again", err)
	}
	return err
}

func (n *Node) lockSettings() (unlock func()) {
	n.settingsLock <- struct{}{}
	return func() { <-n.settingsLock }
}
