package node

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/node/internal/risk"
)

// riskView is the [risk.Site] of a node.
type riskView struct{ n *Node }

func newRiskMonitor(n *Node) *risk.Monitor {
	view := riskView{n}
	return risk.NewMonitor(risk.MonitorOptions{
		Counter:  &risk.Counter{Self: n.ledger.Self().Subject, Site: view, Reports: n.placement, Catalog: n.catalog},
		Concerns: view.concerns, Reachable: view.reachable, Log: n.options.Logger,
	})
}

func (v riskView) HasHeld(name catalog.Name) bool { return v.n.copies.HasHeld(name) }

// Held returns a function that says which chunks of a part this site has, on disk and on tape. The function trusts the
// database if a few sampled files are on the disk. Otherwise it looks for every file.
func (v riskView) Held(name catalog.Name) func(catalogdb.Part) (disk, tape ranges.Set) {
	reader := v.n.copies.Reader(name)
	defer reader.Close()
	looksRight := reader.LooksRight()

	// Holdings that cannot be read count for nothing.
	return func(part catalogdb.Part) (disk, tape ranges.Set) {
		tape = v.n.archive.Taped(name, part.Page)
		if looksRight {
			disk, _ = v.n.copies.Held(name, part.Page)
			return disk, tape
		}

		reader := v.n.copies.Reader(name)
		defer reader.Close()
		there, _ := reader.Audit(part)
		return there.Chunks, tape
	}
}

func (v riskView) RootOwner(name catalog.Name) peer.ID {
	root := v.n.root
	owner := posix.OwnerOf(root.Disk, cmp.Or(v.n.copies.Folder(name), root.Path))
	if owner == root.Owner {
		return ""
	}
	id, _ := peer.Decode(owner) // A folder outside all roots has no owner.
	return id
}

func (v riskView) Sites() (sites []peer.ID) {
	for _, member := range v.n.ledger.Members() {
		if member.Holds() && member.CheckActive(time.Now()) == nil {
			sites = append(sites, member.Subject)
		}
	}
	return sites
}

func (v riskView) Announced(ctx context.Context, name catalog.Name, limit int) iter.Seq[peer.ID] {
	return v.n.dht.Holders(ctx, name, limit)
}

func (v riskView) Open(ctx context.Context, id peer.ID, proto protocol.ID) (*p2p.Stream, error) {
	return placementView(v).Open(ctx, id, proto)
}

// concerns reports whether the site has published a dataset, is meant to hold it, holds it, or has lost files of it.
func (v riskView) concerns(name catalog.Name) bool {
	n := v.n
	if slices.Contains(n.catalog.Authors(name), n.host.ID()) || len(n.placement.Assignments(name)) > 0 {
		return true
	}
	if n.reconciler.needs(name) || n.archive.Has(name) {
		return true
	}
	if !n.copies.HasHeld(name) {
		return false
	}
	// A database that cannot be read has its own alarm.
	holds, _ := kv.Any(n.copies.Holdings(name))
	lost, _ := kv.Any(n.copies.BadCopies(name))
	return holds || lost
}

func (v riskView) reachable(ctx context.Context, id peer.ID) bool {
	if v.n.host.Connected(id) {
		return true
	}

	ctx, cancel := context.WithTimeout(ctx, p2p.StallTimeout)
	defer cancel()
	_, err := v.n.routing.Find(ctx, id)
	return err == nil
}
