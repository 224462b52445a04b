package p2p

import (
	"context"
	"io"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/machine"
)

// HandleJoin sets the function that answers a stranger's request to join. Call it before Listen.
func (h *Host) HandleJoin(answer func(id peer.ID, request []byte) ([]byte, error)) {
	h.acceptor.join = answer
}

// maxIntroduction is the most bytes that a stranger can send through the site that introduces it to its inviter.
const maxIntroduction = 2 * maxHello

// HandleIntroductions sets the function that checks the pass in a stranger's invite, and finds a route to the admin
// who signed the pass. Call it before Listen.
func (h *Host) HandleIntroductions(findInviter func(ctx context.Context, pass []byte) (Route, error)) {
	h.acceptor.findInviter = findInviter
}

// openIntroduction opens a tunnel to the admin who signed a pass.
func (a *acceptor) openIntroduction(pass []byte) (*Stream, error) {
	// The search must end in time for the stranger to be told why it failed.
	ctx, cancel := context.WithTimeout(a.ctx, handshakeTimeout*3/4)
	defer cancel()

	route, err := a.findInviter(ctx, pass)
	if err != nil {
		return nil, err
	}
	return a.host.OpenRoute(a.ctx, route, tunnelProtocol)
}

// introduce connects a stranger to the tunnel to its inviter, for about as much time and data as a handshake needs.
func (a *acceptor) introduce(s *session) {
	done := a.trackHandshake(s.raw)
	defer done()

	limited := struct {
		io.Reader
		io.Writer
	}{io.LimitReader(s, maxIntroduction), s}
	_ = splice(limited, s.inviter)
}

// An Introduction asks the dialled site to connect a stranger to an inviter that the stranger cannot dial itself.
type Introduction struct {
	// Inviter is empty if the dialled site made the invite itself, so that no introduction is needed.
	Inviter peer.ID
	// Pass comes from the invite, and shows that the inviter has asked for the introduction.
	Pass []byte
}

// Join sends a stranger's request to join to the site to, or through that site to the inviter, and returns the answer.
func Join(
	ctx context.Context, network machine.Network, key crypto.PrivKey,
	to peer.AddrInfo, onward Introduction, request []byte,
) ([]byte, error) {
	d, err := newDialer(key, network)
	if err != nil {
		return nil, err
	}

	join := hello{Purpose: forJoin, Body: request}
	first := join
	if onward.Inviter != "" {
		first = hello{Purpose: forIntroduction, Body: onward.Pass}
	}
	outer, theirs, err := d.connectAny(ctx, to.ID, hostPorts(to.Addrs), first)
	if err != nil {
		return nil, err
	}
	defer outer.socket.Close()

	if onward.Inviter != "" {
		_, theirs, err = d.handshake(ctx, abruptCloser{outer}, onward.Inviter, join)
	}
	return theirs.Body, err
}
