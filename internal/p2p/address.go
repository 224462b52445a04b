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

// ParseAddress reads host:port or a TCP multiaddr. An empty host means every interface.
func ParseAddress(text string) (multiaddr.Multiaddr, error) {
	spelled := text
	if !strings.HasPrefix(text, "/") {
		host, port, err := net.SplitHostPort(text)
		if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
			return nil, errkind.Invalid("address %q is not HOST:PORT with a port up to 65535, such as 0.0.0.0:7447", text)
		}
		kind := "dns"
		if host == "" {
			host = "0.0.0.0"
		}
		if ip, err := netip.ParseAddr(host); err == nil {
			kind, host = "ip6", ip.Unmap().WithZone("").String()
			if ip.Unmap().Is4() {
				kind = "ip4"
			}
		}
		spelled = fmt.Sprintf("/%s/%s/tcp/%s", kind, host, port)
	}
	address, err := multiaddr.NewMultiaddr(spelled)
	if err == nil {
		_, err = HostPort(address)
	}
	if err != nil {
		return nil, errkind.Invalid("address %q: %w", text, err)
	}
	return address, nil
}

// HostPort spells a TCP multiaddr as host:port.
func HostPort(address multiaddr.Multiaddr) (string, error) {
	if len(address) == 2 && address[1].Code() == multiaddr.P_TCP {
		switch address[0].Code() {
		case multiaddr.P_IP4, multiaddr.P_IP6, multiaddr.P_DNS, multiaddr.P_DNS4, multiaddr.P_DNS6:
			return net.JoinHostPort(address[0].Value(), address[1].Value()), nil
		}
	}
	return "", fmt.Errorf("%s is not a host and a TCP port", address)
}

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

// Reachable returns the addresses at which others find a node that listens on the given one.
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
	// Elsewhere loopback means another machine, so it is named only when there is nothing else.
	if len(hosts) == 0 {
		hosts = []string{"127.0.0.1"}
	}
	addresses := make([]multiaddr.Multiaddr, len(hosts))
	for i, host := range hosts {
		if addresses[i], err = ParseAddress(net.JoinHostPort(host, listen[1].Value())); err != nil {
			return nil, err
		}
	}
	return addresses, nil
}
