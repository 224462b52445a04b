package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/bell"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/lease"
	"github.com/ferrymesh/ferry/policy"
	"github.com/ferrymesh/ferry/transfer"
)

const (
	leaseProtocol = "/ferry/lease/1"
	// partsAsked is the most in one request for a lease.
	partsAsked = 32
	// Sites that get in each other's way try so many times, at random moments.
	dropAttempts = 4
)

// A leaseRequest asks a site to keep some parts or, with none, says that it need do so no longer.
type leaseRequest struct {
	Dataset catalog.Name   `cbor:"1,keyasint"`
	ID      lease.ID       `cbor:"2,keyasint"`
	Parts   []catalog.Part `cbor:"3,keyasint,omitempty"`
}

type leaseReply struct {
	// Kept has the chunks of each part that it has checked and will keep, unless there is a Refusal.
	Kept    []ranges.Set `cbor:"1,keyasint,omitempty"`
	Refusal string       `cbor:"2,keyasint,omitempty"`
}

func (n *Node) grantLease(from peer.ID, r leaseRequest) (reply leaseReply, _ error) {
	if asker, _ := n.ledger.Member(from); !asker.Holds() || !n.ledger.Self().Holds() || !n.catalog.Has(r.Dataset) {
		return leaseReply{Refusal: "leases are between sites that hold a dataset"}, nil
	} else if len(r.Parts) > partsAsked {
		return reply, wire.ErrMalformed
	} else if len(r.Parts) == 0 {
		return reply, n.leases.Absolve(r.Dataset, r.ID)
	}
	// It looks only once nothing here can delete what it sees.
	err := n.leases.Promise(r.Dataset, r.ID)
	for i := 0; i < len(r.Parts) && err == nil; i++ {
		var kept catalog.Part
		kept, err = n.transfer.Vouch(r.Dataset, r.Parts[i])
		reply.Kept = append(reply.Kept, kept.Chunks)
	}
	if err != nil {
		reply = leaseReply{Refusal: err.Error()}
	}
	return reply, nil
}

// A DropResult says what was deleted, and which sites promised to keep it.
type DropResult struct {
	Dataset catalog.Name `json:"dataset"`
	Files   int64        `json:"files"`
	Bytes   int64        `json:"bytes"`
	KeptAt  []string     `json:"kept_at"`
}

// Drop deletes what this site has of a dataset in its storage root, if other sites vouch for every file of that.
// What was published or adopted in place stays, and so does what has been set aside.
func (n *Node) Drop(ctx context.Context, name catalog.Name) (result DropResult, err error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if _, err = n.learn(ctx, name); err != nil {
		return result, err
	}
	for attempt := 1; ; attempt++ {
		d := &drop{Node: n, id: lease.ID(rand.Uint64()), result: DropResult{Dataset: name}}
		err = d.try(ctx)
		d.absolve(ctx)
		if err == nil || !d.contended || attempt == dropAttempts || !bell.Sleep(ctx, rand.N(time.Duration(attempt)*time.Second)) {
			return d.result, err
		}
	}
}

// A drop is one attempt.
type drop struct {
	*Node
	id        lease.ID
	result    DropResult
	asked     []peer.ID
	contended bool
}

func (d *drop) try(ctx context.Context) error {
	name := d.result.Dataset
	if err := d.reconciler.unwanted(name); err != nil {
		return err
	}
	endTurn, err := d.takeTurn(ctx, name, true)
	if err != nil {
		return err
	}
	defer endTurn()
	done, err := d.leases.Drop(name)
	if d.contended = errors.Is(err, lease.ErrBound); err != nil {
		return err
	}
	defer done()
	parts, err := d.transfer.Replica(name)
	if err != nil {
		return err
	} else if len(parts) == 0 {
		return fault.NotFound("none of it is in this site's storage root; ferry never deletes files that were published or adopted in place")
	}
	holdings, err := d.transfer.Locate(ctx, name, nil)
	if err != nil {
		return err
	}
	slices.SortFunc(holdings, func(a, b transfer.Holding) int { return cmp.Compare(b.Bytes, a.Bytes) })
	start, lacking, reasons := time.Now(), parts, ""
	for _, h := range holdings {
		if member, _ := d.ledger.Member(h.Member); len(lacking) == 0 || h.Member == d.host.ID() || !member.Holds() {
			continue
		} else if rest, err := d.lease(ctx, h.Member, lacking); err != nil {
			reasons += fmt.Sprintf(" (%s: %v)", member.Name, err)
		} else if !slices.EqualFunc(rest, lacking, func(a, b catalog.Part) bool { return slices.Equal(a.Chunks, b.Chunks) }) {
			lacking, d.result.KeptAt = rest, append(d.result.KeptAt, member.Name)
		}
	}
	if len(lacking) > 0 {
		return fmt.Errorf("no other site vouches for %s%s; first run `ferry replicate --to SITE --wait`, or wait for a holder to come back", d.describe(lacking), reasons)
	}
	freed, err := d.transfer.Discard(ctx, name, parts, func() error {
		if !lease.Fresh(start) {
			return errors.New("the other sites' promises ran out; run it again for the rest")
		}
		return nil
	})
	d.result.Files, d.result.Bytes = freed.Files, freed.Bytes
	d.options.Logger.Info("dropped", "dataset", name, "files", freed.Files, "kept_at", strings.Join(d.result.KeptAt, ","))
	return err
}

// lease returns what is left of some parts once a site has promised what it can.
func (d *drop) lease(ctx context.Context, site peer.ID, parts []catalog.Part) (rest []catalog.Part, _ error) {
	name := d.result.Dataset
	d.asked = append(d.asked, site)
	for some := range slices.Chunk(parts, partsAsked) {
		reply, err := d.ask(ctx, site, some)
		if err == nil && len(reply.Kept) != len(some) {
			err, d.contended = errors.New(cmp.Or(reply.Refusal, wire.ErrMalformed.Error())), true
		}
		if err != nil {
			return nil, err
		}
		for i, part := range some {
			if part.Chunks = part.Chunks.Subtract(reply.Kept[i]); len(part.Chunks) > 0 {
				rest = append(rest, part)
			}
		}
	}
	// Sizes and times do not show rot.
	answers, err := d.transfer.Challenge(ctx, transfer.Challenge{Dataset: name, Site: site, Chunks: defaultChunks, Claim: transfer.Claim{Group: d.groupFor(name)}})
	if i := slices.IndexFunc(answers, func(a transfer.Answer) bool { return !a.Right }); err == nil && i >= 0 {
		err = fmt.Errorf("its copy of %q is damaged", answers[i].Path)
	}
	return rest, err
}

func (d *drop) ask(ctx context.Context, site peer.ID, parts []catalog.Part) (leaseReply, error) {
	stream, _, err := d.openTo(ctx, site, leaseProtocol)
	if err != nil {
		return leaseReply{}, err
	}
	return p2p.Ask[leaseReply](stream, leaseRequest{d.result.Dataset, d.id, parts})
}

// absolve may fail, since promises also end by themselves.
func (d *drop) absolve(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	for _, site := range d.asked {
		_, _ = d.ask(ctx, site, nil)
	}
}

func (d *drop) describe(parts []catalog.Part) string {
	var files int64
	var example string
	for _, part := range parts {
		for item, err := range d.catalog.Within(d.result.Dataset, part) {
			if err == nil {
				files, example = files+1, cmp.Or(example, item.Path)
			}
		}
	}
	return fmt.Sprintf("%s, such as %q", units.Count(files, "file"), example)
}

// unwanted fails if something would bring a dataset back.
func (r *reconciler) unwanted(name catalog.Name) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if matching := policy.Matching(r.subscriptions, name); len(matching) > 0 {
		return fmt.Errorf("this site subscribes to %s; first run `ferry unsubscribe`", matching[0].Pattern)
	}
	if i := slices.IndexFunc(r.tasks[name], func(t *task) bool { return t.job != "" && !t.dropped }); i >= 0 {
		return fmt.Errorf("job %s is fetching it; first run `ferry job cancel`", r.tasks[name][i].job)
	}
	return nil
}
