package p2p

import (
	"io"
	"net"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/machine"
)

const (
	// minSendfileSize is the size from which a range of a file goes by itself, through the kernel.
	minSendfileSize = 64 << 10
	// senderBufferSize is how much is gathered before it is encrypted.
	senderBufferSize = 128 << 10
	// sendfileStep is how much the kernel is given at once, so that a slow peer is not taken for a
	// stalled one.
	sendfileStep = 1 << 20
)

// A Lane carries bulk data between two members, with no multiplexer in the way. One goroutine may
// read it while another writes.
type Lane struct {
	Peer peer.ID
	// Clear is set if the bytes are not encrypted.
	Clear bool

	conn     machine.Conn
	socket   *socket
	data     io.ReadWriter // TLS over pipe, or pipe
	buffered []byte        // gathered by a Sender
}

func newLane(s *session, inClear bool) *Lane {
	s.socket.isLane, s.socket.readTimeout, s.socket.maxReadBuffer = true, StallTimeout, fullBuffer
	lane := &Lane{Peer: s.peer, Clear: inClear, conn: s.raw, socket: s.socket, data: s.Conn}
	if inClear {
		// TLS has read nothing ahead, because each end is silent until it has the other's hello.
		// With less room, whole chunks go straight to their buffers.
		lane.data, s.socket.maxReadBuffer = s.socket, minSendfileSize
	}
	return lane
}

// Over makes a lane of a connection that is already secure.
func Over(conn net.Conn, id peer.ID) *Lane {
	counted := machine.Count(conn)
	p := &socket{Conn: counted, isLane: true, readTimeout: StallTimeout, maxReadBuffer: minSendfileSize}
	return &Lane{Peer: id, conn: counted, socket: p, data: p}
}

func (l *Lane) Read(p []byte) (int, error)  { return l.data.Read(p) }
func (l *Lane) Write(p []byte) (int, error) { return l.data.Write(p) }

// Close interrupts reads and writes. Bytes that were not flushed are lost.
func (l *Lane) Close() error { return l.socket.Close() }

// SetReadTimeout sets how long each read may wait. Only the reader calls it.
func (l *Lane) SetReadTimeout(timeout time.Duration) { l.socket.readTimeout = timeout }

// SetBuffers fixes the sizes of the socket's buffers, but for one that is zero.
func (l *Lane) SetBuffers(read, write int) { machine.SetBuffers(l.conn, read, write) }

// Received returns the bytes that have arrived so far, as they arrive.
func (l *Lane) Received() int64 { return l.conn.Received() }

// Sender makes the lane gather its writes from now on, so that many small files share a TLS
// record and a system call.
func (l *Lane) Sender() Sender {
	l.socket.bufferWrites = true
	return Sender{l}
}

// A Sender writes to a lane when it has enough, or is flushed.
type Sender struct{ lane *Lane }

func (s Sender) Write(p []byte) (int, error) {
	s.lane.buffered = append(s.lane.buffered, p...)
	return len(p), s.writeBuffered(senderBufferSize)
}

// WriteFile sends a range of a file.
func (s Sender) WriteFile(file disk.File, offset, length int64) error {
	l := s.lane
	for end := offset + length; offset < end; {
		var step int64
		var err error
		if l.Clear && end-offset >= minSendfileSize {
			if step, err = min(end-offset, sendfileStep), s.Flush(); err == nil {
				_ = l.conn.SetWriteDeadline(deadline(sendTimeout))
				err = file.SendTo(l.conn, offset, step)
			}
		} else if end-offset >= minSendfileSize && len(l.buffered) > 0 {
			// A long read starts the buffer. Some processors copy three times as slowly to an address that is a few
			// bytes off its source's, as it would be after a file's status.
			err = s.writeBuffered(1)
		} else {
			step = min(end-offset, int64(senderBufferSize-len(l.buffered)))
			err = s.bufferFileRange(file, offset, int(step))
		}
		offset += step
		if err != nil {
			return err
		}
	}
	return nil
}

func (s Sender) bufferFileRange(file disk.File, offset int64, length int) error {
	l, start := s.lane, len(s.lane.buffered)
	l.buffered = slices.Grow(l.buffered, length)[:start+length]
	if n, err := file.ReadAt(l.buffered[start:], offset); n < length {
		return err
	}
	return s.writeBuffered(senderBufferSize)
}

// writeBuffered passes on what has been gathered, if that is at least so much.
func (s Sender) writeBuffered(least int) error {
	if len(s.lane.buffered) < least {
		return nil
	}
	_, err := s.lane.Write(s.lane.buffered)
	s.lane.buffered = s.lane.buffered[:0]
	return err
}

// Flush sends all that has been written.
func (s Sender) Flush() error {
	if err := s.writeBuffered(1); err != nil {
		return err
	}
	return s.lane.socket.flush()
}

// Conn returns the connection beneath the lane.
func (s Sender) Conn() net.Conn { return s.lane.conn }
