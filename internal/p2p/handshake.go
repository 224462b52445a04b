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
	// maxHello is the most bytes in a hello, and so the most that a stranger can make a node read.
	// The longest chain of certificates fits.
	maxHello = 96 << 10
)

// A purpose says what a connection becomes after its handshake.
type purpose uint8

const (
	forMesh         purpose = iota + 1 // a libp2p connection
	forLane                            // a lane on which the listener serves data
	forJoin                            // a stranger's request to join; the hellos are the whole exchange
	forCallback                        // a lane on which the dialler serves data, at the listener's request
	forIntroduction                    // a tunnel from a stranger to the admin who invited it
	forCall                            // one stream of a protocol, inside a tunnel
)

// A hello is the first message in each direction, after TLS. The dialler sends its hello first.
type hello struct {
	Purpose purpose `cbor:"1,keyasint,omitempty"`
	// Chain has the certificates that prove the sender's membership.
	Chain [][]byte `cbor:"2,keyasint,omitempty"`
	// Time is the sender's clock, in Unix milliseconds.
	Time int64 `cbor:"3,keyasint"`
	// Clear asks for, or agrees to, a lane that drops encryption after the hellos.
	Clear bool `cbor:"4,keyasint,omitempty"`
	// Body depends on the purpose. It is a request to join or its answer, a callback's ID, an invite's pass, or the
	// protocol of a call.
	Body []byte `cbor:"5,keyasint,omitempty"`
	// Refusal, if set, is the listener's reason for refusing the connection.
	Refusal string `cbor:"6,keyasint,omitempty"`
	// Indirect says that only the direct connection is refused. The member may still use a route through other sites.
	Indirect bool `cbor:"7,keyasint,omitempty"`
}

// ErrNotNeighbour means that two members may not connect directly, because one of them restricts its neighbours.
var ErrNotNeighbour = errors.New("the two are not allowed to be neighbours")

var errNoAddress = errors.New("it has no address to dial")

// A handshakeTimeoutError means that a peer accepted the TCP connection but did not finish the handshake in time.
// The peer is then running, and is probably overloaded.
type handshakeTimeoutError struct{ address net.Addr }

func (e handshakeTimeoutError) Error() string {
	return fmt.Sprintf("%s accepted the connection, but did not answer in time", e.address)
}

func (handshakeTimeoutError) Unwrap() error { return context.DeadlineExceeded }

// A RefusedError is a peer's reason for refusing a connection from this node.
type RefusedError struct{ Reason string }

func (r *RefusedError) Error() string { return "refused: " + r.Reason }

// Is makes every RefusedError match errkind.ErrDenied.
func (*RefusedError) Is(target error) bool { return target == errkind.ErrDenied }

// A session is a TLS connection whose other end has proved which key it holds. It need not be a member.
type session struct {
	*tls.Conn
	raw       machine.Conn // the network connection
	socket    *socket      // wraps raw, and lies beneath TLS
	key       crypto.PubKey
	peer      peer.ID
	path      Path
	tunnelled bool // the connection runs through other sites

	// The listening end sets one of these, if the connection's purpose needs it.
	callback pendingCallback     // forCallback: the call that waits for this lane
	inviter  *Stream             // forIntroduction: the tunnel to the inviter
	serve    func(*Stream) error // forCall: the protocol's handler
}

// A dialer makes connections and runs handshakes with this node's key. It knows nothing of membership, so a stranger
// can use one to join.
type dialer struct {
	identity *p2ptls.Identity
	network  machine.Network
}

func newDialer(key crypto.PrivKey, network machine.Network) (dialer, error) {
	// The key is the identity, so the TLS certificate is valid for all time. Real dates would only turn a wrong clock
	// into an obscure failure.
	identity, err := p2ptls.NewIdentity(key, p2ptls.WithCertTemplate(&x509.Certificate{
		SerialNumber: big.NewInt(1),
		Subject:      pkix.Name{CommonName: "ferry"},
		NotBefore:    time.Unix(0, 0),
		NotAfter:     time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC),
	}))
	return dialer{identity: identity, network: network}, err
}

// secure runs TLS on raw. It is the client of the expected peer or, if expect is empty, a server for any peer.
// It has no timeout of its own: the caller ends it by closing raw.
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

	err := s.HandshakeContext(context.Background())
	if _, mismatch := errors.AsType[sec.ErrPeerIDMismatch](err); mismatch {
		return nil, fmt.Errorf("another node answers at %s", raw.RemoteAddr())
	}
	if err != nil {
		return nil, fmt.Errorf("TLS with %s: %w", raw.RemoteAddr(), err)
	}

	s.key = <-keys
	s.peer, err = peer.IDFromPublicKey(s.key)
	return s, err
}

// connect dials a peer at one address and runs the handshake. It returns the peer's hello.
func (d dialer) connect(ctx context.Context, id peer.ID, address string, mine hello) (*session, hello, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()

	start := time.Now()
	raw, err := d.network.Dial(ctx, address)
	if err != nil {
		return nil, hello{}, err
	}
	dialTime := time.Since(start)

	s, theirs, err := d.handshake(ctx, raw, id, mine)
	if err != nil {
		return nil, hello{}, err
	}
	s.path.RTT = min(dialTime, s.path.RTT)
	s.path.address = address
	return s, theirs, nil
}

// handshake runs the dialling end of the handshake, and returns the peer's hello. It closes raw if it fails.
// If ctx ends first, the error wraps the context's error.
func (d dialer) handshake(ctx context.Context, raw net.Conn, id peer.ID, mine hello) (*session, hello, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()

	stopWatching := context.AfterFunc(ctx, func() { _ = raw.Close() })
	s, theirs, err := d.exchangeHellos(raw, id, mine)
	interrupted := !stopWatching()

	switch {
	case interrupted && errors.Is(ctx.Err(), context.DeadlineExceeded):
		return nil, hello{}, handshakeTimeoutError{raw.RemoteAddr()}
	case interrupted:
		return nil, hello{}, fmt.Errorf("handshake with %s: %w", raw.RemoteAddr(), ctx.Err())
	case err != nil:
		_ = raw.Close()
		return nil, hello{}, err
	}
	return s, theirs, nil
}

// exchangeHellos runs TLS as the client, sends a hello, and reads the peer's. A refusal is returned as an error.
func (d dialer) exchangeHellos(raw net.Conn, id peer.ID, mine hello) (*session, hello, error) {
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
	if err != nil {
		return nil, hello{}, fmt.Errorf("greet %s: %w", raw.RemoteAddr(), err)
	}
	s.path = Path{RTT: time.Since(start), Skew: clockSkew(theirs)}

	switch {
	case theirs.Indirect:
		return nil, hello{}, ErrNotNeighbour
	case theirs.Refusal != "":
		return nil, hello{}, &RefusedError{Reason: theirs.Refusal + clockHint(s.path.Skew)}
	}
	return s, theirs, nil
}

// connectAny dials all of a peer's addresses at once, and keeps the first connection whose handshake succeeds.
// If all fail, it prefers to return a refusal, which says more than a network error does.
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

	best := outcome{err: errNoAddress}
	for range addresses {
		o := <-outcomes
		switch {
		case best.err == nil: // Another address has won already.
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

// dial connects to a member, and checks its membership. A key that is unknown here may be dialled, because its hello
// can prove that it is a member; a revoked or expired member may not.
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

// admit checks the peer's membership, and enters the connection in the table.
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

	// A revocation that arrived after the first check did not find this connection in the table, so check again.
	if err := h.members.CheckMember(s.peer); err != nil {
		return err
	}
	if !s.tunnelled {
		h.recordPath(s.peer, s.path)
	}
	return nil
}
