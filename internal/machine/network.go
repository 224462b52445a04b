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

// A Conn is a connection that can be asked, from any goroutine, how much has come over it.
type Conn interface {
	net.Conn
	Received() int64
}

// Count returns conn if it keeps count itself, and otherwise counts what is read from it.
func Count(conn net.Conn) Conn {
	if counting, ok := conn.(Conn); ok {
		return counting
	}
	return &countingConn{Conn: conn}
}

// SetBuffers fixes the sizes of a socket's buffers, but for one that is zero. The kernel may cap them,
// and a connection that is no socket has none.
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

// ReadFrom keeps the way to sendfile open.
func (c *countingConn) ReadFrom(r io.Reader) (int64, error) { return io.Copy(c.Conn, r) }

type tcpNetwork struct{}

// Multipath TCP is off because its sockets ignore some tuning and gain nothing beside lanes.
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
