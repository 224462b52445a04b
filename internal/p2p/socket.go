package p2p

import (
	"net"
	"time"
)

const (
	// sendTimeout is how long a peer may take no bytes. It is generous because the peer may be
	// waiting for its disk.
	sendTimeout = 2 * time.Minute
	// A lane's buffers start small and grow as they fill, up to a size that makes system calls
	// cheap and still stays in a core's cache.
	firstBuffer, fullBuffer = 2 << 10, 256 << 10
)

// A socket is the socket beneath TLS. For a lane it gathers TLS's 16 KiB records into large reads
// and writes, and bounds each wait; until then it does nothing.
type socket struct {
	net.Conn
	onClose    func()
	firstWrite time.Time // when it first sent anything

	isLane        bool
	readTimeout   time.Duration
	maxReadBuffer int
	readBuffer    []byte
	unread        []byte // read but not yet taken; a part of room
	filled        bool   // the last read filled the room
	bufferWrites  bool
	unsent        []byte // written but not yet sent
}

func (p *socket) Read(b []byte) (int, error) {
	if len(p.unread) == 0 {
		if len(b) >= p.maxReadBuffer {
			return p.receive(b)
		}
		if p.readBuffer == nil || p.filled && len(p.readBuffer) < p.maxReadBuffer {
			p.readBuffer = make([]byte, min(max(firstBuffer, 8*len(p.readBuffer)), p.maxReadBuffer))
		}
		n, err := p.receive(p.readBuffer)
		if n == 0 {
			return 0, err
		}
		p.unread, p.filled = p.readBuffer[:n], n == len(p.readBuffer)
	}
	n := copy(b, p.unread)
	p.unread = p.unread[n:]
	return n, nil
}

func (p *socket) receive(b []byte) (int, error) {
	if p.isLane {
		_ = p.SetReadDeadline(deadline(p.readTimeout))
	}
	return p.Conn.Read(b)
}

func (p *socket) Write(b []byte) (int, error) {
	if !p.bufferWrites {
		return p.send(b)
	}
	if len(p.unsent)+len(b) > fullBuffer {
		if err := p.flush(); err != nil {
			return 0, err
		}
	}
	p.unsent = append(p.unsent, b...)
	return len(b), nil
}

func (p *socket) flush() error {
	if len(p.unsent) == 0 {
		return nil
	}
	_, err := p.send(p.unsent)
	p.unsent = p.unsent[:0]
	return err
}

func (p *socket) send(b []byte) (int, error) {
	if p.isLane {
		_ = p.SetWriteDeadline(deadline(sendTimeout))
	} else if p.firstWrite.IsZero() {
		p.firstWrite = time.Now()
	}
	return p.Conn.Write(b)
}

func (p *socket) Close() error {
	if p.onClose != nil {
		p.onClose()
	}
	return p.Conn.Close()
}
