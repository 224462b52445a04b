package p2p

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/disk"
)

const (
	laneProtocol = "/ferry/lane/1"

	// laneBuffer is the size of a lane's reads and writes: enough to make system calls cheap, and
	// little enough to stay in a core's cache.
	laneBuffer = 256 << 10
	// sendfileFrom is the size from which a range of a file goes by itself, through the kernel.
	sendfileFrom = 64 << 10
)

type laneMemory [laneBuffer]byte

var laneMemories = sync.Pool{New: func() any { return new(laneMemory) }}

// A LaneHandler serves the lanes that members open.
type LaneHandler interface {
	// AllowsClear reports whether a lane from this member may drop encryption.
	AllowsClear(id peer.ID) bool
	// ServeLane returns when the lane has ended.
	ServeLane(*Lane)
}

// A Lane carries bulk data between two members, with no multiplexer in the way. One goroutine may
// read it while another writes.
type Lane struct {
	Peer peer.ID
	// Clear is set if the bytes are not encrypted.
	Clear bool

	pipe *pipe
	data io.ReadWriter // TLS over pipe, or pipe
}

func newLane(s *session, clear bool) *Lane {
	s.pipe.bulk, s.pipe.patience = true, StallTimeout
	if clear {
		// TLS has read nothing ahead, because each end is silent until it has the other's hello.
		return &Lane{s.peer, true, s.pipe, s.pipe}
	}
	return &Lane{s.peer, false, s.pipe, s.Conn}
}

// Over makes a lane of a connection that is already secure.
func Over(conn net.Conn, id peer.ID) *Lane {
	p := &pipe{Conn: conn, bulk: true, patience: StallTimeout}
	return &Lane{Peer: id, pipe: p, data: p}
}

// HandleLanes sets, before Listen, what serves lanes.
func (h *Host) HandleLanes(handler LaneHandler) {
	h.door.lanes = handler
	h.Handle(laneProtocol, func(s *Stream) error {
		handler.ServeLane(s.lane())
		return nil
	})
}

// DialLane opens a lane to a member. It is clear only if both ends wish it. If the member cannot
// be dialled but is connected, a libp2p stream serves as the lane.
func (h *Host) DialLane(ctx context.Context, id peer.ID, clear bool) (*Lane, error) {
	addresses := []string{h.Path(id).address}
	if addresses[0] == "" {
		addresses = hostPorts(h.Peerstore().Addrs(id))
	}
	// A firewall may swallow the dial, and the stream should not have to wait long behind it.
	dialing, cancel := context.WithTimeout(ctx, 3*time.Second+6*h.Path(id).RTT)
	defer cancel()
	s, theirs, err := h.dial(dialing, id, addresses, hello{Purpose: forLane, Clear: clear})
	if err == nil {
		return newLane(s, clear && theirs.Clear), nil
	}
	if ctx.Err() != nil || !h.Connected(id) {
		return nil, err
	}
	stream, streamErr := h.Open(context.WithoutCancel(ctx), id, laneProtocol)
	if streamErr != nil {
		return nil, errors.Join(err, streamErr)
	}
	return stream.lane(), nil
}

// lane makes a lane of the stream, which then keeps time for itself.
func (s *Stream) lane() *Lane { return Over(streamConn{s}, s.Peer) }

type streamConn struct{ *Stream }

func (c streamConn) Read(p []byte) (int, error)         { return c.data.Read(p) }
func (c streamConn) LocalAddr() net.Addr                { return nil }
func (c streamConn) RemoteAddr() net.Addr               { return nil }
func (c streamConn) SetDeadline(t time.Time) error      { return c.stream.SetDeadline(t) }
func (c streamConn) SetReadDeadline(t time.Time) error  { return c.stream.SetReadDeadline(t) }
func (c streamConn) SetWriteDeadline(t time.Time) error { return c.stream.SetWriteDeadline(t) }

func (l *Lane) Read(p []byte) (int, error)  { return l.data.Read(p) }
func (l *Lane) Write(p []byte) (int, error) { return l.data.Write(p) }

// Close interrupts reads and writes. Bytes that were not flushed are lost.
func (l *Lane) Close() error { return l.pipe.Close() }

// SetPatience sets how long each read may wait. Only the reader calls it.
func (l *Lane) SetPatience(patience time.Duration) { l.pipe.patience = patience }

// Received returns the bytes that have arrived so far, as they arrive.
func (l *Lane) Received() int64 { return l.pipe.received.Load() }

// Receive runs read with the lane's reads made in bulk. The peer must have sent nothing beyond
// what read takes.
func (l *Lane) Receive(read func() error) error {
	memory := laneMemories.Get().(*laneMemory)
	defer laneMemories.Put(memory)
	if l.pipe.room = memory[:]; l.data == io.ReadWriter(l.pipe) {
		l.pipe.room = memory[:sendfileFrom] // whole chunks then go straight to their buffers
	}
	err := read()
	if err == nil && len(l.pipe.in) > 0 {
		err = errors.New("the peer sent more than was asked for")
	}
	l.pipe.room, l.pipe.in = nil, nil
	return err
}

// Send runs write with the lane's writes gathered, and flushes them.
func (l *Lane) Send(write func(*Sender) error) error {
	out, scratch := laneMemories.Get().(*laneMemory), laneMemories.Get().(*laneMemory)
	defer laneMemories.Put(out)
	defer laneMemories.Put(scratch)
	l.pipe.out = out[:0]
	defer func() { l.pipe.out = nil }()
	s := &Sender{l, scratch[: 0 : laneBuffer/2]}
	if err := write(s); err != nil {
		return err
	}
	return s.Flush()
}

// A Sender gathers small writes, so that many small files share a TLS record.
type Sender struct {
	lane  *Lane
	plain []byte
}

// WriteByte sends one byte.
func (s *Sender) WriteByte(b byte) error {
	if len(s.plain) == cap(s.plain) {
		if err := s.seal(); err != nil {
			return err
		}
	}
	s.plain = append(s.plain, b)
	return nil
}

// WriteFile sends a range of a file.
func (s *Sender) WriteFile(file disk.File, offset, length int64) error {
	if s.lane.Clear && length >= sendfileFrom {
		if err := s.Flush(); err != nil {
			return err
		}
		_ = s.lane.pipe.SetWriteDeadline(deadline(sendTimeout))
		return file.SendTo(s.lane.pipe.Conn, offset, length)
	}
	for length > 0 {
		if len(s.plain) == cap(s.plain) {
			if err := s.seal(); err != nil {
				return err
			}
		}
		part := s.plain[len(s.plain):min(int64(cap(s.plain)), int64(len(s.plain))+length)]
		if n, err := file.ReadAt(part, offset); n < len(part) {
			return err
		}
		s.plain = s.plain[:len(s.plain)+len(part)]
		offset, length = offset+int64(len(part)), length-int64(len(part))
	}
	return nil
}

// Flush sends all that has been written.
func (s *Sender) Flush() error {
	if err := s.seal(); err != nil {
		return err
	}
	return s.lane.pipe.flush()
}

func (s *Sender) seal() error {
	_, err := s.lane.Write(s.plain)
	s.plain = s.plain[:0]
	return err
}
