package health

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/membership"
	"github.com/ferrymesh/ferry/node/internal/peers"
)

// This file has the doctor's checks that need other sites.

// DialBackProtocol asks a site to dial the asker, to find out whether the asker's port is open.
const DialBackProtocol = "/ferry/dial-back/1"

type dialBackReply struct {
	// Failure is empty if the dial has succeeded.
	Failure string `cbor:"1,keyasint,omitempty"`
}

// ServeDialBack answers a stream of [DialBackProtocol]. It dials the member at the addresses in that member's peer
// record, and nowhere else.
func (d *Doctor) ServeDialBack(ctx context.Context, stream *p2p.Stream) error {
	return p2p.Answer(func(from peer.ID, _ struct{}) (reply dialBackReply, _ error) {
		ctx, cancel := context.WithTimeout(ctx, peers.ProbeTimeout)
		defer cancel()
		if err := d.Peers.Host.TestDial(ctx, from); err != nil {
			reply.Failure = err.Error()
		}
		return reply, nil
	})(stream)
}

func (d *Doctor) namesOf(ids []peer.ID) string { return strings.Join(d.Ledger.SortedNames(ids), ", ") }

func (d *Doctor) checkMesh(others []peer.ID, syncErr error) Diagnosis {
	const name checkName = "mesh"

	switch {
	case len(others) > 0:
		return name.ok("it is in touch with " + d.namesOf(others))
	case syncErr != nil:
		return name.fail(syncErr.Error(), "see that another site is serving, and that this machine may dial its port; "+
			"`ferry sites` has the addresses")
	default:
		return name.ok("there is no other site to dial yet")
	}
}

func (d *Doctor) checkPort(ctx context.Context, others []peer.ID) Diagnosis {
	const name checkName = "port"

	self := d.Ledger.Self()
	where := strings.Join(membership.HostPorts(self.Addresses), ", ")
	switch {
	case !self.IsSite():
		return name.ok("a guest needs none")
	case d.Peers.Transient:
		return name.warn("no node is serving, so nobody can fetch from this site",
			"run `ferry serve`, and then this again")
	case d.Endpoint.Listener() == nil:
		return name.warn("it only dials out, so sites that do the same reach it through a third",
			"set listen in ferry.toml, if a port can be opened")
	case len(others) == 0:
		return name.ok("it listens at " + where + "; no other site is online to test the port")
	}

	if failures := d.askToDialBack(ctx, others); len(failures) > 0 {
		return name.warn(fmt.Sprintf("it cannot be dialled at %s (%s)", where, strings.Join(failures, "; ")),
			"open that port in the firewall or, behind NAT, forward it and set announce in ferry.toml")
	}
	return name.ok(d.namesOf(others) + " can dial it at " + where)
}

// askToDialBack has some sites dial this node, and returns a message for each site that could not.
func (d *Doctor) askToDialBack(ctx context.Context, sites []peer.ID) []string {
	failures := make([]string, len(sites))
	var asking sync.WaitGroup
	for i, id := range sites {
		asking.Go(func() {
			reply, err := p2p.Call[dialBackReply](ctx, d.Peers.Host, p2p.Route{id}, DialBackProtocol, struct{}{})
			if err != nil {
				reply.Failure = err.Error()
			}
			if reply.Failure != "" {
				failures[i] = fmt.Sprintf("%s: %.200s", d.Ledger.Name(id), reply.Failure)
			}
		})
	}
	asking.Wait()
	return slices.DeleteFunc(failures, func(failure string) bool { return failure == "" })
}

// checkClock compares this machine's clock with the median of other sites' clocks.
func (d *Doctor) checkClock(ctx context.Context, others []peer.ID) Diagnosis {
	const name checkName = "clock"

	var skews []time.Duration
	for _, id := range others {
		if pong, err := d.Peers.Ping(ctx, id); err == nil {
			skews = append(skews, pong.Skew)
		}
	}
	if len(skews) == 0 {
		return name.ok("there is no other to compare it with")
	}

	slices.Sort(skews)
	skew := skews[len(skews)/2].Abs()
	if skew <= time.Minute {
		within := max(skew.Round(time.Millisecond), time.Millisecond)
		return name.ok("it is within " + units.Duration(within) + " of the others'")
	}

	finding := "it differs from the others' by " + units.Duration(skew.Round(time.Second))
	const remedy = "see which is wrong, and run `timedatectl set-ntp true` there"
	if skew > trust.MaxSkew {
		return name.fail(finding, remedy)
	}
	return name.warn(finding, remedy)
}
