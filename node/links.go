package node

import (
	"cmp"
	"context"
	"maps"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/link"
)

// DefaultLink stands, in place of a site, for every link that has no setting of its own.
const DefaultLink = "*"

// A LinkState says what work one direction of a link takes.
type LinkState string

// The states of a link.
const (
	LinkActive LinkState = "active"
	// LinkDrain finishes the work that was accepted before it began, and takes nothing new.
	LinkDrain LinkState = "drain"
	// LinkInactive starts nothing, and work queues for it.
	LinkInactive LinkState = "inactive"
	// LinkStopped neither starts nor queues anything.
	LinkStopped LinkState = "stopped"
	// LinkHalted follows repeated failures, and ends when a probe succeeds.
	LinkHalted LinkState = "halted"
)

// A Link is this site's side of its link to another member.
type Link struct {
	Site string `json:"site"`
	// State is that of In, unless only Out is not active.
	State LinkState `json:"state"`
	// Clear is this side's wish. Lanes drop encryption only if the other side has it too.
	Clear bool `json:"clear"`
	// Lanes is how many a pull starts with, and Fixed is set if it keeps to that.
	Lanes int  `json:"lanes"`
	Fixed bool `json:"fixed"`
	// The bytes of files that have crossed the link since the node started.
	Sent     int64 `json:"sent_bytes"`
	Received int64 `json:"received_bytes"`
	// In leads to this site, and Out away from it.
	In  Direction `json:"in"`
	Out Direction `json:"out"`
}

// A Direction is one of a link's two. Its settings are as in [LinkOptions].
type Direction struct {
	State       LinkState      `json:"state"`
	Limit       float64        `json:"limit"`
	Cost        float64        `json:"cost"`
	Lanes       int            `json:"lanes"`
	Concurrency int            `json:"concurrency"`
	TCPBuffer   int            `json:"tcp_buffer"`
	Shares      map[string]int `json:"shares"`
	// Rate is the bytes a second when it was last busy, if that is known, and Transfers are using it now.
	Rate      float64 `json:"rate"`
	Transfers int     `json:"transfers"`
	// Alarm says why it is halted.
	Alarm string `json:"alarm,omitempty"`
}

// LinkOptions change a link. What is nil stays as it is, and a number that is zero is no limit, or one
// found by trial.
type LinkOptions struct {
	// Site is the member at the other end, or [DefaultLink].
	Site string `json:"site"`
	// If just one of In and Out is set, the other direction stays as it is.
	In  bool `json:"in,omitempty"`
	Out bool `json:"out,omitempty"`
	// Reset first returns to the default.
	Reset bool       `json:"reset,omitempty"`
	Clear *bool      `json:"clear,omitempty"`
	State *LinkState `json:"state,omitempty"`
	// Limit is in bytes a second, and Cost in seconds that are added to each quote.
	Limit *float64 `json:"limit,omitempty"`
	Cost  *float64 `json:"cost,omitempty"`
	// Lanes is for each transfer, and Concurrency counts transfers.
	Lanes       *int `json:"lanes,omitempty"`
	Concurrency *int `json:"concurrency,omitempty"`
	TCPBuffer   *int `json:"tcp_buffer,omitempty"`
	// Shares sets the weights of groups, and removes those that are zero. "*" is for each other group,
	// which otherwise gets the least weight.
	Shares map[string]int `json:"shares,omitempty"`
}

// Links lists the default if it is set, and the links to all other sites and to the guests that have
// settings or traffic.
func (n *Node) Links() []Link {
	var all []Link
	if _, set := n.links.Config(link.Default); set {
		all = append(all, n.describeLink(link.Default))
	}
	for _, member := range n.ledger.Members() {
		if member.Subject == n.host.ID() || member.CheckActive(time.Now()) != nil {
			continue
		}
		_, set := n.links.Config(member.Subject)
		if l := n.describeLink(member.Subject); member.Holds() || set || l.Sent+l.Received > 0 {
			all = append(all, l)
		}
	}
	return all
}

func (n *Node) describeLink(id peer.ID) Link {
	ways := n.links.Link(id)
	l := Link{
		Site: cmp.Or(n.ledger.Name(id), DefaultLink), Clear: n.links.Clear(id), Lanes: n.transfer.Lanes(id),
		Sent: ways.Out.Load().Moved, Received: ways.In.Load().Moved, In: describeWay(ways.In), Out: describeWay(ways.Out),
	}
	l.State, l.Fixed = l.In.State, l.In.Lanes > 0
	if l.State == LinkActive {
		l.State = l.Out.State
	}
	return l
}

func describeWay(way *link.Direction) Direction {
	r, load := way.Rules(), way.Load()
	d := Direction{LinkState(r.State), r.Limit, r.Cost.Seconds(), r.Lanes, r.Concurrency, r.TCPBuffer, map[string]int{}, load.Rate, load.Transfers, ""}
	maps.Copy(d.Shares, r.Shares)
	if err := way.Alarm(); err != nil {
		d.Alarm = err.Error()
	}
	return d
}

// SetLink changes this site's side of a link, durably and with no restart.
func (n *Node) SetLink(ctx context.Context, o LinkOptions) (Link, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	change := link.Settings{State: (*link.State)(o.State), Limit: o.Limit, Lanes: o.Lanes, Concurrency: o.Concurrency, TCPBuffer: o.TCPBuffer, Shares: o.Shares}
	if o.Cost != nil {
		change.Cost = new(time.Duration(min(max(*o.Cost, -1), 2*link.MaxCost.Seconds()) * float64(time.Second)))
	}
	if err := change.Check(); err != nil {
		return Link{}, err
	}
	id := link.Default
	if o.Site != DefaultLink {
		member, err := n.find(ctx, o.Site)
		if err != nil {
			return Link{}, err
		}
		id = member.Subject
		if id == n.host.ID() {
			return Link{}, errkind.Invalid("%s is this site; name the one at the other end", member.Name)
		}
	}
	if err := n.links.Configure(id, func(c link.Config) link.Config { return o.apply(c, change) }); err != nil {
		return Link{}, err
	}
	if o.State != nil && (o.In || !o.Out) {
		n.links.Link(id).In.Reopen()
	}
	n.transfer.Relink()
	n.reconciler.hurry()
	return n.describeLink(id), nil
}

func (o LinkOptions) apply(c link.Config, change link.Settings) link.Config {
	for settings, chosen := range map[*link.Settings]bool{&c.In: o.In || !o.Out, &c.Out: o.Out || !o.In} {
		if chosen && o.Reset {
			*settings = link.Settings{}
		}
		if chosen {
			*settings = settings.Amend(change, time.Now())
		}
	}
	if o.Clear != nil || o.Reset && o.In == o.Out {
		c.Clear = o.Clear
	}
	return c
}
