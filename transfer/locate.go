package transfer

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/atlas"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
)

// spotChecks is how many files a holder looks for on its disk before it vouches for the rest.
const spotChecks = 64

// A Holding is one member's own account of what it has of a dataset.
type Holding struct {
	Member       peer.ID
	Files, Bytes int64
	// Complete is set if that is all of the version that this node knows.
	Complete bool
}

// Locate asks the likely holders, this site included, what they have of a dataset, or of one file
// in it if path is not empty. It leaves out those that have nothing.
func (e *Engine) Locate(ctx context.Context, name catalog.Name, path string) ([]Holding, error) {
	dataset, err := e.catalog.Dataset(name)
	if err != nil {
		return nil, err
	}
	search := e.newSearch(ctx, name)
	defer search.close()
	search.limit = 0
	var file manifest.Item
	if path != "" {
		if file, err = search.lookUp(ctx, path); err != nil {
			return nil, err
		}
	}
	var mu sync.Mutex
	var holdings []Holding
	note := func(id peer.ID, reply holdingReply) {
		h := Holding{id, reply.Files, reply.Bytes, reply.Complete && reply.Version == dataset.Version}
		if path != "" {
			if h = (Holding{Member: id}); reply.Hash == file.Hash {
				h = Holding{id, 1, file.Size, true}
			}
		}
		mu.Lock()
		defer mu.Unlock()
		if (h.Files > 0 || h.Complete) && !slices.ContainsFunc(holdings, func(other Holding) bool { return other.Member == id }) {
			holdings = append(holdings, h)
		}
	}
	request := holdingRequest{name, path}
	var asking sync.WaitGroup
	search.everyHolder(ctx, func(route p2p.Route) {
		asking.Go(func() {
			if reply, err := p2p.Call[holdingReply](ctx, e.host, route, holdingProtocol, request); err == nil {
				note(route.End(), reply)
			}
		})
	})
	own, err := e.describeHolding(e.host.ID(), request)
	note(e.host.ID(), own)
	asking.Wait()
	if err == nil {
		err = ctx.Err()
	}
	return holdings, err
}

// everyHolder asks the DHT, and meanwhile surveys the mesh for those whom firewalls hide from it. Once
// the survey has been all round, dials that get no answer are not waited for.
func (s *search) everyHolder(ctx context.Context, found func(p2p.Route)) {
	ctx, enough := context.WithCancel(ctx)
	defer enough()
	s.mu.Lock()
	s.surveyed = time.Now()
	s.mu.Unlock()
	var surveying sync.WaitGroup
	surveying.Go(func() {
		asked := 0
		for finding := range s.engine.atlas.Survey(ctx, string(s.name), atlas.Everyone) {
			if asked++; finding.Holds {
				found(finding.Route)
			}
		}
		if asked > 0 && asked < atlas.Everyone {
			time.AfterFunc(s.engine.atlas.Patience(), enough)
		}
	})
	for route := range s.all(ctx, 64) {
		found(route)
	}
	surveying.Wait()
}

func (e *Engine) describeHolding(_ peer.ID, request holdingRequest) (reply holdingReply, err error) {
	name := request.Dataset
	if !e.catalog.Has(name) {
		return reply, nil
	}
	browser := e.shelf.browse(name)
	defer browser.Close()
	if request.Path != "" {
		if manifest.CheckPath(request.Path) != nil {
			return reply, nil
		}
		held, found, err := e.catalog.Copy(name, request.Path)
		if found && browser.has(held.Item) {
			reply.Hash = held.Hash
		}
		return reply, err
	}
	dataset, err := e.catalog.Dataset(name)
	if err != nil {
		return reply, err
	}
	share, complete, err := e.catalog.Share(name)
	if err == nil && !browser.looksRight() {
		share, err = browser.count()
		complete = false
	}
	return holdingReply{dataset.Version, share.Files, share.Bytes, complete, chunk.Hash{}}, err
}

// looksRight looks for a few files of each of the first pages: enough to notice a folder that has
// been moved or unmounted.
func (b *browser) looksRight() bool {
	left := spotChecks
	for part, err := range b.catalog.Parts(b.name) {
		if err != nil || left <= 0 {
			return err == nil
		}
		held, err := b.catalog.Held(b.name, part.Page)
		if err != nil {
			return false
		}
		if len(held) == 0 {
			continue
		}
		page, err := b.catalog.Page(b.name, part.Page)
		if err != nil {
			return false
		}
		stop := left / 2
		for item := range page.Within(held.Intersect(part.Chunks)) {
			if !b.has(item) {
				return false
			}
			if left--; left <= stop {
				break
			}
		}
	}
	return true
}

// count looks for every file.
func (b *browser) count() (share manifest.Totals, err error) {
	for part, err := range b.catalog.Parts(b.name) {
		if err != nil {
			return share, err
		}
		held, err := b.catalog.Held(b.name, part.Page)
		if err != nil {
			return share, err
		}
		_, totals, err := b.audit(part.Page, held.Intersect(part.Chunks))
		if err != nil {
			return share, err
		}
		share.Add(totals)
	}
	return share, nil
}
