package node

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/hook"
	"github.com/ferrymesh/ferry/node/internal/identity"
)

// presence is how a node appears to the others: where it listens, and what it says of itself.
type presence struct {
	network  machine.Network
	listen   multiaddr.Multiaddr // nil for a node that only dials out
	listener net.Listener
	said     atomic.Pointer[said]
}

// said is the part of it that a reload replaces.
type said struct {
	announce []multiaddr.Multiaddr
	tags     map[string]string
}

func newPresence(o Options, config home.Config) (p *presence, err error) {
	p = &presence{network: o.Machine.Network}
	if listen := cmp.Or(o.Listen, config.Listen); listen != "" && listen != NoPort {
		if p.listen, err = p2p.ParseAddress(listen); err != nil {
			return nil, err
		}
	}
	announce, err := parseAddresses(config.Announce)
	p.said.Store(&said{announce, config.Tags})
	return p, err
}

func parseAddresses(texts []string) (addresses []multiaddr.Multiaddr, err error) {
	addresses = make([]multiaddr.Multiaddr, len(texts))
	for i := 0; i < len(texts) && err == nil; i++ {
		addresses[i], err = p2p.ParseAddress(texts[i])
	}
	return addresses, err
}

// bind opens the port, if there is one and it is wanted. Port 0 becomes the one that was free.
func (p *presence) bind(wanted bool) (net.Listener, error) {
	if !wanted || p.listen == nil {
		return nil, nil
	}
	address, err := p2p.HostPort(p.listen)
	if err != nil {
		return nil, err
	}
	listener, err := p.network.Listen(address)
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		err = failed.Err
	}
	if errors.Is(err, machine.ErrPortBusy) {
		return nil, fmt.Errorf("listen on %s: %w; stop what has the port, or choose another with --listen or in ferry.toml", address, machine.ErrPortBusy)
	} else if err != nil {
		return nil, fmt.Errorf("listen on %s: %w; choose another address with --listen or in ferry.toml", address, err)
	}
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	if p.listen, err = p2p.ParseAddress(net.JoinHostPort(p.listen[0].Value(), port)); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	p.listener = listener
	return listener, nil
}

// addresses returns where the node can be dialled while it serves.
func (p *presence) addresses() ([]multiaddr.Multiaddr, error) {
	if announce := p.said.Load().announce; len(announce) > 0 || p.listen == nil {
		return announce, nil
	}
	return p2p.Reachable(p.network, p.listen)
}

// current returns where the node can be dialled now.
func (p *presence) current() []multiaddr.Multiaddr {
	if p.listener == nil {
		return nil
	}
	addresses, _ := p.addresses() // refreshCard reports the error
	return addresses
}

// refreshCard tells the mesh if the node's addresses or tags are not as on its card. That covers a
// new address, and equally a database restored from an old backup.
func (n *Node) refreshCard() error {
	addresses, err := n.presence.addresses()
	if err != nil {
		return err
	}
	old := n.ledger.Self().PeerRecord
	card := trust.PeerRecord{Serial: max(old.Serial+1, time.Now().UnixMilli()), Tags: n.presence.said.Load().tags, Receipts: n.hooks.Has(hook.Replicated)}
	for _, address := range addresses {
		card.Addresses = append(card.Addresses, address.String())
	}
	// Loopback is another machine to each member, unless they all share one.
	if gateway, err := url.Parse(n.webURL()); err == nil && (!identity.Loopback(gateway.Hostname()) || len(addresses) > 0 && identity.Loopback(addresses[0][0].Value())) {
		card.Gateway = gateway.String()
	}
	unchanged := slices.Equal(card.Addresses, old.Addresses) && maps.Equal(card.Tags, old.Tags) &&
		card.Receipts == old.Receipts && card.Gateway == old.Gateway
	// A site that only dials out signs a card too, so that others can tell it from a laptop.
	self := n.ledger.Self()
	firstServing := !n.options.Transient && self.Holds() && !self.Serves()
	if unchanged && !firstServing {
		return nil
	}
	r, err := n.ledger.Sign(record.Card, record.Members, wire.Encode(card))
	if err == nil {
		n.gossip.Spread(r)
	}
	return err
}

func hostPorts(addresses []string) []string {
	spelled := make([]string, len(addresses))
	for i, text := range addresses {
		spelled[i] = text
		if address, err := p2p.ParseAddress(text); err == nil {
			spelled[i], _ = p2p.HostPort(address)
		}
	}
	return spelled
}
