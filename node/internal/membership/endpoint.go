package membership

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"sync/atomic"

	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/node/internal/home"
)

const defaultListen = "0.0.0.0:7447"

// An Endpoint is where a node listens for other members, and what it tells them about itself.
type Endpoint struct {
	network  machine.Network
	listen   multiaddr.Multiaddr // nil for a node that only dials out
	listener net.Listener        // nil until Bind has opened the port
	profile  atomic.Pointer[Profile]
}

// A Profile is the part of an Endpoint that can change while the node runs.
type Profile struct {
	// Announce, unless it is empty, has the addresses that others dial in place of the address listened on.
	Announce []multiaddr.Multiaddr
	Tags     map[string]string
}

// ParseProfile reads a Profile from the node's configuration.
func ParseProfile(config home.Config) (Profile, error) {
	profile := Profile{Tags: config.Tags}
	for _, text := range config.Announce {
		address, err := p2p.ParseAddress(text)
		if err != nil {
			return Profile{}, err
		}
		profile.Announce = append(profile.Announce, address)
	}
	return profile, nil
}

// NewEndpoint returns an Endpoint whose port is not open yet. If listen is empty, the node only dials out.
func NewEndpoint(network machine.Network, listen string, profile Profile) (*Endpoint, error) {
	e := &Endpoint{network: network}
	e.SetProfile(profile)
	if listen == "" {
		return e, nil
	}

	var err error
	e.listen, err = p2p.ParseAddress(listen)
	return e, err
}

// SetProfile replaces the announced addresses and the tags. [Service.RefreshPeerRecord] then tells the mesh.
func (e *Endpoint) SetProfile(profile Profile) { e.profile.Store(&profile) }

// Bind opens the port, if the node has one. It replaces port 0 with the port that the system chose. It must be called
// before the Endpoint is shared between goroutines.
func (e *Endpoint) Bind() error {
	if e.listen == nil {
		return nil
	}
	address, err := p2p.HostPort(e.listen)
	if err != nil {
		return err
	}
	listener, err := e.network.Listen(address)
	if err != nil {
		return explainListenError(address, err)
	}

	_, port, _ := net.SplitHostPort(listener.Addr().String())
	e.listen, err = p2p.ParseAddress(net.JoinHostPort(e.listen[0].Value(), port))
	if err != nil {
		return errors.Join(err, listener.Close())
	}
	e.listener = listener
	return nil
}

func explainListenError(address string, err error) error {
	if errors.Is(err, machine.ErrPortBusy) {
		return fmt.Errorf("listen on %s: %w; stop what has the port, or choose another with --listen or in ferry.toml",
			address, machine.ErrPortBusy)
	}
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		err = failed.Err
	}
	return fmt.Errorf("listen on %s: %w; choose another address with --listen or in ferry.toml", address, err)
}

// Listener returns the open port, or nil.
func (e *Endpoint) Listener() net.Listener { return e.listener }

// Close closes the port, if it is open.
func (e *Endpoint) Close() error {
	if e.listener != nil {
		_ = e.listener.Close() // The host that served the port has usually closed it already.
	}
	return nil
}

// Addresses returns where the node can be dialled whenever it serves.
func (e *Endpoint) Addresses() ([]multiaddr.Multiaddr, error) {
	if announce := e.profile.Load().Announce; len(announce) > 0 || e.listen == nil {
		return announce, nil
	}
	return p2p.Reachable(e.network, e.listen)
}

// OpenAddresses returns where the node can be dialled now. It returns nil unless the port is open.
func (e *Endpoint) OpenAddresses() []multiaddr.Multiaddr {
	if e.listener == nil {
		return nil
	}
	addresses, _ := e.Addresses() // RefreshPeerRecord reports the error.
	return addresses
}

// ChoosePort returns the address on which a new member will listen. The port is fixed now, because invites name it
// before the node first serves. With no address given, the default port is used if it is free. Port 0, and a default
// port that is busy, are replaced by a free port.
func ChoosePort(network machine.Network, given string) (string, error) {
	e, err := NewEndpoint(network, cmp.Or(given, defaultListen), Profile{})
	if err != nil {
		return "", err
	}
	host, port := e.listen[0].Value(), e.listen[1].Value()
	if given != "" && port != "0" {
		return given, nil
	}

	err = e.Bind()
	if errors.Is(err, machine.ErrPortBusy) {
		return ChoosePort(network, net.JoinHostPort(host, "0"))
	}
	if err != nil {
		return "", err
	}
	defer e.Close()
	return p2p.HostPort(e.listen)
}

// HostPorts rewrites the multiaddrs of a peer record as host:port. It leaves an address that it cannot parse as it is.
func HostPorts(addresses []string) []string {
	rewritten := make([]string, len(addresses))
	for i, text := range addresses {
		rewritten[i] = text
		if address, err := p2p.ParseAddress(text); err == nil {
			rewritten[i], _ = p2p.HostPort(address)
		}
	}
	return rewritten
}
