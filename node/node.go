// Package node is a whole ferry site in one value, for the ferry command and for any other program
// to embed. A process may run many.
//
// [Init] founds a mesh and [Join] joins one; both prepare a home folder. [Open] runs the node that
// lives there. Its methods do what the commands of the same names do, and [Node.Handler] offers
// them over HTTP.
package node

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/dht"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/deletion"
	"github.com/ferrymesh/ferry/node/internal/description"
	"github.com/ferrymesh/ferry/node/internal/destruction"
	"github.com/ferrymesh/ferry/node/internal/events"
	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/hook"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/lists"
	"github.com/ferrymesh/ferry/node/internal/mend"
	"github.com/ferrymesh/ferry/node/internal/metrics"
	"github.com/ferrymesh/ferry/node/internal/placement"
	"github.com/ferrymesh/ferry/node/internal/quota"
	"github.com/ferrymesh/ferry/node/internal/recordsync"
	"github.com/ferrymesh/ferry/node/internal/risk"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
	"github.com/ferrymesh/ferry/node/internal/sharing"
	"github.com/ferrymesh/ferry/node/internal/tape"
	"github.com/ferrymesh/ferry/node/internal/voided"
	"github.com/ferrymesh/ferry/node/internal/witness"
	"github.com/ferrymesh/ferry/transfer"
)

// Kinds of error, for use with [errors.Is].
var (
	// ErrInvalid means that an argument is wrong as given.
	ErrInvalid = errkind.ErrInvalid
	// ErrNotFound means that nothing has the given name.
	ErrNotFound = errkind.ErrNotFound
	// ErrDenied means that this member lacks the right.
	ErrDenied = errkind.ErrDenied
	// ErrBusy means that another node is running on the home.
	ErrBusy = disk.ErrLocked
)

// NoPort is an address to listen on that makes a node that only dials out.
const NoPort = "none"

// Options say where and how a node runs.
type Options struct {
	// Home is the folder that holds the node's key, ferry.toml and database.
	Home string
	// Transient suits a node that runs for one command. It opens no port, learns only the records
	// that its calls need, and does no work that nobody is waiting for.
	Transient bool
	// Listen replaces the address in ferry.toml for this run.
	Listen string
	Web    WebOptions
	// Logger is silent if nil.
	Logger *slog.Logger
	// Machine is the real one if nil. Package simulation sets it.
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
	options    Options
	mesh       peer.ID
	root       posix.Root
	rootHealth rootHealth
	home       *home.Home
	config     atomic.Pointer[home.Config]

	db          *kv.DB
	catalog     *catalogdb.Catalog
	copies      *replica.Store
	ledger      *ledger.Ledger
	presence    *presence
	host        *p2p.Host
	gossip      *recordsync.Service
	dht         *dht.Table
	transfer    *transfer.Engine
	neighbours  *neighbours
	invites     *invites
	links       *link.Table
	routing     *routing.Map
	transferLog *transferlog.Log
	reconciler  *reconciler
	leases      *deletion.Leases
	deletion    *deletion.Service
	sharing     *sharing.Service
	rules       *rulestore.Store
	placement   *placement.Service
	quota       *quota.Manager
	archive     *tape.Archive
	risks       *risk.Monitor
	hooks       *hook.Runner
	retiree     *retiree
	lists       *lists.Spreader
	mender      *mend.Mender
	publishing  turns

	description *description.Describer
	// recount wakes the loop that hashes the files of recovered datasets.
	recount wake.Signal

	witnesses   *witness.Panel
	destruction *destruction.Service
	voided      *voided.Service

	web          web
	metrics      *metrics.Meter
	bus          events.Bus[Event]
	cartographer cartographer
	lately       lately
	// These wake the loops that scrub, send receipts, trim to the quotas, and look for alarms.
	rescrub, receipts, retrim, realarm wake.Signal

	life    context.Context
	end     context.CancelCauseFunc
	mu      sync.Mutex // orders the start of calls with Close
	work    sync.WaitGroup
	closers []func() error
	close   func() error
}

var errClosed = errors.New("the node has stopped")

// Open starts the node in a home that [Init] or [Join] has prepared. If the home's database is damaged or gone,
// Open starts a new one with all that can be saved, and [Node.Status] has an alarm that says what was.
func Open(options Options) (*Node, error) {
	n, err := openOnce(options)
	if home.IsDamage(err) {
		// The damage showed only while the node was loading, and the second try replaces the database.
		return openOnce(options)
	}
	return n, err
}

func openOnce(options Options) (*Node, error) {
	options, err := options.withDefaults()
	if err != nil {
		return nil, err
	}
	n := &Node{options: options, rescrub: wake.New(), receipts: wake.New(), retrim: wake.New(), realarm: wake.New()}
	n.recount = wake.New()
	n.metrics = metrics.New(n.readings)
	n.life, n.end = context.WithCancelCause(context.Background())
	n.close = sync.OnceValue(n.shutDown)
	signer, err := n.openState()
	if err == nil {
		err = n.openNetwork(signer)
	}
	if err == nil {
		n.background(n.deletion.Start())
		n.openDescription()
	}
	if err == nil && !options.Transient {
		err = n.settleIn()
	}
	if err != nil {
		if closeErr := n.Close(); home.IsDamage(closeErr) {
			return nil, closeErr
		}
		return nil, err
	}
	n.background(n.stopWithDatabase)
	n.background(n.reconciler.run)
	if n.archive.Exists() {
		n.background(n.archive.Read)
	}
	return n, nil
}

// background runs a task that ends with the node.
func (n *Node) background(task func(context.Context)) {
	ctx, leave := n.enter(context.Background())
	go func() {
		defer leave()
		task(ctx)
	}()
}

// enter begins a call. Its context ends with the node too, and Close waits for leave.
func (n *Node) enter(ctx context.Context) (_ context.Context, leave func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.life.Err() != nil {
		cancel(context.Cause(n.life))
		return ctx, func() {}
	}
	n.work.Add(1)
	stop := context.AfterFunc(n.life, func() { cancel(context.Cause(n.life)) })
	return ctx, func() {
		stop()
		cancel(nil)
		n.work.Done()
	}
}

// Close ends all calls and stops the node. Unfinished jobs go on when it is next opened.
func (n *Node) Close() error { return n.close() }

func (n *Node) shutDown() (err error) {
	n.mu.Lock()
	n.end(errClosed)
	n.mu.Unlock()
	n.work.Wait()
	for _, closer := range slices.Backward(n.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
