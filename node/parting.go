package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/bell"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/policy"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/lease"
)

// Sites that get in each other's way try so many times, at random moments.
const partingAttempts = 4

// A parting is this site's letting go of some files of a dataset. Every deletion but an owner's is one: dropping,
// evicting, cleaning and retiring differ only in what goes, and in what must hold first.
type parting struct {
	name catalog.Name
	// parts returns the files. It is called once no promise can be made of them.
	parts func() ([]catalogdb.Part, error)
	// awaited picks the rules that must hold even if they do not count this site's disk.
	awaited func(policy.Rule) bool
	// ownTape says what it means that this site's archive has a file.
	ownTape tapeWorth
	// whole lets nothing go unless all can.
	whole  bool
	remove func(parts []catalogdb.Part, allowed func() error) (manifest.Totals, error)
}

type tapeWorth int

const (
	tapeIsNoCopy tapeWorth = iota
	tapeIsACopy
	tapeIsEnough // no rule is awaited
)

// parted is what one came to.
type parted struct {
	freed  manifest.Totals
	keptAt []string
	// left could not go, for a reason.
	left   manifest.Totals
	reason error
}

// A cell is files that have the same keepers.
type cell struct {
	catalogdb.Part
	keepers []policy.Keeper
}

// An attempt is one try at a parting.
type attempt struct {
	*Node
	parting
	parted
	id        lease.ID
	rules     []policy.Rule
	cells     []cell
	asked     []peer.ID
	refusals  string
	contended bool
}

// letGo is called in the dataset's turn. An error means that it could not find out, or failed to delete.
func (n *Node) letGo(ctx context.Context, p parting) (parted, error) {
	if err := n.lodging(""); err != nil {
		return parted{}, fmt.Errorf("this node %w, which alone deletes there", err)
	}
	var freed manifest.Totals
	for tries := 1; ; tries++ {
		a := &attempt{Node: n, parting: p, id: lease.ID(rand.Uint64()), rules: n.rules.For(p.name)}
		err := a.try(ctx)
		a.absolve(ctx)
		if freed.Add(a.freed); a.freed.Files > 0 {
			n.options.Logger.Info("let go of files", "dataset", p.name, "files", a.freed.Files, "kept_at", strings.Join(a.keptAt, ","))
		}
		if err == nil && a.reason == nil || !a.contended || tries == partingAttempts || !bell.Sleep(ctx, rand.N(time.Duration(tries)*time.Second)) {
			a.freed = freed
			return a.parted, err
		}
	}
}

func (a *attempt) try(ctx context.Context) error {
	vigil := a.db.Vigil()
	dataset, err := a.catalog.Dataset(a.name)
	if err != nil {
		return err
	}
	done, err := a.leases.Drop(a.name)
	if a.contended = errors.Is(err, lease.ErrBound) || errors.Is(err, lease.ErrBusy); err != nil {
		return err
	}
	defer done()
	parts, err := a.parts()
	if err = cmp.Or(err, vigil()); err != nil || len(parts) == 0 {
		return err
	}
	for _, part := range parts {
		a.cells = append(a.cells, cell{Part: part})
	}
	start := a.options.Machine.Clock()
	if a.ownTape != tapeIsNoCopy {
		taped, err := a.archive.Vouch(ctx, a.name, parts)
		if a.credit(a.ledger.Self(), parts, make([]ranges.Set, len(parts)), taped); err != nil {
			a.refusals += fmt.Sprintf(" (the archive here: %v)", err)
		}
	}
	a.gather(ctx, dataset)
	safe := a.judge()
	if len(safe) == 0 || a.whole && a.reason != nil {
		return context.Cause(ctx)
	}
	a.freed, err = a.remove(safe, func() error {
		if !a.leases.Fresh(start) {
			return errors.New("the other sites' promises ran out; run it again for the rest")
		}
		return cmp.Or(context.Cause(ctx), vigil())
	})
	return err
}

// gather asks the sites that the rules cover and then, for files that nobody keeps, whoever can be found.
func (a *attempt) gather(ctx context.Context, dataset catalog.Dataset) {
	if len(a.rules) > 0 && len(a.unsafe()) > 0 {
		for _, id := range a.custody.Holders(ctx, dataset, a.rules) {
			a.lease(ctx, id)
		}
	}
	lonely := func() bool {
		return slices.ContainsFunc(a.cells, func(c cell) bool { return len(c.keepers) == 0 && (a.whole || len(a.deletion(c).Awaited) == 0) })
	}
	if !lonely() {
		return
	}
	for id := range a.transfer.Holders(ctx, a.name) {
		if a.lease(ctx, id); !lonely() {
			return
		}
	}
}

func (a *attempt) deletion(c cell) policy.Deletion {
	d := policy.Deletion{Site: a.ledger.Self(), Rules: a.rules}
	if a.ownTape != tapeIsEnough || len(c.keepers) == 0 || c.keepers[0].Subject != a.host.ID() {
		d.Awaited = slices.DeleteFunc(slices.Clone(a.rules), func(rule policy.Rule) bool { return !a.awaited(rule) })
	}
	return d
}

// unsafe returns the files that cannot go yet, by page.
func (a *attempt) unsafe() []catalogdb.Part {
	return join(slices.DeleteFunc(slices.Clone(a.cells), func(c cell) bool { return a.deletion(c).Check(c.keepers) == nil }))
}

// join relies on the cells of a page being next to each other.
func join(cells []cell) (parts []catalogdb.Part) {
	for i, c := range cells {
		if i == 0 || c.Page != cells[i-1].Page {
			parts = append(parts, catalogdb.Part{Page: c.Page})
		}
		parts[len(parts)-1].Chunks = parts[len(parts)-1].Chunks.Union(c.Chunks)
	}
	return parts
}

// lease asks a site to keep what is not safe yet, unless it has been asked.
func (a *attempt) lease(ctx context.Context, id peer.ID) {
	site, _ := a.ledger.Member(id)
	if slices.Contains(a.asked, id) || id == a.host.ID() || !site.Holds() {
		return
	}
	for some := range slices.Chunk(a.unsafe(), partsAsked) {
		if !slices.Contains(a.asked, id) {
			a.asked = append(a.asked, id)
		}
		reply, err := a.askForLease(ctx, id, leaseRequest{a.name, a.id, some})
		if err == nil {
			err = a.heed(ctx, id, reply.Rules)
		}
		if a.contended = a.contended || reply.Busy; err != nil {
			a.refusals += fmt.Sprintf(" (%s: %v)", site.Name, err)
			return
		}
		a.credit(site, some, reply.Disk, reply.Tape)
	}
}

// heed adds the rules that another site holds to be in force, unless they have been removed.
func (a *attempt) heed(ctx context.Context, site peer.ID, theirs []policy.RuleID) error {
	for _, id := range theirs {
		if _, _, known := a.Node.rules.Get(id); !known && a.host.Connected(site) {
			_ = a.gossip.CatchUp(ctx, site, record.Members, record.Rules) // it is then still unknown
		}
		e, removed, known := a.Node.rules.Get(id)
		if !known {
			return fmt.Errorf("it knows of a rule, %.20s, that has not come here yet", id)
		} else if !removed && !slices.ContainsFunc(a.rules, func(rule policy.Rule) bool { return rule.ID == id }) {
			a.rules, a.contended = append(a.rules, e.Rule), true
		}
	}
	return nil
}

// credit splits the cells by what a site keeps of some parts.
func (a *attempt) credit(site trust.Member, parts []catalogdb.Part, disk, tape []ranges.Set) {
	var cells []cell
	for _, c := range a.cells {
		i := slices.IndexFunc(parts, func(part catalogdb.Part) bool { return part.Page == c.Page })
		for _, k := range []policy.Keeper{{Member: site, Disk: true, Tape: true}, {Member: site, Disk: true}, {Member: site, Tape: true}} {
			if i < 0 {
				break
			}
			kept := c.Chunks
			if k.Disk {
				kept = kept.Intersect(disk[i])
			}
			if k.Tape {
				kept = kept.Intersect(tape[i])
			}
			if len(kept) > 0 {
				cells = append(cells, cell{catalogdb.Part{Page: c.Page, Chunks: kept}, append(slices.Clip(c.keepers), k)})
				c.Chunks = c.Chunks.Subtract(kept)
			}
		}
		if len(c.Chunks) > 0 {
			cells = append(cells, c)
		}
	}
	a.cells = cells
}

// judge returns the files that may go, and notes who keeps them and why the others may not.
func (a *attempt) judge() []catalogdb.Part {
	var safe []cell
	var objection error
	var example string
	for _, c := range a.cells {
		err := a.deletion(c).Check(c.keepers)
		if err == nil {
			safe = append(safe, c)
			for _, k := range c.keepers {
				a.keptAt = append(a.keptAt, k.Name)
			}
			continue
		}
		for item, itemErr := range a.catalog.Within(a.name, c.Part) {
			if itemErr == nil {
				a.left.Add(item.Totals())
				example = cmp.Or(example, item.Path)
			}
		}
		objection = cmp.Or(objection, err)
	}
	if a.keptAt = slices.Compact(slices.Sorted(slices.Values(a.keptAt))); objection != nil {
		a.reason = fmt.Errorf("%s, such as %q, cannot go: %w%s", units.Count(a.left.Files, "file"), example, objection, a.refusals)
	}
	return join(safe)
}

// absolve may fail, since promises also end by themselves.
func (a *attempt) absolve(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), probeTimeout)
	defer cancel()
	defer context.AfterFunc(a.life, cancel)()
	var calls sync.WaitGroup
	for _, site := range a.asked {
		calls.Go(func() { _, _ = a.askForLease(ctx, site, leaseRequest{Dataset: a.name, ID: a.id}) })
	}
	calls.Wait()
}
