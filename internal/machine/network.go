package machine

import (
	"context"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
)

// A Network carries reliable byte streams between addresses of the form host:port.
type Network interface {
	Listen(address string) (net.Listener, error)
	Dial(ctx context.Context, address string) (net.Conn, error)
	// Addresses returns the machine's own addresses.
	Addresses() ([]netip.Addr, error)
}

// A Conn is a connection that counts the bytes that it has received. Received may be called from any goroutine.
type Conn interface {
	net.Conn
	Received() int64
}

// Count returns conn as a [Conn]. If conn does not count its bytes already, Count wraps it in a counter.
func Count(conn net.Conn) Conn {
	if counting, ok := conn.(Conn); ok {
		return counting
	}
	return &countingConn{Conn: conn}
}

// SetBuffers sets the sizes of a socket's read and write buffers. A size of zero leaves that buffer alone, and the
// kernel may cap a size. SetBuffers does nothing if conn is not a socket.
func SetBuffers(conn net.Conn, read, write int) {
	if counted, ok := conn.(*countingConn); ok {
		conn = counted.Conn
	}
	socket, ok := conn.(interface {
		SetReadBuffer(int) error
		SetWriteBuffer(int) error
	})
	if ok && read > 0 {
		_ = socket.SetReadBuffer(read)
	}
	if ok && write > 0 {
		_ = socket.SetWriteBuffer(write)
	}
}

// A countingConn counts the bytes that are read from a connection.
type countingConn struct {
	net.Conn
	received atomic.Int64
}

func (c *countingConn) Received() int64 { return c.received.Load() }

func (c *countingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.received.Add(int64(n))
	return n, err
}

// ReadFrom passes the copy to the underlying connection, so that it can still use sendfile.
func (c *countingConn) ReadFrom(r io.Reader) (int64, error) { return io.Copy(c.Conn, r) }

// tcpNetwork is the real network.
type tcpNetwork struct{}

// Listen turns Multipath TCP off, because its sockets ignore some tuning, and lanes already give parallel streams.
func (tcpNetwork) Listen(address string) (net.Listener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false)
	return config.Listen(context.Background(), "tcp", address)
}

func (tcpNetwork) Dial(ctx context.Context, address string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

func (tcpNetwork) Addresses() ([]netip.Addr, error) {
	networks, err := net.InterfaceAddrs()
	var addresses []netip.Addr
	for _, network := range networks {
		if prefix, err := netip.ParsePrefix(network.String()); err == nil {
			addresses = append(addresses, prefix.Addr())
		}
	}
	return addresses, err
}
