package node

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	pingProtocol = "/ferry/ping/1"
	// probeTimeout is how long a site may take to show that it is online.
	probeTimeout = 3 * time.Second
)

// A Site is a member of the mesh, in any role.
type Site struct {
	Name   string            `json:"name"`
	Role   Role              `json:"role"`
	Groups []string          `json:"groups"`
	Tags   map[string]string `json:"tags"`
	Online bool              `json:"online"`
	// ID is its key, which can stand for its name.
	ID        string    `json:"id"`
	Addresses []string  `json:"addresses"`
	Expires   time.Time `json:"expires,omitzero"`
}

func describeSite(m trust.Member) Site {
	site := Site{
		Name: m.Name, Role: Role(m.Role), Groups: append([]string{}, m.Groups...), Tags: map[string]string{},
		ID: m.Subject.String(), Addresses: hostPorts(m.Addresses),
	}
	maps.Copy(site.Tags, m.Tags)
	if m.Expires != 0 {
		site.Expires = time.Unix(m.Expires, 0).UTC()
	}
	return site
}

// Sites lists the present members by name, and asks each whether it is online.
func (n *Node) Sites(ctx context.Context) ([]Site, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if err := n.neighbours.refresh(ctx, record.Members); err != nil {
		return nil, err
	}
	members := n.ledger.Members()
	sites := make([]Site, 0, len(members))
	var probes errgroup.Group
	probes.SetLimit(64)
	for _, member := range members {
		if member.Standing(time.Now()) != nil {
			continue
		}
		sites = append(sites, describeSite(member))
		site := &sites[len(sites)-1]
		probes.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, probeTimeout)
			defer cancel()
			_, err := n.ping(ctx, member)
			site.Online = err == nil && (member.Subject != n.host.ID() || !n.options.Transient)
			return nil
		})
	}
	_ = probes.Wait()
	return sites, context.Cause(ctx)
}

// find returns the present member with a name or key.
func (n *Node) find(ctx context.Context, name string) (trust.Member, error) {
	member, err := n.findKnown(name)
	if err != nil {
		if err := n.neighbours.refresh(ctx, record.Members); err != nil {
			return member, err
		}
		return n.findKnown(name)
	}
	return member, nil
}

func (n *Node) findKnown(name string) (trust.Member, error) {
	var found []trust.Member
	var keys []string
	missing := fault.NotFound("no member is called %q; `ferry sites` lists them", name)
	for _, member := range n.ledger.Members() {
		if !strings.EqualFold(member.Name, name) && member.Subject.String() != name {
			continue
		}
		if member.Standing(time.Now()) != nil {
			missing = fault.NotFound("%s is no longer a member", member.Name)
			continue
		}
		found, keys = append(found, member), append(keys, member.Subject.String())
	}
	switch len(found) {
	case 0:
		return trust.Member{}, missing
	case 1:
		return found[0], nil
	default: // two admins gave out the name before either heard of the other
		return trust.Member{}, fmt.Errorf("several members are called %s; name one by its key: %s", name, strings.Join(keys, ", "))
	}
}

// A Pong is the answer to a ping.
type Pong struct {
	Site string        `json:"site"`
	RTT  time.Duration `json:"rtt_ns"`
	// Skew is how far the site's clock is ahead, and Warning says so if that is too far.
	Skew    time.Duration `json:"skew_ns"`
	Warning string        `json:"warning,omitempty"`
}

type clockReading struct {
	UnixNano int64 `cbor:"1,keyasint,omitempty"`
}

func answerPing(peer.ID, clockReading) (clockReading, error) {
	return clockReading{time.Now().UnixNano()}, nil
}

// Ping measures the round trip to a member.
func (n *Node) Ping(ctx context.Context, site string) (Pong, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	member, err := n.find(ctx, site)
	if err != nil {
		return Pong{}, err
	}
	pong, err := n.ping(ctx, member)
	if err != nil && n.options.Transient && n.neighbours.refresh(ctx, record.Members) == nil {
		return n.ping(ctx, member) // it may have moved since this node last ran
	}
	return pong, err
}

func (n *Node) ping(ctx context.Context, member trust.Member) (Pong, error) {
	pong := Pong{Site: member.Name}
	if member.Subject == n.host.ID() {
		return pong, nil
	}
	if err := n.host.Reach(ctx, member.Subject); err != nil {
		return pong, err
	}
	start := time.Now()
	theirs, err := p2p.Call[clockReading](ctx, n.host, member.Subject, pingProtocol, clockReading{})
	if err != nil {
		return pong, err
	}
	pong.RTT = time.Since(start)
	pong.Skew = time.Unix(0, theirs.UnixNano).Sub(start.Add(pong.RTT / 2))
	pong.Warning = skewWarning(member.Name, pong.Skew)
	return pong, nil
}

func skewWarning(name string, skew time.Duration) string {
	if words := p2p.DescribeSkew(skew); words != "" {
		return name + "'s " + words
	}
	return ""
}

// Revoke ends a membership for good, and closes its connections at every site that hears of it.
// What the member has published stays, and so do the members that it has invited.
func (n *Node) Revoke(ctx context.Context, site string) (Site, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if err := n.invites.authorised(); err != nil {
		return Site{}, err
	}
	// Those whom it invited stay only if this node knows of them.
	if err := n.neighbours.refresh(ctx, record.Members); err != nil {
		return Site{}, err
	}
	member, err := n.findKnown(site)
	if err != nil {
		return Site{}, err
	}
	if member.Subject == n.host.ID() {
		return Site{}, fault.Denied("an admin cannot revoke itself; ask another")
	}
	revocation := trust.Revocation{Subject: member.Subject, Authority: n.invites.authority(), Keep: n.ledger.SignedBy(member.Subject)}
	r, err := n.ledger.Sign(record.Revocation, record.Members, wire.Encode(revocation))
	if err != nil {
		return Site{}, err
	}
	n.neighbours.tell(ctx, r)
	return describeSite(member), nil
}
