package p2p

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/wire"
)

// passwordMembers admits any peer that shows the same password, until revoked is set. It also serves lanes, by echoing.
type passwordMembers struct {
	password string
	revoked  atomic.Bool
	clear    bool
}

// newMembers returns the Members of a host that can connect to all others that are made this way.
func newMembers() *passwordMembers { return &passwordMembers{password: "secret"} }

func newKey() crypto.PrivKey {
	key, _, err := crypto.GenerateEd25519Key(nil)
	return check.Must(key, err)
}

func (c *passwordMembers) Credentials() [][]byte    { return [][]byte{[]byte(c.password)} }
func (c *passwordMembers) AllowsClear(peer.ID) bool { return c.clear }
func (*passwordMembers) ServeLane(lane *Lane)       { _, _ = io.Copy(lane, lane) }

func (c *passwordMembers) Admit(id peer.ID, chain [][]byte) error {
	if len(chain) != 1 || string(chain[0]) != c.password {
		return errors.New("not a member")
	}
	return c.CheckMember(id)
}

func (c *passwordMembers) CheckMember(peer.ID) error {
	if c.revoked.Load() {
		return errors.New("revoked")
	}
	return nil
}

// start returns a host on loopback, and its address if it listens.
func start(t *testing.T, members *passwordMembers, listen bool) (*Host, string) {
	network := machine.Real().Network
	h := check.Must(New(Options{Key: newKey(), Members: members, Network: network, Log: slog.New(slog.DiscardHandler)}))
	t.Cleanup(func() { check.OK(t, h.Close()) })
	h.HandleLanes(members)
	h.Handle("/echo", Answer(func(_ peer.ID, word string) (string, error) { return word, nil }))
	if !listen {
		return h, ""
	}

	listener := check.Must(network.Listen("127.0.0.1:0"))
	check.OK(t, h.Listen(listener))
	return h, listener.Addr().String()
}

// introduce tells h the address of another host.
func introduce(h, to *Host, address string) {
	h.Remember(to.ID(), []multiaddr.Multiaddr{check.Must(ParseAddress(address))})
}

// echoes reports whether bytes that are written to a lane come back.
func echoes(lane *Lane) bool {
	got := make([]byte, 4)
	_, writeErr := lane.Write([]byte("ping"))
	_, err := io.ReadFull(lane, got)
	return writeErr == nil && err == nil && string(got) == "ping"
}

func TestAStrangerGetsNeitherAConnectionNorALane(t *testing.T) {
	server, address := start(t, newMembers(), true)
	stranger, _ := start(t, &passwordMembers{password: "wrong"}, false)
	introduce(stranger, server, address)
	check.Fails(t, stranger.Reach(t.Context(), server.ID()), "refused: not a member")
	_, err := stranger.DialLane(t.Context(), server.ID(), false)
	check.Fails(t, err, "refused: not a member")
	check.Equal(t, len(server.Network().Conns()), 0)
}

func TestExpelClosesConnectionsAndLanes(t *testing.T) {
	c := newMembers()
	server, address := start(t, c, true)
	client, _ := start(t, newMembers(), false)
	introduce(client, server, address)
	check.Equal(t, check.Must(Call[string](t.Context(), client, Route{server.ID()}, "/echo", "x")), "x")
	lane := check.Must(client.DialLane(t.Context(), server.ID(), false))
	check.That(t, echoes(lane), "the lane does not work")

	c.revoked.Store(true)
	server.DisconnectDisallowed()
	check.That(t, !echoes(lane), "the lane still works")
	_, err := Call[string](t.Context(), client, Route{server.ID()}, "/echo", "x")
	check.Fails(t, err)
}

func TestEveryWayOfOpeningALane(t *testing.T) {
	for _, c := range []struct {
		name                             string
		holderListens, pullerListens     bool
		holderClear, pullerClear, direct bool
	}{
		{"encrypted", true, false, false, false, true},
		{"only the puller wants it clear", true, false, false, true, true},
		{"only the holder wants it clear", true, false, true, false, true},
		{"clear", true, false, true, true, true},
		{"called back", false, true, false, false, true},
		{"called back clear", false, true, true, true, true},
		{"over a stream", false, true, true, true, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			holder, holderAddress := start(t, &passwordMembers{clear: c.holderClear}, c.holderListens)
			puller, pullerAddress := start(t, &passwordMembers{clear: c.pullerClear}, c.pullerListens)
			if c.holderListens {
				introduce(puller, holder, holderAddress)
			} else {
				introduce(holder, puller, pullerAddress)
				check.Equal(t, check.Must(Call[string](t.Context(), holder, Route{puller.ID()}, "/echo", "x")), "x")
			}
			if !c.direct {
				holder.RemoveStreamHandler(callbackProtocol)
			}
			lane := check.Must(puller.DialLane(t.Context(), holder.ID(), c.pullerClear))
			defer lane.Close()
			check.That(t, echoes(lane), "the lane does not work")
			check.Equal(t, lane.Clear, c.holderClear && c.pullerClear && c.direct)
		})
	}
}

// rawHello sends bytes in place of a hello, and returns the answer.
func rawHello(t *testing.T, from, to *Host, address string, send func(io.Writer) error) hello {
	raw := check.Must(new(net.Dialer).DialContext(t.Context(), "tcp", address))
	defer raw.Close()
	s := check.Must(from.dialer.secure(raw, to.ID()))
	check.OK(t, send(s))
	return check.Must(wire.Receive[hello](s))
}

func TestBadHellosAreRefusedByName(t *testing.T) {
	server, address := start(t, newMembers(), true)
	client, _ := start(t, newMembers(), false)
	for bytes, words := range map[string]string{
		"\x01\x0f\xff\xff":             "over the wire message limit",
		"\x07\x00\x00\x00":             "version 7",
		"\x01\x00\x00\x01\xff":         "malformed",
		"\x01\x00\x00\x03\xa1\x01\x09": "kind 9",
		"\x01\x00\x00\x03\xa1\x01\x04": "no such callback",
	} {
		answer := rawHello(t, client, server, address, func(w io.Writer) error {
			_, err := io.WriteString(w, bytes)
			return err
		})
		check.Fails(t, errors.New(answer.Refusal), words)
		check.Equal(t, answer.Chain, nil)
	}

	// The server still works after a connection that does not speak TLS.
	plain := check.Must(new(net.Dialer).DialContext(t.Context(), "tcp", address))
	defer plain.Close()
	_, _ = io.WriteString(plain, "GET / HTTP/1.0\r\n\r\n")
	introduce(client, server, address)
	check.OK(t, client.Reach(t.Context(), server.ID()))
}

func TestClockSkewIsHarmlessOrNamed(t *testing.T) {
	server, address := start(t, newMembers(), true)
	client, _ := start(t, newMembers(), false)
	for offset, want := range map[time.Duration]string{
		5 * time.Second: "",
		-time.Hour:      "clock is 1h0m0s behind this machine's; set both with NTP",
	} {
		answer := rawHello(t, client, server, address, func(w io.Writer) error {
			now := time.Now().Add(offset)
			return wire.Send(w, hello{Purpose: forLane, Chain: client.members.Credentials(), Time: now.UnixMilli()})
		})
		check.Equal(t, answer.Refusal, "")
		check.Equal(t, DescribeSkew(server.Path(client.ID()).Skew), want)
	}
}

func TestAnotherNodeAtTheAddress(t *testing.T) {
	_, address := start(t, newMembers(), true)
	moved, _ := start(t, newMembers(), false)
	client, _ := start(t, newMembers(), false)
	introduce(client, moved, address)
	check.Fails(t, client.Reach(context.Background(), moved.ID()), "another node answers at "+address)
}

func TestAddresses(t *testing.T) {
	for text, want := range map[string]string{
		":1":                   "0.0.0.0:1",
		"[::1]:2":              "[::1]:2",
		"se.example:3":         "se.example:3",
		"/ip4/127.0.0.1/tcp/4": "127.0.0.1:4",
	} {
		check.Equal(t, check.Must(HostPort(check.Must(ParseAddress(text)))), want)
	}
	for _, text := range []string{"7447", "a:70000", "a:b", "/ip4/127.0.0.1/udp/4", "/"} {
		_, err := ParseAddress(text)
		check.Fails(t, err, text)
	}
}

// chain starts hosts that each know only the next host's address, and returns the route from the first to the last.
func chain(t *testing.T, members ...*passwordMembers) (hosts []*Host, route Route) {
	for i, c := range members {
		h, address := start(t, c, true)
		h.HandleSealed("/who", Answer(func(from peer.ID, _ bool) (peer.ID, error) { return from, nil }))
		hosts = append(hosts, h)
		if i > 0 {
			introduce(hosts[i-1], h, address)
			route = append(route, h.ID())
		}
	}
	return hosts, route
}

func TestHopsPassOnOnlyWhatTheyAreToldToAndNoLoop(t *testing.T) {
	hosts, route := chain(t, newMembers(), newMembers(), newMembers(), newMembers())
	echo := func(route Route) error {
		_, err := Call[string](t.Context(), hosts[0], route, "/echo", "x")
		return err
	}
	check.Fails(t, echo(route))
	for _, h := range hosts {
		h.Forward(nil, "/echo")
	}
	check.OK(t, echo(route))
	check.Fails(t, echo(Route{route[0], route[1], route[0]}))
	check.Fails(t, echo(Route{route[0], hosts[0].ID()}))
	long := make(Route, MaxHops)
	for i := range long {
		long[i] = peer.ID(fmt.Sprint(i))
	}
	check.OK(t, long.Check("self"))
	check.Fails(t, append(long, "more").Check("self"), "limit of 16")
}

func TestATunnelProvesWhoIsAtEachEnd(t *testing.T) {
	far := newMembers()
	hosts, route := chain(t, newMembers(), newMembers(), far)
	stream := check.Must(hosts[0].OpenSealed(t.Context(), route, "/who"))
	check.Equal(t, check.Must(Ask[peer.ID](stream, true)), hosts[0].ID())
	for _, proto := range []protocol.ID{"/echo", laneProtocol} {
		_, err := hosts[0].OpenSealed(t.Context(), route, proto)
		check.Fails(t, err, "does not answer")
	}
	far.revoked.Store(true) // The hop is still connected, but the requester must prove its own membership.
	_, err := hosts[0].OpenSealed(t.Context(), route, "/who")
	check.Fails(t, err, "revoked")
}
