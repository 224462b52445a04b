package node

import (
	"context"
	"io"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/p2p"
)

const (
	maxFootholds = 8
	stayProtocol = "/ferry/stay/1"
)

var footholdRows = kv.Table[[]peer.ID]("footholds")

// footholds are the sites with which a node has lately had connections. Behind a firewall they may be
// the only ones, so they are dialled first, and asked not to hang up.
type footholds struct {
	db   *kv.DB
	host *p2p.Host

	mu      sync.Mutex
	sites   []peer.ID
	staying map[peer.ID]bool
}

func loadFootholds(db *kv.DB, host *p2p.Host) (f *footholds, err error) {
	f = &footholds{db: db, host: host, staying: map[peer.ID]bool{}}
	f.sites, _, err = footholdRows.Get(db, "sites")
	host.Handle(stayProtocol, idle)
	return f, err
}

// idle holds a stream open, which keeps either end from closing its connection to make room.
func idle(stream *p2p.Stream) error {
	stream.Timeout = 0
	_, err := io.CopyN(io.Discard, stream, 1)
	return err
}

// first moves the footholds to the front.
func (f *footholds) first(sites []peer.ID) []peer.ID {
	f.mu.Lock()
	defer f.mu.Unlock()
	front := 0
	for i, id := range sites {
		if slices.Contains(f.sites, id) {
			sites[front], sites[i], front = id, sites[front], front+1
		}
	}
	return sites
}

// note takes the sites that are connected now, in place of any that are not if there is no room.
func (f *footholds) note(connected []peer.ID) {
	f.mu.Lock()
	before := slices.Clone(f.sites)
	gone := slices.DeleteFunc(slices.Clone(f.sites), func(old peer.ID) bool { return slices.Contains(connected, old) })
	for _, id := range connected {
		switch {
		case slices.Contains(f.sites, id):
		case len(f.sites) < maxFootholds:
			f.sites = append(f.sites, id)
		case len(gone) > 0:
			f.sites, gone = append(slices.DeleteFunc(f.sites, func(old peer.ID) bool { return old == gone[0] }), id), gone[1:]
		}
	}
	after := slices.Clone(f.sites)
	f.mu.Unlock()
	if !slices.Equal(before, after) { // they are only hints, so this may fail
		_ = f.db.Update(func(tx *kv.Tx) error { footholdRows.Put(tx, "sites", after); return nil })
	}
}

// stay asks a site to keep its connection, and returns when that has ended anyway.
func (f *footholds) stay(ctx context.Context, id peer.ID) {
	if stream, err := f.host.Open(ctx, id, stayProtocol); err == nil {
		_ = idle(stream)
		_ = stream.Close()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.staying, id)
}

// unasked returns those of the sites that have not been asked to stay, and counts them as asked.
func (f *footholds) unasked(sites []peer.ID) []peer.ID {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.DeleteFunc(sites, func(id peer.ID) bool {
		asked := f.staying[id]
		f.staying[id] = true
		return asked
	})
}
