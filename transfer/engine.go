package transfer

import (
	"log/slog"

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
	"github.com/ferrymesh/ferry/transfer/internal/buffer"
	"github.com/ferrymesh/ferry/transfer/internal/lanes"
	"github.com/ferrymesh/ferry/transfer/internal/local"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/pull"
	"github.com/ferrymesh/ferry/transfer/internal/relay"
	"github.com/ferrymesh/ferry/transfer/internal/route"
	"github.com/ferrymesh/ferry/transfer/internal/serve"
)

// Options configure an Engine. All fields but Shares are required.
type Options struct {
	Host    *p2p.Host
	Mesh    Mesh
	Site    Site
	Archive Archive
	Catalog *catalogdb.Catalog
	Copies  *replica.Store
	// Root is the storage root, in which the engine keeps its buffer of relayed data.
	Root        posix.Root
	Content     content.Handler
	Links       *link.Table
	Routing     *routing.Map
	TransferLog *transferlog.Log
	// Shares makes running copies offer their chunks to other sites. Set it if other sites can dial this node.
	Shares bool
	Log    *slog.Logger
}

// An Engine is one node's end of all transfers. It is safe for concurrent use.
type Engine struct {
	catalog      *catalogdb.Catalog
	tasks        *local.Tasks
	lanes        *lanes.Pool
	buffer       *buffer.Buffer
	availability *serve.Availability
	finder       *route.Finder
	server       *serve.Server
	puller       *pull.Puller
}

// New returns an engine, and registers its handlers with the host. The host must not be listening yet.
func New(o Options) *Engine {
	self := o.Host.ID()
	names := local.Names{Self: self, Mesh: o.Mesh}
	access := local.Access{Self: self, Site: o.Site}
	files := &local.Files{Catalog: o.Catalog, Copies: o.Copies, Archive: o.Archive, Access: access}

	e := &Engine{
		catalog:      o.Catalog,
		tasks:        local.NewTasks(),
		buffer:       buffer.New(o.Root, self, o.Content),
		availability: serve.NewAvailability(),
	}
	e.lanes = lanes.NewPool(lanes.Options{
		Host:  o.Host,
		Links: o.Links,
		Mesh:  o.Mesh,
		Names: names,
		Tasks: e.tasks,
		Log:   o.Log,
	})
	e.finder = route.NewFinder(route.Options{
		Host:    o.Host,
		Mesh:    o.Mesh,
		Names:   names,
		Access:  access,
		Files:   files,
		Catalog: o.Catalog,
		Copies:  o.Copies,
		Routing: o.Routing,
		Lanes:   e.lanes,
		Log:     o.Log,
	})
	e.server = e.newServer(o, names, files)
	e.puller = e.newPuller(o, names, files)

	o.Host.HandleLanes(e.server)
	o.Host.Handle(protocol.Offers, e.server.ServeOffers)
	o.Host.Handle(protocol.Blobs, e.server.ServeBlobs)
	o.Host.Handle(protocol.Tender, p2p.Answer(e.server.AnswerTender))
	o.Host.Handle(protocol.Holding, p2p.Answer(files.AnswerHolding))
	o.Host.Handle(protocol.Recall, p2p.Answer(files.AnswerRecall))
	// A tender is not forwarded blindly, because each hop adds to the quote.
	o.Host.Forward(access.CheckForward, protocol.Offers, protocol.Blobs, protocol.Holding, protocol.Recall)
	o.Host.OnConnect(e.lanes.OnConnect)
	return e
}

func (e *Engine) newServer(o Options, names local.Names, files *local.Files) *serve.Server {
	hop := relay.New(relay.Options{
		Names:   names,
		Catalog: o.Catalog,
		Content: o.Content,
		Links:   o.Links,
		Lanes:   e.lanes,
		Buffer:  e.buffer,
		Blobs:   e.finder,
		Enabled: o.Routing.Relays,
	})
	return serve.New(serve.Options{
		Host:         o.Host,
		Mesh:         o.Mesh,
		Site:         o.Site,
		Names:        names,
		Access:       files.Access,
		Files:        files,
		Tasks:        e.tasks,
		Catalog:      o.Catalog,
		Copies:       o.Copies,
		Content:      o.Content,
		Links:        o.Links,
		Lanes:        e.lanes,
		Availability: e.availability,
		Relay:        hop,
		Tenderer:     e.finder,
		TransferLog:  o.TransferLog,
		Log:          o.Log,
	})
}

func (e *Engine) newPuller(o Options, names local.Names, files *local.Files) *pull.Puller {
	options := pull.Options{
		Host:        o.Host,
		Site:        o.Site,
		Archive:     o.Archive,
		Names:       names,
		Access:      files.Access,
		Files:       files,
		Catalog:     o.Catalog,
		Copies:      o.Copies,
		Content:     o.Content,
		Links:       o.Links,
		Routing:     o.Routing,
		Lanes:       e.lanes,
		Finder:      e.finder,
		TransferLog: o.TransferLog,
		ServeLane:   e.server.ServeLane,
		Log:         o.Log,
	}
	if o.Shares {
		options.Availability = e.availability
	}
	return pull.New(options)
}

// Close stops serving, and closes the idle lanes. It does not stop running pulls, which end when their contexts do.
func (e *Engine) Close() {
	e.tasks.Stop()
	e.server.CloseLanes()
	e.tasks.Wait()

	e.lanes.Close()
	e.server.EndLogEntries()
	e.buffer.Close()
	e.puller.Close()
}

// Relink must be called after the link settings have changed. It closes the idle lanes, and the unencrypted lanes that
// the settings no longer allow.
func (e *Engine) Relink() {
	e.lanes.CloseAllIdle()
	e.server.CloseForbiddenLanes()
}

// Touch must be called when this site has gained or lost files of some pages of a dataset. The engine then sends new
// offers to the sites that are pulling the dataset.
func (e *Engine) Touch(name catalog.Name, pages ...chunk.Hash) {
	e.availability.PagesChanged(name, pages...)
}

// Holds reports whether this site has, has had, or is fetching some of a dataset.
func (e *Engine) Holds(name catalog.Name) bool { return e.server.Holds(name) }

// Pulling reports whether a running copy of a dataset is offering its chunks to other sites.
func (e *Engine) Pulling(name catalog.Name) bool { return e.availability.Pulling(name) }

// Lanes returns how many lanes the next pull from a member starts with.
func (e *Engine) Lanes(id peer.ID) int { return e.lanes.InitialPace(id).Lanes }

// Buffered returns the bytes in the buffer of relayed data.
func (e *Engine) Buffered() int64 { return e.buffer.Used() }
