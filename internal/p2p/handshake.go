package p2p

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	p2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	handshakeTimeout = 10 * time.Second
	// maxHello bounds what a stranger can make a node read. The longest chain fits.
	maxHello = 96 << 10
)

// A purpose says what a connection becomes after its handshake.
type purpose uint8

const (
	forMesh purpose = iota + 1
	forLane
	forJoin
	forCallback     // a lane on which the one who dialled serves
	forIntroduction // a tunnel to the inviter of a stranger
	forCall         // one stream, within a tunnel
)

// A hello is the first message in each direction. The one who dialled speaks first.
type hello struct {
	Purpose purpose  `cbor:"1,keyasint,omitempty"`
	Chain   [][]byte `cbor:"2,keyasint,omitempty"`
	Time    int64    `cbor:"3,keyasint"` // Unix milliseconds
	// Clear asks for, or agrees to, a lane that drops encryption after the hellos.
	Clear bool `cbor:"4,keyasint,omitempty"`
	// Body is a request to join or its answer, a ticket, a pass, or the protocol of a call.
	Body    []byte `cbor:"5,keyasint,omitempty"`
	Refusal string `cbor:"6,keyasint,omitempty"`
	// Indirect marks a refusal of the link, and not of the member.
	Indirect bool `cbor:"7,keyasint,omitempty"`
}

// ErrNotNeighbour is why two members have no link, if one of them restricts its neighbours.
var ErrNotNeighbour = errors.New("the two are not allowed to be neighbours")

var errHandshakeTimeout = errors.New("took the connection, and did not answer in time")

// A RefusedError is a peer's reason for turning this node away.
type RefusedError struct{ Reason string }

func (r *RefusedError) Error() string { return "refused: " + r.Reason }

// Is makes every refusal a denial.
func (*RefusedError) Is(target error) bool { return target == errkind.ErrDenied }

// A session is a connection whose other end has proved which key it holds.
type session struct {
	*tls.Conn
	raw       machine.Conn
	socket    *socket
	key       crypto.PubKey
	peer      peer.ID
	path      Path
	tunnelled bool

	// What the connection is for, where that takes more than its purpose to say.
	callback pendingCallback
	inviter  *Stream
	serve    func(*Stream) error
}

type dialer struct {
	identity *p2ptls.Identity
	network  machine.Network
}

func newDialer(key crypto.PrivKey, network machine.Network) (dialer, error) {
	// The key is the identity, so the certificate's dates would only turn a wrong clock into an
	// obscure failure.
	identity, err := p2ptls.NewIdentity(key, p2ptls.WithCertTemplate(&x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: "ferry"},
		NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC),
	}))
	return dialer{identity, network}, err
}

// secure runs TLS on raw: as the client of the expected peer, or as a server if none is expected.
func (d dialer) secure(raw net.Conn, expect peer.ID) (*session, error) {
	config, keys := d.identity.ConfigForPeer(expect)
	config.NextProtos = []string{"ferry"}
	config.DynamicRecordSizingDisabled = true
	s := &session{raw: machine.Count(raw)}
	s.socket = &socket{Conn: s.raw}
	if expect == "" {
		s.Conn = tls.Server(s.socket, config)
	} else {
		s.Conn = tls.Client(s.socket, config)
	}
	err := s.HandshakeContext(context.Background()) // callers bound it by closing raw
	if _, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return nil, fmt.Errorf("another node answers at %s", raw.RemoteAddr())
	} else if err != nil {
		return nil, fmt.Errorf("TLS with %s: %w", raw.RemoteAddr(), err)
	}
	s.key = <-keys
	s.peer, err = peer.IDFromPublicKey(s.key)
	return s, err
}

// connect dials a peer and exchanges hellos.
func (d dialer) connect(ctx context.Context, id peer.ID, address string, mine hello) (*session, hello, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	start := time.Now()
	raw, err := d.network.Dial(ctx, address)
	if err != nil {
		return nil, hello{}, err
	}
	rtt := time.Since(start)
	s, theirs, err := d.handshake(ctx, raw, id, mine)
	if err == nil {
		s.path.RTT, s.path.address = min(rtt, s.path.RTT), address
	}
	return s, theirs, err
}

// handshake runs the dialling end of the handshake, and closes raw if that fails.
func (d dialer) handshake(ctx context.Context, raw net.Conn, id peer.ID, mine hello) (_ *session, _ hello, err error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { _ = raw.Close() })
	defer func() {
		if !stop() {
			err = fmt.Errorf("%s %w", raw.RemoteAddr(), errHandshakeTimeout)
		} else if err != nil {
			_ = raw.Close()
		}
	}()
	s, err := d.secure(raw, id)
	if err != nil {
		return nil, hello{}, err
	}
	start := time.Now()
	mine.Time = start.UnixMilli()
	if err := wire.Send(s, mine); err != nil {
		return nil, hello{}, err
	}
	theirs, err := wire.ReceiveUpTo[hello](s, maxHello)
	s.path = Path{RTT: time.Since(start), Skew: clockSkew(theirs)}
	switch {
	case err != nil:
		return nil, hello{}, fmt.Errorf("greet %s: %w", raw.RemoteAddr(), err)
	case theirs.Indirect:
		return nil, hello{}, ErrNotNeighbour
	case theirs.Refusal != "":
		return nil, hello{}, &RefusedError{theirs.Refusal + clockHint(s.path.Skew)}
	}
	return s, theirs, nil
}

// connectAny tries all addresses at once, and keeps the first that answers.
func (d dialer) connectAny(ctx context.Context, id peer.ID, addresses []string, mine hello) (*session, hello, error) {
	type outcome struct {
		session *session
		hello   hello
		err     error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make(chan outcome, len(addresses))
	for _, address := range addresses {
		go func() {
			s, theirs, err := d.connect(ctx, id, address, mine)
			outcomes <- outcome{s, theirs, err}
		}()
	}
	best := outcome{err: errors.New("it has no address to dial")}
	for range addresses {
		switch o := <-outcomes; {
		case best.err == nil:
			if o.err == nil {
				_ = o.session.socket.Close()
			}
		case o.err == nil:
			best = o
			cancel()
		case !errors.Is(best.err, errkind.ErrDenied):
			best = o
		}
	}
	return best.session, best.hello, best.err
}

func clockSkew(theirs hello) time.Duration { return time.Until(time.UnixMilli(theirs.Time)) }

// DescribeSkew puts a worrying difference between clocks into words, and a harmless one into none.
func DescribeSkew(skew time.Duration) string {
	if skew.Abs() <= trust.MaxSkew {
		return ""
	}
	way := "ahead of"
	if skew < 0 {
		way = "behind"
	}
	return fmt.Sprintf("clock is %s %s this machine's; set both with NTP", skew.Abs().Round(time.Minute), way)
}

func clockHint(skew time.Duration) string {
	if words := DescribeSkew(skew); words != "" {
		return " (the cause may be that its " + words + ")"
	}
	return ""
}

// dial opens a connection to a member.
func (h *Host) dial(ctx context.Context, id peer.ID, addresses []string, mine hello) (*session, hello, error) {
	if err := h.members.CheckMember(id); err != nil && !errors.Is(err, trust.ErrStranger) {
		return nil, hello{}, err
	}
	if !h.allowsNeighbour(id) {
		return nil, hello{}, ErrNotNeighbour
	}
	mine.Chain = h.members.Credentials()
	s, theirs, err := h.dialer.connectAny(ctx, id, addresses, mine)
	if err != nil {
		return nil, hello{}, err
	}
	if err := h.admit(s, theirs); err != nil {
		_ = s.socket.Close()
		return nil, hello{}, fmt.Errorf("%w%s", err, clockHint(s.path.Skew))
	}
	return s, theirs, nil
}

// admit checks the other end's membership, and enters the connection in the table.
func (h *Host) admit(s *session, theirs hello) error {
	if err := h.members.Admit(s.peer, theirs.Chain); err != nil {
		return err
	}
	if !s.tunnelled && !h.allowsNeighbour(s.peer) {
		return ErrNotNeighbour
	}
	if err := h.conns.add(s.peer, s.socket); err != nil {
		return err
	}
	// A revocation that came in between has missed this connection, so ask once more.
	if err := h.members.CheckMember(s.peer); err != nil {
		return err
	}
	if !s.tunnelled {
		h.recordPath(s.peer, s.path)
	}
	return nil
}
