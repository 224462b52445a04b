package p2p

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/trust"
)

// ParseAddress parses host:port or a TCP multiaddr. An empty host means every interface.
func ParseAddress(text string) (multiaddr.Multiaddr, error) {
	multiaddrText := text
	if !strings.HasPrefix(text, "/") {
		host, port, splitErr := net.SplitHostPort(text)
		_, portErr := strconv.ParseUint(port, 10, 16)
		if splitErr != nil || portErr != nil {
			return nil, errkind.Invalid("address %q is not HOST:PORT with a port up to 65535, such as 0.0.0.0:7447",
				text)
		}
		multiaddrText = hostComponent(host) + "/tcp/" + port
	}

	address, err := multiaddr.NewMultiaddr(multiaddrText)
	if err != nil {
		return nil, errkind.Invalid("address %q: %w", text, err)
	}
	if _, err := HostPort(address); err != nil {
		return nil, errkind.Invalid("address %q: %w", text, err)
	}
	return address, nil
}

// hostComponent returns the start of a multiaddr for a host name or IP address, such as "/ip4/10.0.0.1".
func hostComponent(host string) string {
	if host == "" {
		return "/ip4/0.0.0.0"
	}
	ip, err := netip.ParseAddr(host)
	if err != nil {
		return "/dns/" + host
	}

	ip = ip.Unmap().WithZone("")
	if ip.Is4() {
		return "/ip4/" + ip.String()
	}
	return "/ip6/" + ip.String()
}

// HostPort converts a TCP multiaddr to host:port.
func HostPort(address multiaddr.Multiaddr) (string, error) {
	if len(address) == 2 && address[1].Code() == multiaddr.P_TCP {
		switch address[0].Code() {
		case multiaddr.P_IP4, multiaddr.P_IP6, multiaddr.P_DNS, multiaddr.P_DNS4, multiaddr.P_DNS6:
			return net.JoinHostPort(address[0].Value(), address[1].Value()), nil
		}
	}
	return "", fmt.Errorf("%s is not a host and a TCP port", address)
}

// hostPorts converts the TCP addresses among some multiaddrs to host:port, and skips the others.
func hostPorts(addresses []multiaddr.Multiaddr) []string {
	var usable []string
	for _, address := range addresses {
		if hostPort, err := HostPort(address); err == nil {
			usable = append(usable, hostPort)
		}
	}
	return usable
}

func toMultiaddr(address net.Addr) (multiaddr.Multiaddr, error) {
	return ParseAddress(address.String())
}

// Reachable returns the addresses at which others can dial a node that listens on the given address. For a wildcard
// such as 0.0.0.0, these are the addresses of the machine's interfaces.
func Reachable(network machine.Network, listen multiaddr.Multiaddr) ([]multiaddr.Multiaddr, error) {
	if !net.ParseIP(listen[0].Value()).IsUnspecified() {
		return []multiaddr.Multiaddr{listen}, nil
	}

	own, err := network.Addresses()
	if err != nil {
		return nil, fmt.Errorf("list this machine's addresses: %w", err)
	}
	var hosts []string
	for _, ip := range own {
		if ip.IsGlobalUnicast() && len(hosts) < trust.MaxAddresses {
			hosts = append(hosts, ip.String())
		}
	}
	// A peer that dials loopback reaches its own machine, so loopback is announced only if there is nothing else.
	if len(hosts) == 0 {
		hosts = []string{"127.0.0.1"}
	}

	addresses := make([]multiaddr.Multiaddr, len(hosts))
	for i, host := range hosts {
		addresses[i], err = ParseAddress(net.JoinHostPort(host, listen[1].Value()))
		if err != nil {
			return nil, err
		}
	}
	return addresses, nil
}
