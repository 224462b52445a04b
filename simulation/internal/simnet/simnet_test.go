package simnet

import (
	"context"
	"errors"
	"io"
	"math"
	"net"
	"os"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/nettest"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/machine"
)

const window = 3 << 20

// line returns hosts in a row, joined by copies of a link at the given rates.
func line(link Link, rates ...float64) (*Network, []*Host) {
	config := Config{Vertices: len(rates) + 1, Window: window, MTU: 1500}
	for i, rate := range rates {
		config.Links = append(config.Links, Link{i, i + 1, link.Latency, rate, link.Loss}, Link{i + 1, i, link.Latency, rate, link.Loss})
	}
	n, hosts := New(config), make([]*Host, config.Vertices)
	for i := range hosts {
		hosts[i] = n.AddHost(HostConfig{Vertex: i})
	}
	return n, hosts
}

func connect(from, to machine.Network, host string) (near, far net.Conn) {
	listener := check.Must(to.Listen(host + ":0"))
	defer listener.Close()
	near = check.Must(from.Dial(context.Background(), listener.Addr().String()))
	return near, check.Must(listener.Accept())
}

func pair(from, to *Host) (near, far net.Conn) {
	return connect(from.Boot(), to.Boot(), to.address.String())
}

func TestBothNetworksKeepTheContract(t *testing.T) {
	_, hosts := line(Link{Latency: 10 * time.Microsecond}, 1e10)
	loopback := machine.Real().Network
	for host, ends := range map[string][2]machine.Network{"127.0.0.1": {loopback, loopback}, hosts[1].address.String(): {hosts[0].Boot(), hosts[1].Boot()}} {
		t.Run(host, func(t *testing.T) {
			nettest.TestConn(t, func() (near, far net.Conn, stop func(), _ error) {
				near, far = connect(ends[0], ends[1], host)
				return near, far, func() { _, _ = near.Close(), far.Close() }, nil
			})
			listener := check.Must(ends[1].Listen(host + ":0"))
			_, err := ends[1].Listen(listener.Addr().String())
			check.That(t, errors.Is(err, syscall.EADDRINUSE), "listening twice: %v", err)
			check.OK(t, listener.Close())
			_, err = listener.Accept()
			check.That(t, errors.Is(err, net.ErrClosed), "accepting after close: %v", err)
			_, err = ends[0].Dial(t.Context(), listener.Addr().String())
			check.That(t, errors.Is(err, syscall.ECONNREFUSED), "dialling a closed port: %v", err)
		})
	}
}

// rates runs endless flows between pairs of hosts, and returns each one's steady bytes a second.
func rates(n *Network, pairs ...[2]*Host) []float64 {
	var senders sync.WaitGroup
	var fars []machine.Conn
	for _, p := range pairs {
		near, far := pair(p[0], p[1])
		fars = append(fars, machine.Count(far))
		senders.Go(func() {
			for err := error(nil); err == nil; {
				err = n.Ballast(near, 10e6)
			}
			_ = near.Close()
		})
	}
	time.Sleep(10 * time.Second)
	got := make([]float64, len(pairs))
	for i, far := range fars {
		got[i] = -float64(far.Received()) / 100
	}
	time.Sleep(100 * time.Second)
	for i, far := range fars {
		got[i] += float64(far.Received()) / 100
		_ = far.Close()
	}
	senders.Wait()
	return got
}

func near(t *testing.T, got []float64, want ...float64) {
	t.Helper()
	for i := range want {
		check.That(t, math.Abs(got[i]/want[i]-1) < 0.01, "got %.0f, want %.0f", got, want)
	}
}

func TestRates(t *testing.T) {
	const payload = 1448.0 / 1500
	synctest.Test(t, func(t *testing.T) {
		n, h := line(Link{Latency: time.Millisecond}, 100e6, 20e6)
		near(t, rates(n, [2]*Host{h[0], h[1]}, [2]*Host{h[0], h[2]}, [2]*Host{h[1], h[2]}, [2]*Host{h[2], h[0]}),
			90e6*payload, 10e6*payload, 10e6*payload, 20e6*payload)
		for _, load := range n.Loads()[2:] {
			check.That(t, load.Peak <= 20e6*payload+1 && load.Bytes > 2e9, "load: %+v", load)
		}

		n, h = line(Link{Latency: 50 * time.Millisecond}, 1e9)
		near(t, rates(n, [2]*Host{h[0], h[1]}, [2]*Host{h[0], h[1]}), window/0.1, window/0.1)

		n, h = line(Link{Latency: 50 * time.Millisecond, Loss: 1e-4}, 1e9)
		near(t, rates(n, [2]*Host{h[0], h[1]}), 1448/0.1*math.Sqrt(1.5e4))

		n, h = line(Link{Latency: time.Millisecond}, 1e9)
		slowDisk := n.AddHost(HostConfig{Vertex: 1, DiskRate: 5e6})
		near(t, rates(n, [2]*Host{h[0], slowDisk}), 5e6)
	})
}

func TestFaults(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, h := line(Link{Latency: 10 * time.Millisecond}, 1e6, 1e6)
		a, b := pair(h[0], h[2])
		send := func() error {
			_, _ = a.Write([]byte{1})
			check.OK(t, b.SetReadDeadline(time.Now().Add(time.Minute)))
			_, err := io.ReadFull(b, make([]byte, 1))
			return err
		}
		start := time.Now()
		check.OK(t, send())
		check.Equal(t, time.Since(start).Round(time.Millisecond), 20*time.Millisecond)

		heal := n.Isolate(h[0])
		check.That(t, errors.Is(send(), os.ErrDeadlineExceeded), "a partition lets bytes through")
		heal()
		check.OK(t, b.SetReadDeadline(time.Time{}))
		check.Equal(t, check.Must(b.Read(make([]byte, 9))), 1)

		h[0].PowerOff()
		check.OK(t, a.Close())
		check.That(t, errors.Is(send(), os.ErrDeadlineExceeded), "a machine without power says goodbye")
		h[0].Boot()
		check.That(t, errors.Is(send(), syscall.ECONNRESET), "its old connections outlive a reboot")

		n.AllowOnlyNeighbours()
		pair(h[0], h[1])
		for _, closed := range []*Host{h[2], n.AddHost(HostConfig{Vertex: 1, DialOnly: true})} {
			_, err := h[0].Boot().Dial(t.Context(), check.Must(closed.Boot().Listen("0.0.0.0:1")).Addr().String())
			check.That(t, errors.Is(err, syscall.ETIMEDOUT), "got %v", err)
		}
	})
}
