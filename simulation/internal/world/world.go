// Package world runs production nodes on simulated machines. It must be used inside a
// testing/synctest bubble, which supplies the clock.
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

// Where things are on every site's disk.
const (
	Home = "/home"
	Root = "/replicas"
)

// A World is a network and the sites on it.
type World struct {
	Net   *simnet.Network
	Sites []*Site

	hollow bool
	dying  sync.WaitGroup
}

// New returns a world with no sites. If hollow is set, files have sizes and no bytes.
func New(config simnet.Config, hollow bool) *World {
	return &World{Net: simnet.New(config), hollow: hollow}
}

// A Site is one machine, which may be running a node.
type Site struct {
	Name string
	Host *simnet.Host
	Disk *simdisk.Disk
	// Laptop joins without naming an address.
	Laptop bool
	// These take effect when a node next starts.
	Port   uint16
	Logger *slog.Logger
	// Observer, if it is not nil, receives the measurements of the site's node.
	Observer machine.Observer
	Commands Commands
	Clock    func() time.Time
	// Tamper, if set, may replace parts of the machine, as a test of the checker does.
	Tamper func(*machine.Machine)

	world    *World
	dialOnly bool
	mu       sync.Mutex
	node     *node.Node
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
	s := &Site{Name: name, Host: w.Net.AddHost(host), Disk: simdisk.New(disk), Port: 7447, world: w, dialOnly: host.DialOnly}
	w.Sites = append(w.Sites, s)
	return s
}

// Close stops all nodes.
func (w *World) Close() {
	for _, s := range w.Sites {
		w.dying.Go(s.Stop)
	}
	w.dying.Wait()
}

// Options switches the machine on, and returns the options of a node that runs there.
func (s *Site) Options() node.Options {
	m := &machine.Machine{Network: s.Host.Boot(), Disk: s.Disk.Boot(), Content: content.Bytes{}, Commands: s.Commands, Clock: time.Now, Observer: s.Observer}
	if s.Clock != nil {
		m.Clock = s.Clock
	}
	if s.world.hollow {
		m.Content = simdisk.HollowCargo{Ballast: s.world.Net.Ballast}
	}
	if s.Tamper != nil {
		s.Tamper(m)
	}
	return node.Options{Home: Home, Logger: s.Logger, Machine: m}
}

// Address returns where the site listens.
func (s *Site) Address() string { return netip.AddrPortFrom(s.Host.Address(), s.Port).String() }

func (s *Site) listen() string {
	if s.dialOnly {
		return node.NoPort
	}
	return s.Address()
}

// Found founds a mesh.
func (s *Site) Found(tags map[string]string) error {
	_, err := node.Init(s.Options(), node.Setup{Name: s.Name, Root: Root, Listen: s.Address(), Tags: tags})
	return err
}

// Join redeems an invite.
func (s *Site) Join(ctx context.Context, token string, tags map[string]string) error {
	setup := node.Setup{Name: s.Name, Root: Root, Tags: tags}
	if !s.Laptop {
		setup.Listen = s.listen()
	}
	_, err := node.Join(ctx, s.Options(), token, setup)
	return err
}

// AddTape gives the site a library. To use it, its ferry.toml must be amended.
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

// Amend adds tables to the end of ferry.toml.
func (s *Site) Amend(toml string) error {
	const path = Home + "/ferry.toml"
	return s.Disk.Plant(path, simdisk.Real(slices.Concat(s.Disk.Files(path, false)[""].Bytes(), []byte(toml))))
}

// Start runs a node that stays, unless one is running.
func (s *Site) Start() error {
	if s.Node() != nil {
		return nil
	}
	options := s.Options()
	options.Listen = s.listen()
	n, err := node.Open(options)
	s.swap(n)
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

// Node returns the node that Start began, or nil if it has ended.
func (s *Site) Node() *node.Node {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.node
}

func (s *Site) swap(n *node.Node) *node.Node {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.node, n = n, s.node
	return n
}

// Stop ends the node in good order.
func (s *Site) Stop() {
	if n := s.swap(nil); n != nil {
		_ = n.Close() // a faulty disk may object, as a real one would
	}
}

// Crash cuts the power: the machine falls silent, and its disk forgets what was not synced.
func (s *Site) Crash() {
	s.Host.PowerOff()
	s.Disk.PowerOff()
	if n := s.swap(nil); n != nil {
		s.world.dying.Go(func() { _ = n.Close() }) // it can touch nothing any more
	}
}

// Replica returns the folder of every site's replica of a dataset.
func Replica(name catalog.Name) string { return posix.Root{Path: Root}.Folder(string(name)) }
