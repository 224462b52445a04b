// Package world runs production nodes on simulated machines. It must be used inside a testing/synctest bubble, which
// supplies the clock.
//
// A [World] is a simulated network with sites on it. Each [Site] is one machine: a host on that network, a disk, and
// perhaps a tape library. A site founds or joins a mesh, and can then be started, stopped and crashed. Package engine
// drives a world from a scenario, and the tests of package simulation drive a world directly.
package world

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
)

// The folders on every site's disk.
const (
	// Home holds the node's key, configuration and database.
	Home = "/home"
	// Root is the storage root.
	Root = "/replicas"
)

// A World is a network and the sites on it.
type World struct {
	Net   *simnet.Network
	Sites []*Site

	sizeOnly bool
	closing  sync.WaitGroup // the nodes that are being closed
}

// New returns a world with no sites. If sizeOnly is set, files have sizes and no bytes.
func New(config simnet.Config, sizeOnly bool) *World {
	return &World{Net: simnet.New(config), sizeOnly: sizeOnly}
}

// A Site is one machine, which may be running a node.
type Site struct {
	Name string
	Host *simnet.Host
	Disk *simdisk.Disk
	// Laptop makes the site join without an address to listen on.
	Laptop bool

	// The remaining exported fields take effect when the site's node next starts.

	Port   uint16
	Logger *slog.Logger
	// Observer, if it is not nil, receives the measurements of the site's node.
	Observer machine.Observer
	// Commands are the external programs that the node can run.
	Commands Commands
	// Clock, if set, replaces the node's wall clock, so that sites can disagree about the time.
	Clock func() time.Time
	// Tamper, if set, may replace parts of the machine, as a test of the checker does.
	Tamper func(*machine.Machine)

	world    *World
	dialOnly bool

	mu   sync.Mutex
	node *node.Node // nil while no node runs
}

// Commands are a simulated site's external programs, by name.
type Commands map[string]func(ctx context.Context, args []string, input []byte) ([]byte, error)

// Run implements [machine.Commands].
func (c Commands) Run(ctx context.Context, argv []string, input []byte) ([]byte, error) {
	if len(argv) == 0 || c[argv[0]] == nil {
		return nil, fmt.Errorf("run %q: no such command", argv)
	}
	return c[argv[0]](ctx, argv[1:], input)
}

// Add adds a machine that belongs to no mesh yet.
func (w *World) Add(name string, host simnet.HostConfig, disk simdisk.Config) *Site {
	s := &Site{
		Name:     name,
		Host:     w.Net.AddHost(host),
		Disk:     simdisk.New(disk),
		Port:     7447,
		world:    w,
		dialOnly: host.DialOnly,
	}
	w.Sites = append(w.Sites, s)
	return s
}

// Close stops all nodes.
func (w *World) Close() {
	for _, s := range w.Sites {
		w.closing.Go(s.Stop)
	}
	w.closing.Wait()
}

// Options switches the machine on, and returns the options of a node that runs there.
func (s *Site) Options() node.Options {
	m := &machine.Machine{
		Network:  s.Host.Boot(),
		Disk:     s.Disk.Boot(),
		Content:  content.Bytes{},
		Commands: s.Commands,
		Clock:    time.Now,
		Observer: s.Observer,
	}
	if s.Clock != nil {
		m.Clock = s.Clock
	}
	if s.world.sizeOnly {
		m.Content = simdisk.SizeOnlyHandler{Ballast: s.world.Net.Ballast}
	}
	if s.Tamper != nil {
		s.Tamper(m)
	}
	return node.Options{Home: Home, Logger: s.Logger, Machine: m}
}

// Address returns the site's IP address and port.
func (s *Site) Address() string { return netip.AddrPortFrom(s.Host.Address(), s.Port).String() }

func (s *Site) listenAddress() string {
	if s.dialOnly {
		return node.NoPort
	}
	return s.Address()
}

// Found creates a mesh, with this site as its founder.
func (s *Site) Found(tags map[string]string) error {
	_, err := node.Init(s.Options(), node.Setup{Name: s.Name, Root: Root, Listen: s.Address(), Tags: tags})
	return err
}

// Join makes the site a member of a mesh, by redeeming an invite.
func (s *Site) Join(ctx context.Context, token string, tags map[string]string) error {
	setup := node.Setup{Name: s.Name, Root: Root, Tags: tags}
	if !s.Laptop {
		setup.Listen = s.listenAddress()
	}
	_, err := node.Join(ctx, s.Options(), token, setup)
	return err
}

// AddTape gives the site a new tape library. The node uses the library only after [simtape.Config.TOML] has been added
// to the site's ferry.toml, with [Site.Amend].
func (s *Site) AddTape(config simtape.Config) *simtape.Library {
	library := simtape.New(config, s.Disk)
	s.ShareTape(library)
	return library
}

// ShareTape lets the site use a library, which other sites may use too.
func (s *Site) ShareTape(library *simtape.Library) {
	if s.Commands == nil {
		s.Commands = Commands{}
	}
	s.Commands[simtape.Command] = library.CommandFor(s.Disk)
}

// Amend appends text to the site's ferry.toml.
func (s *Site) Amend(toml string) error {
	const path = Home + "/ferry.toml"
	old := s.Disk.Files(path, false)[""].Bytes()
	return s.Disk.Plant(path, simdisk.Real(slices.Concat(old, []byte(toml))))
}

// Start starts the site's node, as `ferry serve` does. It does nothing if the node is already running.
func (s *Site) Start() error {
	if s.Node() != nil {
		return nil
	}
	options := s.Options()
	options.Listen = s.listenAddress()
	n, err := node.Open(options)
	s.swapNode(n)
	return err
}

// Visit runs a transient node for the length of a call, as a command on a laptop does.
func (s *Site) Visit(use func(*node.Node) error) error {
	options := s.Options()
	options.Transient = true
	n, err := node.Open(options)
	if err != nil {
		return err
	}
	err = use(n)
	return errors.Join(err, n.Close())
}

// Node returns the site's running node, or nil if the site is down.
func (s *Site) Node() *node.Node {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.node
}

// swapNode sets the site's node, and returns the previous node.
func (s *Site) swapNode(n *node.Node) *node.Node {
	s.mu.Lock()
	defer s.mu.Unlock()
	previous := s.node
	s.node = n
	return previous
}

// Stop shuts the node down cleanly.
func (s *Site) Stop() {
	if n := s.swapNode(nil); n != nil {
		_ = n.Close() // Closing can fail when a test has made the disk faulty.
	}
}

// Crash cuts the power. The machine stops answering, and its disk loses everything that was not synced.
func (s *Site) Crash() {
	s.Host.PowerOff()
	s.Disk.PowerOff()
	if n := s.swapNode(nil); n != nil {
		// The node can no longer reach the disk or the network. It is closed only to end its goroutines.
		s.world.closing.Go(func() { _ = n.Close() })
	}
}

// Replica returns the folder in which any site keeps its replica of a dataset.
func Replica(name catalog.Name) string { return posix.Root{Path: Root}.Folder(string(name)) }
