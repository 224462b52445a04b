package membership

import (
	"context"
	"maps"
	"net/url"
	"slices"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/identity"
)

// RefreshPeerRecord signs and spreads a new peer record if the stored one no longer describes this node. That happens
// when an address or a tag changes, and when the database is restored from an old backup.
func (s *Service) RefreshPeerRecord() error {
	addresses, err := s.Endpoint.Addresses()
	if err != nil {
		return err
	}
	self := s.Ledger.Self()
	stored := self.PeerRecord
	current := trust.PeerRecord{
		Serial:   max(stored.Serial+1, time.Now().UnixMilli()),
		Tags:     s.Endpoint.profile.Load().Tags,
		Receipts: s.WantsReceipts(),
		Gateway:  s.gatewayForOthers(addresses),
	}
	for _, address := range addresses {
		current.Addresses = append(current.Addresses, address.String())
	}

	unchanged := slices.Equal(current.Addresses, stored.Addresses) && maps.Equal(current.Tags, stored.Tags) &&
		current.Receipts == stored.Receipts && current.Gateway == stored.Gateway
	// A site that only dials out signs a record too, so that others can tell it from a laptop.
	servesForFirstTime := !s.Transient && self.IsSite() && !self.Serves()
	if unchanged && !servesForFirstTime {
		return nil
	}

	r, err := s.Ledger.Sign(record.PeerRecord, record.Members, wire.Encode(current))
	if err != nil {
		return err
	}
	s.Gossip.Spread(r)
	return nil
}

// gatewayForOthers returns the URL of this node's HTTP port, or "" if other members could not use it. A loopback URL is
// of use only if the node's own addresses are on loopback too, since the whole mesh then shares one machine.
func (s *Service) gatewayForOthers(addresses []multiaddr.Multiaddr) string {
	gateway, err := url.Parse(s.GatewayURL())
	if err != nil {
		return ""
	}
	meshIsLocal := len(addresses) > 0 && identity.Loopback(addresses[0][0].Value())
	if identity.Loopback(gateway.Hostname()) && !meshIsLocal {
		return ""
	}
	return gateway.String()
}

// Introduce gives the mesh a new member's peer record, and fetches the list of members, so that the new member no
// longer depends on its inviter. A member that does not say that it will serve may be a laptop, so its record has no
// address until it first serves.
func (s *Service) Introduce(ctx context.Context, willServe bool) error {
	tags := s.Endpoint.profile.Load().Tags
	if willServe {
		if err := s.RefreshPeerRecord(); err != nil {
			return err
		}
	} else if len(tags) > 0 {
		tagsOnly := trust.PeerRecord{Serial: 1, Tags: tags}
		if _, err := s.Ledger.Sign(record.PeerRecord, record.Members, wire.Encode(tagsOnly)); err != nil {
			return err
		}
	}
	return s.Peers.Refresh(ctx, record.Members)
}
