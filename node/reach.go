package node

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	pingProtocol = "/ferry/ping/1"
	// probeTimeout is how long a site may take to show that it is online.
	probeTimeout = 3 * time.Second
)

// rollCall finds out which members are online: by a ping, or if that goes unanswered, by a survey.
func (n *Node) rollCall(ctx context.Context, members []peer.ID) map[peer.ID]bool {
	ctx, done := context.WithCancel(ctx)
	defer done()
	var mu sync.Mutex
	online := map[peer.ID]bool{n.host.ID(): !n.options.Transient}
	found := func(id peer.ID) {
		mu.Lock()
		defer mu.Unlock()
		online[id] = true
		if len(online) >= len(members) && !slices.ContainsFunc(members, func(id peer.ID) bool { return !online[id] && id != n.host.ID() }) {
			done()
		}
	}
	var surveying sync.WaitGroup
	pinged := wake.New()
	surveying.Go(func() {
		pinged.Wait(ctx, n.routing.DialTimeout())
		for finding := range n.routing.Survey(ctx, "", routing.Everyone) {
			found(finding.Route.End())
		}
	})
	var probes errgroup.Group
	probes.SetLimit(64)
	for _, id := range members {
		probes.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, probeTimeout)
			defer cancel()
			if id != n.host.ID() {
				if _, err := p2p.Call[clockReading](ctx, n.host, p2p.Route{id}, pingProtocol, clockReading{}); err == nil {
					found(id)
				}
			}
			return nil
		})
	}
	_ = probes.Wait()
	pinged.Notify()
	surveying.Wait()
	return online
}

// openTo opens a stream to a member, through other sites if need be, and returns its route.
func (n *Node) openTo(ctx context.Context, id peer.ID, proto protocol.ID) (*p2p.Stream, p2p.Route, error) {
	if n.options.Transient && !n.host.Connected(id) { // it has no links yet, and the member may have moved
		if err := n.neighbours.consult(ctx, func() bool { return true }, record.Members); errors.Is(err, errkind.ErrDenied) {
			return nil, nil, err
		}
	}
	route, err := n.routing.Find(ctx, id)
	if err != nil {
		return nil, nil, err
	}
	stream, err := n.host.OpenSealed(ctx, route, proto)
	return stream, route, err
}

// A Pong is the answer to a ping.
type Pong struct {
	Site string        `json:"site"`
	RTT  time.Duration `json:"rtt_ns"`
	// Via names the sites on the way, if it could not be dialled.
	Via []string `json:"via,omitempty"`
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
	pong := Pong{Site: member.Name}
	if member.Subject == n.host.ID() {
		return pong, nil
	}
	stream, route, err := n.openTo(ctx, member.Subject, pingProtocol)
	if err != nil {
		return pong, err
	}
	for _, hop := range route.Hops() {
		pong.Via = append(pong.Via, n.ledger.Name(hop))
	}
	start := time.Now()
	theirs, err := p2p.Ask[clockReading](stream, clockReading{})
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
