package p2p

import (
	"net"
	"time"
)

const (
	// sendTimeout is how long a write may wait for the peer to accept bytes. It is generous because the peer may be
	// waiting for its disk.
	sendTimeout = 2 * time.Minute
	// A lane's read buffer starts at firstBuffer bytes and grows while reads fill it. Buffers of fullBuffer bytes make
	// system calls cheap, and still fit in a core's cache.
	firstBuffer = 2 << 10
	fullBuffer  = 256 << 10
)

// A socket is the network connection beneath TLS. For a lane, it combines TLS's records of 16 KiB into large reads and
// writes, and sets a deadline for each. For any other connection, it passes reads and writes straight through.
type socket struct {
	net.Conn
	onClose    func()    // removes the connection from the connTable
	firstWrite time.Time // when the first bytes were sent, from which a listener measures the round trip

	isLane      bool
	readTimeout time.Duration

	maxReadBuffer int    // a read of at least this many bytes bypasses the buffer
	readBuffer    []byte // allocated at the first buffered read
	unread        []byte // the part of readBuffer that the caller has not taken yet
	filled        bool   // the last read filled readBuffer, so the next read gets a larger buffer

	bufferWrites bool
	unsent       []byte
}

func (s *socket) Read(b []byte) (int, error) {
	if len(s.unread) == 0 {
		if len(b) >= s.maxReadBuffer {
			return s.receive(b)
		}

		if s.readBuffer == nil || (s.filled && len(s.readBuffer) < s.maxReadBuffer) {
			size := max(firstBuffer, 8*len(s.readBuffer))
			s.readBuffer = make([]byte, min(size, s.maxReadBuffer))
		}
		n, err := s.receive(s.readBuffer)
		if n == 0 {
			return 0, err
		}
		s.unread = s.readBuffer[:n]
		s.filled = n == len(s.readBuffer)
	}

	n := copy(b, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

// receive reads from the network, without buffering.
func (s *socket) receive(b []byte) (int, error) {
	if s.isLane {
		_ = s.SetReadDeadline(deadline(s.readTimeout))
	}
	return s.Conn.Read(b)
}

func (s *socket) Write(b []byte) (int, error) {
	if !s.bufferWrites {
		return s.send(b)
	}
	if len(s.unsent)+len(b) > fullBuffer {
		if err := s.flush(); err != nil {
			return 0, err
		}
	}
	s.unsent = append(s.unsent, b...)
	return len(b), nil
}

func (s *socket) flush() error {
	if len(s.unsent) == 0 {
		return nil
	}
	_, err := s.send(s.unsent)
	s.unsent = s.unsent[:0]
	return err
}

// send writes to the network, without buffering.
func (s *socket) send(b []byte) (int, error) {
	if s.isLane {
		_ = s.SetWriteDeadline(deadline(sendTimeout))
	} else if s.firstWrite.IsZero() {
		s.firstWrite = time.Now()
	}
	return s.Conn.Write(b)
}

func (s *socket) Close() error {
	if s.onClose != nil {
		s.onClose()
	}
	return s.Conn.Close()
}
