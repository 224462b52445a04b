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

// A pipe is the socket beneath TLS. For a lane it gathers TLS's 16 KiB records into large reads
// and writes, and bounds each wait; until then it does nothing.
type pipe struct {
	net.Conn
	onClose func()
	spoke   time.Time // when it first sent anything

	bulk      bool
	patience  time.Duration
	maxRoom   int
	room      []byte
	in        []byte // read but not yet taken; a part of room
	filled    bool   // the last read filled the room
	gathering bool
	out       []byte // written but not yet sent
}

func (p *pipe) Read(b []byte) (int, error) {
	if len(p.in) == 0 {
		if len(b) >= p.maxRoom {
			return p.receive(b)
		}
		if p.room == nil || p.filled && len(p.room) < p.maxRoom {
			p.room = make([]byte, min(max(firstBuffer, 8*len(p.room)), p.maxRoom))
		}
		n, err := p.receive(p.room)
		if n == 0 {
			return 0, err
		}
		p.in, p.filled = p.room[:n], n == len(p.room)
	}
	n := copy(b, p.in)
	p.in = p.in[n:]
	return n, nil
}

func (p *pipe) receive(b []byte) (int, error) {
	if p.bulk {
		_ = p.SetReadDeadline(deadline(p.patience))
	}
	return p.Conn.Read(b)
}

func (p *pipe) Write(b []byte) (int, error) {
	if !p.gathering {
		return p.send(b)
	}
	if len(p.out)+len(b) > fullBuffer {
		if err := p.flush(); err != nil {
			return 0, err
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
	} else if p.spoke.IsZero() {
		p.spoke = time.Now()
	}
	return p.Conn.Write(b)
}

func (p *pipe) Close() error {
	if p.onClose != nil {
		p.onClose()
	}
	return p.Conn.Close()
}
