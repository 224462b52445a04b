package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/home"
)

const defaultListen = "0.0.0.0:7447"

// Setup describes a new member. All but its name goes to ferry.toml, and can be changed there.
type Setup struct {
	// Name is how the mesh knows the member, and the scope in which it can always publish.
	Name string
	// Root is where replicas are kept; by default, the folder "data" in the home.
	Root string
	// Listen is host:port, a multiaddr or [NoPort]. Port 0 picks a free one for good. By default a site
	// listens on port 7447 of every interface, or on a free one if that is busy, and a guest on none.
	Listen string
	// Announce is where others should dial, if that is not where the node listens.
	Announce []string
	Tags     map[string]string
}

// Init founds a mesh, with the new member as its first admin.
func Init(options Options, setup Setup) (Status, error) {
	return prepare(context.Background(), options, setup, func(_ Options, key crypto.PrivKey) (home.Membership, error) {
		id, err := peer.IDFromPrivateKey(key)
		if err != nil {
			return home.Membership{}, err
		}
		founder := trust.Certificate{Subject: id, Name: setup.Name, Grant: trust.Grant{Role: trust.Admin}}
		r, err := record.Signer{Key: key, Mesh: id}.Sign(record.Certificate, record.Members, wire.Encode(founder))
		return home.Membership{Mesh: id, Records: [][]byte{r.Raw}}, err
	})
}

// Join redeems an invite at the node that made it, which must be serving. If it fails, it can be
// called again with the same home and invite.
func Join(ctx context.Context, options Options, invite string, setup Setup) (Status, error) {
	token, err := trust.ParseToken(invite)
	if err != nil {
		return Status{}, err
	}
	inviter, onward := peer.AddrInfo{ID: token.Host}, p2p.Introduction{}
	if token.Via != "" {
		inviter.ID, onward = token.Via, p2p.Introduction{Inviter: token.Host, Pass: token.Pass}
	}
	for _, raw := range token.Addresses {
		if address, err := multiaddr.NewMultiaddrBytes(raw); err == nil {
			inviter.Addrs = append(inviter.Addrs, address)
		}
	}
	return prepare(ctx, options, setup, func(options Options, key crypto.PrivKey) (home.Membership, error) {
		request := wire.Encode(joinRequest{token.Secret, setup.Name})
		answer, err := p2p.Join(ctx, options.Machine.Network, key, inviter, onward, request)
		if refusal, ok := errors.AsType[*p2p.RefusedError](err); ok {
			return home.Membership{}, refusal
		} else if err != nil {
			return home.Membership{}, fmt.Errorf("cannot reach the site that the invite names: %w; is `ferry serve` running there? Past a firewall, it takes `ferry invite --via`", err)
		}
		reply, err := wire.Decode[joinReply](answer)
		return home.Membership{Mesh: token.Mesh, Records: append(reply.Chain, reply.Introductions...)}, err
	})
}

// prepare fills a new home. The membership comes last, so a crash leaves a home that can be reused.
func prepare(ctx context.Context, options Options, setup Setup, enrol func(Options, crypto.PrivKey) (home.Membership, error)) (Status, error) {
	options, err := options.withDefaults()
	if err != nil {
		return Status{}, err
	}
	config := home.Config{Root: home.DefaultRoot, Listen: setup.Listen, Announce: setup.Announce, Tags: setup.Tags}
	if setup.Listen == NoPort {
		config.Listen = ""
	}
	if err := cmp.Or(trust.CheckName("site name", setup.Name), config.Check()); err != nil {
		return Status{}, err
	}
	if setup.Root != "" {
		if config.Root, err = filepath.Abs(setup.Root); err != nil {
			return Status{}, err
		}
	}
	h, err := home.Create(options.Machine.Disk, options.Home)
	if err != nil {
		return Status{}, err
	}
	if err := errors.Join(fill(h, options, config, setup.Listen == NoPort, enrol), h.Close()); err != nil {
		return Status{}, err
	}
	options.Transient, options.Listen = true, ""
	n, err := Open(options)
	if err != nil {
		return Status{}, err
	}
	defer n.Close()
	if err := n.introduce(ctx, setup.Listen != "" || len(setup.Announce) > 0); err != nil {
		return Status{}, err
	}
	return n.Status(), nil
}

func fill(h *home.Home, options Options, config home.Config, noPort bool, enrol func(Options, crypto.PrivKey) (home.Membership, error)) error {
	key, err := h.MakeKey()
	if err != nil {
		return err
	}
	membership, err := enrol(options, key)
	if err != nil {
		return err
	}
	role, err := roleIn(membership, key)
	if err != nil {
		return err
	}
	if role != trust.Guest {
		id, _ := peer.IDFromPrivateKey(key) // as it just has
		root := posix.Root{Disk: options.Machine.Disk, Path: h.Absolute(config.Root), Mesh: membership.Mesh.String(), Owner: id.String()}
		if err := root.Create(); err != nil {
			return err
		}
	}
	if role != trust.Guest && !noPort || config.Listen != "" {
		if config.Listen, err = choosePort(options, config.Listen); err != nil {
			return err
		}
	}
	if err := h.SaveConfig(config); err != nil {
		return err
	}
	return h.SaveMembership(membership)
}

// roleIn checks that a membership is really this key's, in the mesh that the invite named.
func roleIn(m home.Membership, key crypto.PrivKey) (trust.Role, error) {
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return "", err
	}
	var chain []record.Record
	for _, raw := range m.Records {
		r, err := record.Parse(raw)
		if err != nil {
			return "", err
		}
		chain = append(chain, r)
		if own, err := wire.Decode[trust.Certificate](r.Payload); err == nil && own.Subject == id {
			return own.Role, trust.NewRoster(m.Mesh).CheckChain(id, chain)
		}
	}
	return "", errors.New("the site that made the invite sent no certificate")
}

// choosePort settles on a port now, because invites name it before the node ever serves.
func choosePort(options Options, given string) (string, error) {
	address, err := p2p.ParseAddress(cmp.Or(given, defaultListen))
	if err != nil {
		return "", err
	}
	if given != "" && address[1].Value() != "0" {
		return given, nil
	}
	p := &presence{network: options.Machine.Network, listen: address}
	listener, err := p.bind(true)
	if errors.Is(err, machine.ErrPortBusy) {
		return choosePort(options, net.JoinHostPort(address[0].Value(), "0"))
	} else if err != nil {
		return "", err
	}
	_ = listener.Close()
	return p2p.HostPort(p.listen)
}

// introduce gives the mesh a new member's card, and learns the other members so as not to depend
// on the inviter. A member that named no address may be a laptop that never serves, so its card
// has none until it does.
func (n *Node) introduce(ctx context.Context, meansToServe bool) (err error) {
	if meansToServe {
		err = n.refreshCard()
	} else if tags := n.presence.said.Load().tags; len(tags) > 0 {
		_, err = n.ledger.Sign(record.Card, record.Members, wire.Encode(trust.PeerRecord{Serial: 1, Tags: tags}))
	}
	if err != nil {
		return err
	}
	return n.neighbours.refresh(ctx, record.Members)
}
