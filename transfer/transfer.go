// Package transfer moves verified bytes between members.
//
// A pull finds the sites that hold a dataset, watches what each offers, and asks them all for
// spans over lanes. Every chunk is checked against the publisher's hash before it is used, so no
// holder needs to be trusted. While it runs, a pull offers what it has to others.
package transfer

import (
	"context"
	"errors"
	"log/slog"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/cargo"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/store"
)

// Mesh is what an Engine needs to know of the other members.
type Mesh interface {
	// Candidates tells found of members that may hold some of a dataset, and returns when it has
	// no more ideas, or has looked up as many as a limit that is not zero. Repeats do no harm.
	Candidates(ctx context.Context, name catalog.Name, limit int, found func(peer.ID))
	// Name returns a member's name.
	Name(id peer.ID) string
	// Link returns this site's settings for its link to a member.
	Link(id peer.ID) Link
	// Changed is told that this site's holdings of a dataset have grown or shrunk.
	Changed(name catalog.Name, grown bool)
}

// A Link is one site's settings for its traffic with another.
type Link struct {
	// Clear drops encryption from lanes, if the other site has set it too.
	Clear bool `cbor:"1,keyasint,omitempty"`
	// Lanes fixes how many are used to pull; zero finds the number by trial.
	Lanes int `cbor:"2,keyasint,omitempty"`
}

// Options configure an Engine.
type Options struct {
	Host    *p2p.Host
	Mesh    Mesh
	Catalog *catalog.Catalog
	Root    store.Root
	Cargo   cargo.Handler
	// Shares is set if others can reach this node, and may so fetch from its pulls.
	Shares bool
	Log    *slog.Logger
}

// An Engine is one node's end of all transfers.
type Engine struct {
	host    *p2p.Host
	mesh    Mesh
	catalog *catalog.Catalog
	cargo   cargo.Handler
	shares  bool
	log     *slog.Logger

	shelf  *shelf
	board  *board
	lanes  *pool
	server *server
}

// New returns an engine that serves the host's peers. The host must not be listening yet.
func New(o Options) *Engine {
	e := &Engine{host: o.Host, mesh: o.Mesh, catalog: o.Catalog, cargo: o.Cargo, shares: o.Shares, log: o.Log}
	e.board = newBoard(o.Catalog)
	e.shelf = &shelf{o.Catalog, o.Root, func(lost catalog.Copy, name catalog.Name) {
		o.Log.Warn("a file has changed or gone, and no longer counts as a copy", "dataset", name, "path", lost.Path)
		e.board.touch(name, lost.Page)
		o.Mesh.Changed(name, false)
	}}
	e.lanes = newPool(o.Host, o.Mesh)
	e.server = newServer(e)
	o.Host.HandleLanes(e.server)
	o.Host.Handle(offersProtocol, e.board.serve)
	o.Host.Handle(blobsProtocol, e.serveBlobs)
	p2p.Answer(o.Host, holdingProtocol, e.describeHolding)
	return e
}

// Close closes the lanes that were kept open. Pulls end with their contexts.
func (e *Engine) Close() { e.lanes.close() }

// Relink ends the lanes to a member that were opened under settings that have since changed.
func (e *Engine) Relink(id peer.ID) {
	e.lanes.reset(id)
	if !e.mesh.Link(id).Clear {
		e.server.closeClear(id)
	}
}

// Traffic is the bytes of files that have crossed one link since the node started.
type Traffic struct {
	Sent, Received int64
	// Lanes is how many the next pull starts with.
	Lanes int
}

// Traffic returns the counts for the link to a member.
func (e *Engine) Traffic(id peer.ID) Traffic {
	link := e.lanes.link(id)
	return Traffic{link.sent.Load(), link.received.Load(), e.lanes.pace(id).Lanes}
}

// Resolve completes the catalog's list of a dataset's files; see [catalog.Catalog.Resolve].
func (e *Engine) Resolve(ctx context.Context, name catalog.Name) error {
	search := e.newSearch(ctx, name)
	defer search.close()
	return e.catalog.Resolve(ctx, name, search.fetchBlobs)
}

// splitIncomplete tells an error after which a dataset's known files can still be used from one
// after which they cannot.
func splitIncomplete(err error) (incomplete, fatal error) {
	if errors.As(err, new(*catalog.IncompleteError)) {
		return err, nil
	}
	return nil, err
}
