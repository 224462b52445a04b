package node

import (
	"context"
	"errors"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/membership"
)

// Setup describes a new member. Everything but the name is written to ferry.toml, and can be changed there.
type Setup struct {
	// Name is how the mesh knows the member. It is also the scope in which the member can always publish.
	Name string
	// Root is where replicas are kept. The default is the folder "data" in the home.
	Root string
	// Listen is host:port, a multiaddr or [NoPort]. Port 0 picks a free port and keeps it. By default a site listens on
	// port 7447 of every interface, or on a free port if that one is busy, and a guest does not listen.
	Listen string
	// Announce is where others should dial, if that is not where the node listens.
	Announce []string
	Tags     map[string]string
}

// Init founds a mesh, with the new member as its first admin.
func Init(options Options, setup Setup) (Status, error) {
	found := func(_ Options, key crypto.PrivKey) (home.Membership, error) { return membership.Found(key, setup.Name) }
	return prepareHome(context.Background(), options, setup, found)
}

// Join redeems an invite at the node that made it, which must be serving. If Join fails, it can be called again with
// the same home and invite.
func Join(ctx context.Context, options Options, invite string, setup Setup) (Status, error) {
	token, err := trust.ParseToken(invite)
	if err != nil {
		return Status{}, err
	}
	return prepareHome(ctx, options, setup, func(options Options, key crypto.PrivKey) (home.Membership, error) {
		return membership.RedeemInvite(ctx, options.Machine.Network, key, token, setup.Name)
	})
}

// An enrolment makes a new key a member of a mesh.
type enrolment func(Options, crypto.PrivKey) (home.Membership, error)

// prepareHome fills a new home, and introduces the new member to the mesh.
func prepareHome(ctx context.Context, options Options, setup Setup, enrol enrolment) (Status, error) {
	options, err := options.withDefaults()
	if err != nil {
		return Status{}, err
	}
	config, err := setup.config()
	if err != nil {
		return Status{}, err
	}

	h, err := home.Create(options.Machine.Disk, options.Home)
	if err != nil {
		return Status{}, err
	}
	err = fillHome(h, options, config, setup.Listen == NoPort, enrol)
	if err := errors.Join(err, h.Close()); err != nil {
		return Status{}, err
	}

	options.Transient = true
	options.Listen = ""
	n, err := Open(options)
	if err != nil {
		return Status{}, err
	}
	defer n.Close()
	willServe := setup.Listen != "" || len(setup.Announce) > 0
	if err := n.membership.Introduce(ctx, willServe); err != nil {
		return Status{}, err
	}
	return n.Status(), nil
}

// config checks a Setup, and returns the configuration that it asks for.
func (setup Setup) config() (config home.Config, err error) {
	config = home.Config{Root: home.DefaultRoot, Listen: setup.Listen, Announce: setup.Announce, Tags: setup.Tags}
	if setup.Listen == NoPort {
		config.Listen = ""
	}
	if err := trust.CheckName("site name", setup.Name); err != nil {
		return config, err
	}
	if err := config.Check(); err != nil {
		return config, err
	}

	if setup.Root != "" {
		config.Root, err = filepath.Abs(setup.Root)
	}
	return config, err
}

// fillHome writes a new member's files. The membership is written last, so a crash leaves a home that can be used
// again.
func fillHome(h *home.Home, options Options, config home.Config, noPort bool, enrol enrolment) error {
	key, err := h.MakeKey()
	if err != nil {
		return err
	}
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return err
	}
	member, err := enrol(options, key)
	if err != nil {
		return err
	}
	role, err := membership.CheckRole(member, id)
	if err != nil {
		return err
	}

	if role != trust.Guest {
		root := posix.Root{
			Disk: options.Machine.Disk, Path: h.Absolute(config.Root), Mesh: member.Mesh.String(), Owner: id.String(),
		}
		if err := root.Create(); err != nil {
			return err
		}
	}
	if role != trust.Guest && !noPort || config.Listen != "" {
		config.Listen, err = membership.ChoosePort(options.Machine.Network, config.Listen)
		if err != nil {
			return err
		}
	}

	if err := h.SaveConfig(config); err != nil {
		return err
	}
	return h.SaveMembership(member)
}
