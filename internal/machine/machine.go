// Package machine gathers the three seams between a node and the world: the network, the disk and
// external commands. Time is not among them, because testing/synctest replaces it beneath package
// time.
package machine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"time"

	"github.com/ferrymesh/ferry/internal/disk"
)

// A Machine is all that a node can touch.
type Machine struct {
	Network  Network
	Disk     disk.Disk
	Commands Commands
}

// Real returns the machine that this process runs on.
func Real() *Machine { return &Machine{Network: tcp{}, Disk: disk.OS{}, Commands: processes{}} }

// A Network carries reliable byte streams between addresses of the form host:port.
type Network interface {
	Listen(address string) (net.Listener, error)
	Dial(ctx context.Context, address string) (net.Conn, error)
	// Addresses returns the machine's own addresses.
	Addresses() ([]netip.Addr, error)
}

// Commands runs a site's own programs.
type Commands interface {
	// Run runs argv, never through a shell, until it ends or ctx does, and returns its output.
	Run(ctx context.Context, argv []string, input []byte) ([]byte, error)
}

type tcp struct{}

// Multipath TCP is off because its sockets ignore some tuning and gain nothing beside lanes.
func (tcp) Listen(address string) (net.Listener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false)
	return config.Listen(context.Background(), "tcp", address)
}

func (tcp) Dial(ctx context.Context, address string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

func (tcp) Addresses() ([]netip.Addr, error) {
	networks, err := net.InterfaceAddrs()
	var addresses []netip.Addr
	for _, network := range networks {
		if prefix, err := netip.ParsePrefix(network.String()); err == nil {
			addresses = append(addresses, prefix.Addr())
		}
	}
	return addresses, err
}

type processes struct{}

func (processes) Run(ctx context.Context, argv []string, input []byte) ([]byte, error) {
	if len(argv) == 0 {
		return nil, errors.New("run: no command given")
	}
	command := exec.CommandContext(ctx, argv[0], argv[1:]...)
	command.Stdin, command.WaitDelay = bytes.NewReader(input), time.Second
	output, err := command.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("run %s: %w: %s", argv[0], err, bytes.TrimSpace(exit.Stderr))
	}
	return output, err
}
