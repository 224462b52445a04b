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

// DefaultLink can be given in place of a site's name. It stands for every link that has no setting of its own.
const DefaultLink = "*"

// A LinkState says which work one direction of a link takes.
type LinkState string

// The states of a link.
const (
	LinkActive LinkState = "active"
	// LinkDrain finishes the work that was accepted before the link entered this state, and takes no new work.
	LinkDrain LinkState = "drain"
	// LinkInactive starts no work, but lets work queue for the link.
	LinkInactive LinkState = "inactive"
	// LinkStopped starts no work, and lets none queue.
	LinkStopped LinkState = "stopped"
	// LinkHalted is entered after repeated failures, and ends when a probe succeeds.
	LinkHalted LinkState = "halted"
)

// A Link is this site's side of its link to another member.
type Link struct {
	Site string `json:"site"`
	// State is the state of In. If In is active, it is the state of Out.
	State LinkState `json:"state"`
	// Clear is set if this side allows lanes without encryption. Lanes are clear only if both sides allow that.
	Clear bool `json:"clear"`
	// Lanes is the number of lanes with which a transfer starts. Fixed is set if the transfer keeps to that number.
	Lanes int  `json:"lanes"`
	Fixed bool `json:"fixed"`
	// Sent and Received count the bytes of files that have crossed the link since the node started.
	Sent     int64 `json:"sent_bytes"`
	Received int64 `json:"received_bytes"`
	// In leads to this site, and Out leads away from it.
	In  Direction `json:"in"`
	Out Direction `json:"out"`
}

// A Direction is one of the two directions of a link. [LinkOptions] explains its settings.
type Direction struct {
	State       LinkState      `json:"state"`
	Limit       float64        `json:"limit"`
	Cost        float64        `json:"cost"`
	Lanes       int            `json:"lanes"`
	Concurrency int            `json:"concurrency"`
	TCPBuffer   int            `json:"tcp_buffer"`
	Shares      map[string]int `json:"shares"`
	// Rate is the bytes a second that the direction carried when it was last busy, or zero if that is not known.
	Rate float64 `json:"rate"`
	// Transfers counts the transfers that are using the direction now.
	Transfers int `json:"transfers"`
	// Alarm says why the direction is halted.
	Alarm string `json:"alarm,omitempty"`
}

// LinkOptions change a link. A field that is nil leaves its setting as it is. A number that is zero means no limit, or
// that the site finds the best number by trial.
type LinkOptions struct {
	// Site names the member at the other end, or is [DefaultLink].
	Site string `json:"site"`
	// If only one of In and Out is set, the other direction stays as it is.
	In  bool `json:"in,omitempty"`
	Out bool `json:"out,omitempty"`
	// Reset returns the link to the default before the other fields are applied.
	Reset bool       `json:"reset,omitempty"`
	Clear *bool      `json:"clear,omitempty"`
	State *LinkState `json:"state,omitempty"`
	// Limit is in bytes a second. Cost is in seconds, and is added to each quote for a route over the link.
	Limit *float64 `json:"limit,omitempty"`
	Cost  *float64 `json:"cost,omitempty"`
	// Lanes is the number of lanes for each transfer, and Concurrency is the most transfers at once.
	Lanes       *int `json:"lanes,omitempty"`
	Concurrency *int `json:"concurrency,omitempty"`
	TCPBuffer   *int `json:"tcp_buffer,omitempty"`
	// Shares sets the weights of groups, and a weight of zero removes a group's weight. The key "*" gives the weight of
	// each group that is not named. Without that key, such a group gets the least weight.
	Shares map[string]int `json:"shares,omitempty"`
}

func (o LinkOptions) changesIn() bool  { return o.In || !o.Out }
func (o LinkOptions) changesOut() bool { return o.Out || !o.In }

func (o LinkOptions) settings() link.Settings {
	settings := link.Settings{
		State:       (*link.State)(o.State),
		Limit:       o.Limit,
		Lanes:       o.Lanes,
		Concurrency: o.Concurrency,
		TCPBuffer:   o.TCPBuffer,
		Shares:      o.Shares,
	}
	if o.Cost != nil {
		// A huge cost would overflow a Duration. These bounds prevent that, and leave a bad cost bad for Check to
		// refuse.
		seconds := min(max(*o.Cost, -1), 2*link.MaxCost.Seconds())
		settings.Cost = new(time.Duration(seconds * float64(time.Second)))
	}
	return settings
}

// applyTo returns a link's configuration with the options applied.
func (o LinkOptions) applyTo(config link.Config) link.Config {
	amend := func(settings link.Settings) link.Settings {
		if o.Reset {
			settings = link.Settings{}
		}
		return settings.Amend(o.settings(), time.Now())
	}

	if o.changesIn() {
		config.In = amend(config.In)
	}
	if o.changesOut() {
		config.Out = amend(config.Out)
	}
	// Clear applies to both directions, so only a reset of both removes it.
	if o.Clear != nil || o.Reset && o.changesIn() && o.changesOut() {
		config.Clear = o.Clear
	}
	return config
}

// Links lists the default link if it has settings, the links to all other sites, and the links to the guests that have
// settings or traffic.
func (n *Node) Links() []Link {
	var all []Link
	if _, hasSettings := n.links.Config(link.Default); hasSettings {
		all = append(all, n.describeLink(link.Default))
	}

	for _, member := range n.ledger.ActiveMembers() {
		if member.Subject == n.host.ID() {
			continue
		}
		_, hasSettings := n.links.Config(member.Subject)
		l := n.describeLink(member.Subject)
		if member.IsSite() || hasSettings || l.Sent+l.Received > 0 {
			all = append(all, l)
		}
	}
	return all
}

// SetLink changes this site's side of a link, durably and with no restart.
func (n *Node) SetLink(ctx context.Context, o LinkOptions) (Link, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	if err := o.settings().Check(); err != nil {
		return Link{}, err
	}

	id := link.Default
	if o.Site != DefaultLink {
		member, err := n.peers.Find(ctx, o.Site)
		if err != nil {
			return Link{}, err
		}
		if member.Subject == n.host.ID() {
			return Link{}, errkind.Invalid("%s is this site; name the one at the other end", member.Name)
		}
		id = member.Subject
	}

	if err := n.links.Configure(id, o.applyTo); err != nil {
		return Link{}, err
	}
	if o.State != nil && o.changesIn() { // Setting a state by hand ends a halt.
		n.links.Link(id).In.Reopen()
	}
	n.on.linkChanged.fire()
	return n.describeLink(id), nil
}

func (n *Node) describeLink(id peer.ID) Link {
	directions := n.links.Link(id)
	l := Link{
		Site:     cmp.Or(n.ledger.Name(id), DefaultLink),
		Clear:    n.links.Clear(id),
		Lanes:    n.transfer.Lanes(id),
		Sent:     directions.Out.Load().Moved,
		Received: directions.In.Load().Moved,
		In:       describeDirection(directions.In),
		Out:      describeDirection(directions.Out),
	}
	l.Fixed = l.In.Lanes > 0
	l.State = l.In.State
	if l.State == LinkActive {
		l.State = l.Out.State
	}
	return l
}

func describeDirection(direction *link.Direction) Direction {
	inForce := direction.Rules()
	load := direction.Load()
	d := Direction{
		State:       LinkState(inForce.State),
		Limit:       inForce.Limit,
		Cost:        inForce.Cost.Seconds(),
		Lanes:       inForce.Lanes,
		Concurrency: inForce.Concurrency,
		TCPBuffer:   inForce.TCPBuffer,
		Shares:      map[string]int{},
		Rate:        load.Rate,
		Transfers:   load.Transfers,
	}
	maps.Copy(d.Shares, inForce.Shares)
	if err := direction.Alarm(); err != nil {
		d.Alarm = err.Error()
	}
	return d
}
