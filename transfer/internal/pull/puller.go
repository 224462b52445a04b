// Package pull fetches chunks from other sites, and verifies each chunk before it is used.
//
// The [Puller] has four operations. [Puller.Copy] writes files to a replica or a folder, [Puller.Read] streams ranges
// of one file, and [Puller.Challenge] and [Puller.ReadBack] test another site's copy. Each operation works out which
// chunks it wants, and feeds them to a pull in sections (section.go). A section also says where its chunks go, so the
// pull itself does not know which operation it serves.
//
// A pull (pull.go) has one source for each route to a holder (source.go). A source follows the holder's offers, and
// has one worker for each lane (worker.go). The pull asks package sched which span each worker should request
// (dispatch.go), and the worker verifies and writes the response (receive.go). At regular ticks the pull measures its
// sources, reports progress, and decides whether to give up (tick.go). It looks for routes through other sites when it
// has no direct route (router.go), or when a second route might be faster (trial.go).
//
// One goroutine, called the pull's goroutine, owns all the state of a pull and its sources. Other goroutines do the
// waiting and the I/O, and report back by posting closures for the pull's goroutine to run. Callers see the state
// through a [Tracker].
package pull

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/transfer/internal/lanes"
	"github.com/ferrymesh/ferry/transfer/internal/local"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/route"
	"github.com/ferrymesh/ferry/transfer/internal/serve"
)

// Options configure a Puller.
type Options struct {
	Host        *p2p.Host
	Site        local.Site
	Archive     local.Archive
	Names       local.Names
	Access      local.Access
	Files       *local.Files
	Catalog     *catalogdb.Catalog
	Copies      *replica.Store
	Content     content.Handler
	Links       *link.Table
	Routing     *routing.Map
	Lanes       *lanes.Pool
	Finder      *route.Finder
	TransferLog *transferlog.Log
	// ServeLane serves a lane from this site's own copies, for a pull that uses them as a source.
	ServeLane func(*p2p.Lane)
	// Availability receives the chunks of running copies, for other sites to fetch. If it is nil, a copy offers
	// nothing until its files are whole.
	Availability *serve.Availability
	Log          *slog.Logger
}

// A Puller runs all of a site's pulls. It is safe for concurrent use.
type Puller struct {
	options Options

	rates     siteRates
	fruitless fruitlessRoutes
	readSlots chan struct{} // has an element for each read that is fetching
	cache     chunkCache
}

// New returns a puller.
func New(o Options) *Puller {
	return &Puller{options: o, readSlots: make(chan struct{}, maxFetchingReads)}
}

// Close frees the puller's cache. Running pulls end when their contexts do.
func (pl *Puller) Close() { pl.cache.clear() }

// A Requester says whose a transfer is, and so what share of each link the transfer gets.
type Requester struct {
	// By is the member who asked for the transfer. If it is empty, this node asked.
	By peer.ID
	// Group is the group whose share of a link the transfer uses.
	Group    string
	Priority int
	// Job names the job that the transfer serves, if there is one, and Since is when that job was accepted.
	Job   string
	Since time.Time
}

// identify gives a transfer its ID. It returns the requester as it is sent to other sites, and as this site's own links
// see it.
func (r Requester) identify(self peer.ID) (protocol.Requester, link.Work) {
	var id uint64
	if r.Job == "" {
		id = rand.Uint64()
		r.Since = time.Now()
	} else {
		// Every pass of a job gets the same ID, so that the job keeps its place in queues.
		sum := chunk.Sum(fmt.Append(nil, self, r.Job, r.Since.UnixNano()))
		id = binary.BigEndian.Uint64(sum[:])
	}

	sent := protocol.Requester{ID: id, By: cmp.Or(r.By, self), Group: r.Group, Priority: int16(r.Priority), Job: r.Job}
	work := link.Work{ID: id, Group: r.Group, Priority: r.Priority, Since: r.Since, Own: true}
	return sent, work
}
