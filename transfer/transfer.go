// Package transfer moves verified bytes between members.
//
// A pull finds the sites that hold a dataset, watches what each offers, and asks them all for
// spans over lanes: directly, or through other sites where that is the only way or a better one.
// Every chunk is checked against the publisher's hash before it is used, so no
// holder needs to be trusted. While it runs, a pull offers what it has to others.
package transfer

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/transfer/internal/buffer"
)

// Mesh is what an Engine needs to know of the other members.
type Mesh interface {
	// Candidates tells found of members that may hold some of a dataset, and returns when it has
	// no more ideas, or has looked up as many as a limit that is not zero. Repeats do no harm.
	Candidates(ctx context.Context, name catalog.Name, limit int, found func(peer.ID))
	// ListKeepers returns the sites that are likely to keep a dataset's lists of files without holding its files.
	ListKeepers(name catalog.Name) []peer.ID
	// Member returns a present or past member, or a guest with no name.
	Member(id peer.ID) trust.Member
	// MayCharge reports whether a member's transfer of a dataset may use a group's share of a link.
	MayCharge(id peer.ID, group string, name catalog.Name) bool
	// Reopened is told that a halted link works again.
	Reopened()
}

// Options configure an Engine.
type Options struct {
	Host    *p2p.Host
	Mesh    Mesh
	Site    Site
	Archive Archive
	Catalog *catalogdb.Catalog
	Copies  *replica.Store
	// Root has the buffer of what this site relays.
	Root        posix.Root
	Content     content.Handler
	Links       *link.Table
	Routing     *routing.Map
	TransferLog *transferlog.Log
	// Shares is set if others can reach this node, and may so fetch from its pulls.
	Shares bool
	Log    *slog.Logger
}

// An Engine is one node's end of all transfers.
type Engine struct {
	host     *p2p.Host
	mesh     Mesh
	site     Site
	catalog  *catalogdb.Catalog
	copies   *replica.Store
	archive  Archive
	content  content.Handler
	links    *link.Table
	atlas    *routing.Map
	accounts *transferlog.Log
	shares   bool
	log      *slog.Logger

	ctx    context.Context
	stop   context.CancelFunc
	mu     sync.Mutex // orders the start of work with Close
	work   sync.WaitGroup
	inward link.Link // to this site itself

	board  *board
	lanes  *lanePool
	server *server
	buffer *buffer.Buffer
	tabs   tabs
	probes probes
	intake intake

	readings chan struct{} // a seat for each read that fetches
	memory   memory
}

// New returns an engine that serves the host's peers. The host must not be listening yet.
func New(o Options) *Engine {
	e := &Engine{
		host: o.Host, mesh: o.Mesh, site: o.Site, catalog: o.Catalog, content: o.Content, links: o.Links, atlas: o.Routing, accounts: o.TransferLog,
		copies: o.Copies, archive: o.Archive,
		shares: o.Shares, log: o.Log, inward: link.Unmanaged(), readings: make(chan struct{}, maxReadings),
		lanes: newLanePool(o.Host, o.Links), buffer: buffer.New(o.Root, o.Host.ID(), o.Content),
		tabs:   tabs{self: o.Host.ID(), log: o.TransferLog, running: map[tabKey]*tab{}},
		probes: probes{bells: map[peer.ID]wake.Signal{}},
		intake: intake{rates: map[*pull]float64{}, barren: map[routeKey]time.Time{}},
	}
	e.ctx, e.stop = context.WithCancel(context.Background())
	e.board, e.server = newBoard(e), newServer(e)
	o.Host.HandleLanes(e.server)
	o.Host.Handle(offersProtocol, e.serveOffers)
	o.Host.Handle(blobsProtocol, e.serveBlobs)
	o.Host.Handle(holdingProtocol, p2p.Answer(e.describeHolding))
	o.Host.Handle(tenderProtocol, p2p.Answer(e.answerTender))
	o.Host.Handle(recallProtocol, p2p.Answer(e.answerRecall))
	o.Host.Forward(e.mayForward, offersProtocol, blobsProtocol, holdingProtocol, recallProtocol)
	o.Host.OnConnect(e.probes.hurry)
	return e
}

// Close stops serving, and closes the lanes that were kept open. Pulls end with their contexts.
func (e *Engine) Close() {
	e.mu.Lock()
	e.stop()
	e.mu.Unlock()
	e.server.closeAll()
	e.work.Wait()
	e.lanes.close()
	e.tabs.closeAll()
	e.buffer.Close()
	e.memory.clear()
}

// enter counts work that Close must wait for, unless it is too late.
func (e *Engine) enter() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ctx.Err() == nil {
		e.work.Add(1)
	}
	return e.ctx.Err() == nil
}

func (e *Engine) background(task func()) {
	if e.enter() {
		go func() {
			defer e.work.Done()
			task()
		}()
	}
}

// Relink ends the lanes that were opened under settings that have since changed.
func (e *Engine) Relink() {
	e.lanes.resetAll()
	e.server.closeClear()
}

// Lanes returns how many the next pull from a member starts with.
func (e *Engine) Lanes(id peer.ID) int { return e.lanes.pace(id).Lanes }

// Buffered returns the bytes that are kept of what is being relayed.
func (e *Engine) Buffered() int64 { return e.buffer.Used() }

func (e *Engine) name(id peer.ID) string { return cmp.Or(e.mesh.Member(id).Name, id.String()) }

func (e *Engine) link(id peer.ID) link.Link {
	if id == e.host.ID() {
		return e.inward
	}
	return e.links.Link(id)
}

// A Requester says whose a transfer is, and so what share of a link it gets.
type Requester struct {
	// By is this node if it is empty.
	By       peer.ID
	Group    string
	Priority int
	// Job names the standing order that the transfer serves, if there is one, and Since is when that
	// was accepted.
	Job   string
	Since time.Time
}

func (e *Engine) own(c Requester) ownClaim {
	id := rand.Uint64()
	if c.Job == "" {
		c.Since = time.Now()
	} else { // so that it keeps its place in queues from one attempt to the next
		sum := chunk.Sum(fmt.Append(nil, e.host.ID(), c.Job, c.Since.UnixNano()))
		id = binary.BigEndian.Uint64(sum[:])
	}
	return ownClaim{
		claim{ID: id, By: cmp.Or(c.By, e.host.ID()), Group: c.Group, Priority: int16(c.Priority), Job: c.Job},
		link.Work{ID: id, Group: c.Group, Priority: c.Priority, Since: c.Since, Own: true},
	}
}

// Resolve completes the catalog's list of a dataset's files; see [catalogdb.Catalog.Resolve].
func (e *Engine) Resolve(ctx context.Context, name catalog.Name) error {
	search := e.newSearch(ctx, name)
	defer search.close()
	return e.catalog.Resolve(ctx, name, search.fetchBlobs)
}

// FetchLists stores the lists of some publications; see [catalogdb.Catalog.FetchLists].
func (e *Engine) FetchLists(ctx context.Context, name catalog.Name, ids []chunk.Hash) ([]chunk.Hash, error) {
	search := e.newSearch(ctx, name)
	defer search.close()
	return e.catalog.FetchLists(ctx, name, ids, search.fetchBlobs)
}

// At works out a version of a dataset; see [catalogdb.Catalog.At].
func (e *Engine) At(ctx context.Context, name catalog.Name, version catalog.Version) (catalogdb.Snapshot, error) {
	search := e.newSearch(ctx, name)
	defer search.close()
	return e.catalog.At(ctx, name, version, search.fetchBlobs)
}

// Published returns what one publication lists; see [catalogdb.Catalog.Published].
func (e *Engine) Published(ctx context.Context, name catalog.Name, id chunk.Hash) ([]catalogdb.Part, error) {
	search := e.newSearch(ctx, name)
	defer search.close()
	return e.catalog.Published(ctx, name, id, search.fetchBlobs)
}
