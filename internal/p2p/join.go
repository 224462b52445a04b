package p2p

import (
	"context"
	"io"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/machine"
)

// HandleJoin sets, before Listen, what answers a stranger's request to join.
func (h *Host) HandleJoin(answer func(id peer.ID, request []byte) ([]byte, error)) {
	h.acceptor.join = answer
}

// maxIntroduction bounds what a stranger can send through the site that introduces it.
const maxIntroduction = 2 * maxHello

// HandleIntroductions sets, before Listen, what checks a stranger's pass and finds the way to the
// admin who signed it.
func (h *Host) HandleIntroductions(lead func(ctx context.Context, pass []byte) (Route, error)) {
	h.acceptor.findInviter = lead
}

func (d *acceptor) openIntroduction(pass []byte) (*Stream, error) {
	finding, cancel := context.WithTimeout(d.ctx, handshakeTimeout*3/4)
	defer cancel()
	route, err := d.findInviter(finding, pass)
	if err != nil {
		return nil, err
	}
	return d.host.OpenRoute(d.ctx, route, tunnelProtocol)
}

// introduce lets a stranger shake hands with its inviter.
func (d *acceptor) introduce(s *session) {
	defer d.trackHandshake(s.raw)()
	_ = splice(struct {
		io.Reader
		io.Writer
	}{io.LimitReader(s, maxIntroduction), s}, s.inviter)
}

// An Introduction leads a stranger to an inviter that it cannot dial.
type Introduction struct {
	// Inviter is empty if the node that is dialled made the invite itself.
	Inviter peer.ID
	Pass    []byte
}

// Join sends a request to a node as a stranger, or through it to another, and returns the answer.
func Join(ctx context.Context, network machine.Network, key crypto.PrivKey, to peer.AddrInfo, onward Introduction, request []byte) ([]byte, error) {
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
