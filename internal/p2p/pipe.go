package p2p

import (
	"net"
	"sync/atomic"
	"time"
)

// sendTimeout is how long a peer may take no bytes. It is generous because the peer may be
// waiting for its disk.
const sendTimeout = 2 * time.Minute

// A pipe is the socket beneath TLS. For a lane it gathers TLS's 16 KiB records into large reads
// and writes, and bounds each wait; until then it does nothing.
type pipe struct {
	net.Conn
	onClose func()

	bulk     bool
	patience time.Duration
	received atomic.Int64
	in       []byte // read but not yet taken; a part of room
	room     []byte
	out      []byte // written but not yet sent
}

func (p *pipe) Read(b []byte) (int, error) {
	if len(p.in) == 0 {
		if len(b) >= len(p.room) {
			return p.receive(b)
		}
		n, err := p.receive(p.room)
		if n == 0 {
			return 0, err
		}
		p.in = p.room[:n]
	}
	n := copy(b, p.in)
	p.in = p.in[n:]
	return n, nil
}

func (p *pipe) receive(b []byte) (int, error) {
	if p.bulk {
		_ = p.SetReadDeadline(deadline(p.patience))
	}
	n, err := p.Conn.Read(b)
	p.received.Add(int64(n))
	return n, err
}

func (p *pipe) Write(b []byte) (int, error) {
	if len(p.out)+len(b) > cap(p.out) {
		if err := p.flush(); err != nil {
			return 0, err
		}
		if len(b) > cap(p.out) {
			return p.send(b)
		}
	}
	p.out = append(p.out, b...)
	return len(b), nil
}

func (p *pipe) flush() error {
	if len(p.out) == 0 {
		return nil
	}
	_, err := p.send(p.out)
	p.out = p.out[:0]
	return err
}

func (p *pipe) send(b []byte) (int, error) {
	if p.bulk {
		_ = p.SetWriteDeadline(deadline(sendTimeout))
	}
	return p.Conn.Write(b)
}

func (p *pipe) Close() error {
	if p.onClose != nil {
		p.onClose()
	}
	return p.Conn.Close()
}
