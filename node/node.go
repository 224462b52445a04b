// Package node is a whole ferry site in one value, for the ferry command and for any other program
// to embed. A process may run many.
//
// [Init] founds a mesh and [Join] joins one; both prepare a home folder. [Open] runs the node that
// lives there. Its methods do what the commands of the same names do, and [Node.Handler] offers
// them over HTTP.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/dht"
	"github.com/ferrymesh/ferry/gossip"
	"github.com/ferrymesh/ferry/internal/account"
	"github.com/ferrymesh/ferry/internal/atlas"
	"github.com/ferrymesh/ferry/internal/bell"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/store"
	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/lease"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/transfer"
)

// Kinds of error, for use with [errors.Is].
var (
	// ErrInvalid means that an argument is wrong as given.
	ErrInvalid = fault.ErrInvalid
	// ErrNotFound means that nothing has the given name.
	ErrNotFound = fault.ErrNotFound
	// ErrDenied means that this member lacks the right.
	ErrDenied = fault.ErrDenied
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
		return o, fault.Invalid("no home folder was given")
	}
	o.Home, err = filepath.Abs(o.Home)
	return o, err
}

// A Node is a running member of a mesh. Its methods are safe for concurrent use.
type Node struct {
	options Options
	mesh    peer.ID
	root    store.Root

	db         *kv.DB
	catalog    *catalog.Catalog
	ledger     *ledger.Ledger
	presence   *presence
	host       *p2p.Host
	gossip     *gossip.Service
	dht        *dht.Table
	transfer   *transfer.Engine
	neighbours *neighbours
	invites    *invites
	links      *link.Table
	atlas      *atlas.Atlas
	accounts   *account.Log
	reconciler *reconciler
	leases     *lease.Book
	publishing turns
	rescrub    bell.Bell

	life    context.Context
	end     context.CancelCauseFunc
	mu      sync.Mutex // orders the start of calls with Close
	work    sync.WaitGroup
	closers []func() error
	close   func() error
}

var errClosed = errors.New("the node has stopped")

// Open starts the node in a home that [Init] or [Join] has prepared.
func Open(options Options) (*Node, error) {
	options, err := options.withDefaults()
	if err != nil {
		return nil, err
	}
	n := &Node{options: options, rescrub: bell.New()}
	n.life, n.end = context.WithCancelCause(context.Background())
	n.close = sync.OnceValue(n.shutDown)
	signer, err := n.openState()
	if err == nil {
		err = n.openNetwork(signer)
	}
	if err == nil && !options.Transient {
		err = n.settleIn()
	}
	if err != nil {
		_ = n.Close()
		return nil, err
	}
	n.work.Go(func() { n.reconciler.run(n.life) })
	return n, nil
}

// openState loads all that is on disk.
func (n *Node) openState() (signer record.Signer, err error) {
	h, err := home.Open(n.options.Machine.Disk, n.options.Home)
	if err != nil {
		return signer, err
	}
	n.closers = append(n.closers, h.Close)
	config, err := h.Config()
	if err != nil {
		return signer, err
	}
	if config.Doubt != "" {
		n.options.Logger.Warn("ferry.toml: " + config.Doubt + "; save it as UTF-8")
	}
	membership, err := h.Membership()
	if err != nil {
		return signer, err
	}
	if signer.Key, err = h.Key(); err != nil {
		return signer, err
	}
	signer.Mesh, n.mesh = membership.Mesh, membership.Mesh
	n.root = store.Root{Disk: n.options.Machine.Disk, Path: config.Root, Mesh: n.mesh.String()}
	if n.presence, err = newPresence(n.options, config); err != nil {
		return signer, err
	}
	if n.db, err = h.Database(); err != nil {
		return signer, err
	}
	n.closers = append(n.closers, n.db.Close)
	n.catalog, n.leases = catalog.New(n.db), lease.New(n.db)
	if n.ledger, err = ledger.Open(n.db, n.catalog, signer, membership.Records, n.options.Logger); err != nil {
		return signer, fmt.Errorf("load the records in %s: %w", h.Path, err)
	}
	if n.links, err = link.Open(n.db, n.ledger.Self().Subject, n.ledger.Roster); err != nil {
		return signer, err
	}
	if n.accounts, err = account.Open(n.db, account.MaxEntries, n.options.Logger); err != nil {
		return signer, err
	}
	n.reconciler, err = newReconciler(n.db, n.catalog, n.options)
	return signer, err
}

// openNetwork wires the parts together. Nobody can dial the node yet.
func (n *Node) openNetwork(signer record.Signer) (err error) {
	log, resident := n.options.Logger, !n.options.Transient
	listener, err := n.presence.bind(resident)
	if err != nil {
		return err
	}
	if listener != nil {
		n.closers = append(n.closers, func() error { _ = listener.Close(); return nil })
	}
	site := resident && n.ledger.Self().Holds()
	n.host, err = p2p.New(p2p.Options{
		Key: signer.Key, Members: n.ledger, Network: n.options.Machine.Network,
		Addresses: n.presence.current, Directory: n.ledger.Addresses, Neighbourly: n.links.Neighbourly, Log: log,
	})
	if err != nil {
		return err
	}
	n.closers = append(n.closers, n.host.Close)
	n.dht, err = dht.New(dht.Options{Host: n.host, Mesh: n.mesh, Server: site && listener != nil, Store: n.db.Lend("dht"), Log: log})
	if err != nil {
		return err
	}
	n.closers = append(n.closers, func() error { n.dht.Close(); return nil })
	n.gossip, err = gossip.New(gossip.Options{Host: n.host, Mesh: n.mesh, Records: n.ledger.Log, Ledger: n.ledger, Follow: site, Log: log})
	if err != nil {
		return err
	}
	n.atlas = atlas.New(atlas.Options{
		Host: n.host, Links: n.links, Roster: n.ledger.Roster, Resident: resident,
		Holds: func(dataset string) bool { return n.transfer.Holds(catalog.Name(dataset)) },
	})
	n.transfer = transfer.New(transfer.Options{
		Host: n.host, Mesh: meshView{n}, Catalog: n.catalog, Root: n.root, Cargo: n.options.Machine.Cargo,
		Links: n.links, Atlas: n.atlas, Accounts: n.accounts, Shares: site && listener != nil, Log: log,
	})
	n.closers = append(n.closers, func() error { n.transfer.Close(); n.gossip.Close(); return nil })

	footholds, err := loadFootholds(n.db, n.host)
	n.neighbours = newNeighbours(n.host, n.ledger, n.gossip, footholds, n.options)
	n.neighbours.allowed = n.links.Neighbourly
	n.invites = newInvites(n.db, n.ledger, n.gossip, signer.Key)
	n.reconciler.engine, n.reconciler.groupFor = n.transfer, n.groupFor
	n.reconciler.received = func() int64 { return n.links.All().In.Load().Moved }
	n.ledger.OnRecords = n.onRecords
	n.host.HandleJoin(n.invites.redeem)
	n.host.HandleIntroductions(n.leadToInviter)
	n.host.HandleSealed(pingProtocol, p2p.Answer(answerPing))
	n.host.HandleSealed(jobsProtocol, n.serveJobs)
	n.host.HandleSealed(leaseProtocol, p2p.Answer(n.grantLease))
	return err
}

// settleIn starts what a node that stays does by itself.
func (n *Node) settleIn() error {
	if err := n.refreshCard(); err != nil {
		return err
	}
	n.host.OnConnect(func(peer.ID, bool) { n.reconciler.hurry() })
	if listener := n.presence.listener; listener != nil {
		if err := n.host.Listen(listener); err != nil {
			return err
		}
	}
	n.work.Go(func() { n.neighbours.keep(n.life, n.refreshCard) })
	n.work.Go(func() {
		if err := n.takeStock(); err != nil && n.life.Err() == nil {
			n.options.Logger.Error("cannot go through this site's datasets", "reason", err)
		}
	})
	if n.ledger.Self().Holds() {
		n.work.Go(n.scrub)
		n.work.Go(func() {
			if err := n.rebuild(n.life); err != nil && n.life.Err() == nil {
				n.options.Logger.Warn("cannot look through the storage root", "reason", err)
			}
		})
	}
	return n.reconciler.resume()
}

// takeStock goes through all that the site holds or wants, which may be too much to keep it from starting.
func (n *Node) takeStock() error {
	for name, err := range n.catalog.HeldNames() {
		if err = cmp.Or(err, n.life.Err()); err != nil {
			return err
		}
		n.announce(name)
	}
	return n.reconciler.markAll(n.life, "", false)
}

// onRecords wakes whatever new records concern.
func (n *Node) onRecords(records []record.Record) {
	noticed := map[string]bool{}
	for _, r := range records {
		switch r.Kind {
		case record.Publication:
			n.options.Logger.Debug("heard of a publication", "dataset", r.Subject, "id", r.ID, "own", r.Author == n.host.ID(), "age", time.Since(time.UnixMilli(r.Time)))
			if !noticed[r.Subject] {
				noticed[r.Subject] = true
				n.reconciler.notice(catalog.Name(r.Subject))
			}
		case record.Card:
			n.neighbours.learn(r.Author)
		case record.Revocation:
			n.host.Expel()
		case record.Certificate:
		}
	}
}

// enter begins a call. Its context ends with the node too, and Close waits for leave.
func (n *Node) enter(ctx context.Context) (_ context.Context, leave func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.life.Err() != nil {
		cancel(errClosed)
		return ctx, func() {}
	}
	n.work.Add(1)
	stop := context.AfterFunc(n.life, func() { cancel(errClosed) })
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
