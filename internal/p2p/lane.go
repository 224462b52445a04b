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
	// minSendfileSize is the shortest range of a file that an unencrypted lane sends with sendfile.
	// Shorter ranges are buffered together.
	minSendfileSize = 64 << 10
	// senderBufferSize is how many bytes a Sender collects before it encrypts them.
	senderBufferSize = 128 << 10
	// sendfileStep is the most bytes in one call of sendfile. Each call gets a new deadline, so that a slow peer is not
	// mistaken for a stalled peer.
	sendfileStep = 1 << 20
)

// A Lane is a connection that carries bulk data between two members, without libp2p's multiplexer. One goroutine may
// read from it while another writes.
type Lane struct {
	// Peer is the member at the other end.
	Peer peer.ID
	// Clear is set if the bytes are not encrypted.
	Clear bool

	conn     machine.Conn
	socket   *socket       // wraps conn
	data     io.ReadWriter // TLS over socket, or socket itself
	buffered []byte        // what a Sender has collected and not yet written to data
}

// newLane turns a connection whose handshake has ended into a lane.
func newLane(s *session, inClear bool) *Lane {
	s.socket.isLane = true
	s.socket.readTimeout = StallTimeout
	s.socket.maxReadBuffer = fullBuffer
	lane := &Lane{Peer: s.peer, Clear: inClear, conn: s.raw, socket: s.socket, data: s.Conn}

	if inClear {
		// Bypassing TLS loses no bytes, because each end sends nothing more until it has the other's hello.
		lane.data = s.socket
		// With a smaller buffer, reads of whole chunks bypass the buffer and save a copy.
		s.socket.maxReadBuffer = minSendfileSize
	}
	return lane
}

// LaneOver makes a lane from a connection to a member that is secure already.
func LaneOver(conn net.Conn, id peer.ID) *Lane {
	counted := machine.Count(conn)
	s := &socket{Conn: counted, isLane: true, readTimeout: StallTimeout, maxReadBuffer: minSendfileSize}
	return &Lane{Peer: id, conn: counted, socket: s, data: s}
}

func (l *Lane) Read(p []byte) (int, error)  { return l.data.Read(p) }
func (l *Lane) Write(p []byte) (int, error) { return l.data.Write(p) }

// Close interrupts reads and writes. Bytes that were not flushed are lost.
func (l *Lane) Close() error { return l.socket.Close() }

// SetReadTimeout sets how long each read may wait. Only the goroutine that reads may call it.
func (l *Lane) SetReadTimeout(timeout time.Duration) { l.socket.readTimeout = timeout }

// SetBuffers sets the sizes of the kernel's buffers for the socket. A size of zero leaves that buffer as it is.
func (l *Lane) SetBuffers(read, write int) { machine.SetBuffers(l.conn, read, write) }

// Received returns the number of bytes that have arrived so far. It advances even in the middle of a long read.
func (l *Lane) Received() int64 { return l.conn.Received() }

// Sender returns a buffered writer for the lane, with which many small files share a TLS record and a system call.
// From then on, bytes that are written to the lane may not be sent until [Sender.Flush] is called.
func (l *Lane) Sender() Sender {
	l.socket.bufferWrites = true
	return Sender{l}
}

// A Sender writes to a lane through a buffer, which it sends when it is full or flushed.
type Sender struct{ lane *Lane }

func (s Sender) Write(p []byte) (int, error) {
	s.lane.buffered = append(s.lane.buffered, p...)
	return len(p), s.writeBuffered(senderBufferSize)
}

// WriteFile sends a range of a file.
func (s Sender) WriteFile(file disk.File, offset, length int64) error {
	for length > 0 {
		written, err := s.writeSomeOfFile(file, offset, length)
		if err != nil {
			return err
		}
		offset += written
		length -= written
	}
	return nil
}

// writeSomeOfFile sends or buffers the start of a range of a file, and returns how many bytes that was.
func (s Sender) writeSomeOfFile(file disk.File, offset, length int64) (int64, error) {
	l := s.lane
	long := length >= minSendfileSize

	if long && l.Clear {
		if err := s.Flush(); err != nil {
			return 0, err
		}
		step := min(length, sendfileStep)
		_ = l.conn.SetWriteDeadline(deadline(sendTimeout))
		return step, file.SendTo(l.conn, offset, step)
	}

	// A long read goes to the start of the buffer. After a short header its address would be a few bytes out of
	// alignment with the source, and some processors then copy three times as slowly.
	if long {
		if err := s.writeBuffered(1); err != nil {
			return 0, err
		}
	}
	step := min(length, int64(senderBufferSize-len(l.buffered)))
	return step, s.bufferFileRange(file, offset, int(step))
}

// bufferFileRange reads a range of a file into the buffer, and writes the buffer if it is then full.
func (s Sender) bufferFileRange(file disk.File, offset int64, length int) error {
	l := s.lane
	start := len(l.buffered)
	l.buffered = slices.Grow(l.buffered, length)[:start+length]
	if n, err := file.ReadAt(l.buffered[start:], offset); n < length {
		return err
	}
	return s.writeBuffered(senderBufferSize)
}

// writeBuffered writes the buffer to the lane, if the buffer holds at least the given number of bytes.
func (s Sender) writeBuffered(least int) error {
	if len(s.lane.buffered) < least {
		return nil
	}
	_, err := s.lane.Write(s.lane.buffered)
	s.lane.buffered = s.lane.buffered[:0]
	return err
}

// Flush sends everything that has been written.
func (s Sender) Flush() error {
	if err := s.writeBuffered(1); err != nil {
		return err
	}
	return s.lane.socket.flush()
}

// Conn returns the connection beneath the lane.
func (s Sender) Conn() net.Conn { return s.lane.conn }
