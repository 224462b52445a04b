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

// newLine returns a network of hosts in a row. Its links have the latency and loss of link, and the given rates.
func newLine(link Link, rates ...float64) (*Network, []*Host) {
	config := Config{Vertices: len(rates) + 1, Window: window, MTU: 1500}
	for i, rate := range rates {
		config.Links = append(config.Links,
			Link{From: i, To: i + 1, Latency: link.Latency, Rate: rate, Loss: link.Loss},
			Link{From: i + 1, To: i, Latency: link.Latency, Rate: rate, Loss: link.Loss})
	}

	n := New(config)
	hosts := make([]*Host, config.Vertices)
	for i := range hosts {
		hosts[i] = n.AddHost(HostConfig{Vertex: i})
	}
	return n, hosts
}

// connect returns both ends of a new connection. The host is the IP address of the network to.
func connect(from, to machine.Network, host string) (near, far net.Conn) {
	listener := check.Must(to.Listen(host + ":0"))
	defer listener.Close()
	near = check.Must(from.Dial(context.Background(), listener.Addr().String()))
	return near, check.Must(listener.Accept())
}

func connectHosts(from, to *Host) (near, far net.Conn) {
	return connect(from.Boot(), to.Boot(), to.address.String())
}

func TestBothNetworksKeepTheContract(t *testing.T) {
	_, hosts := newLine(Link{Latency: 10 * time.Microsecond}, 1e10)
	loopback := machine.Real().Network
	endsByHost := map[string][2]machine.Network{
		"127.0.0.1":               {loopback, loopback},
		hosts[1].address.String(): {hosts[0].Boot(), hosts[1].Boot()},
	}
	for host, ends := range endsByHost {
		t.Run(host, func(t *testing.T) {
			nettest.TestConn(t, func() (near, far net.Conn, stop func(), _ error) {
				near, far = connect(ends[0], ends[1], host)
				stop = func() {
					_ = near.Close()
					_ = far.Close()
				}
				return near, far, stop, nil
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

// measureRates runs an endless flow between each pair of hosts, and returns each flow's steady bytes a second.
func measureRates(n *Network, pairs ...[2]*Host) []float64 {
	var senders sync.WaitGroup
	var receivers []machine.Conn
	for _, p := range pairs {
		near, far := connectHosts(p[0], p[1])
		receivers = append(receivers, machine.Count(far))
		senders.Go(func() {
			defer near.Close()
			for {
				if err := n.Ballast(near, 10e6); err != nil {
					return
				}
			}
		})
	}

	time.Sleep(10 * time.Second) // for slow start to end
	before := make([]int64, len(pairs))
	for i, far := range receivers {
		before[i] = far.Received()
	}

	time.Sleep(100 * time.Second)
	got := make([]float64, len(pairs))
	for i, far := range receivers {
		got[i] = float64(far.Received()-before[i]) / 100
		_ = far.Close()
	}
	senders.Wait()
	return got
}

func checkWithinOnePercent(t *testing.T, got []float64, want ...float64) {
	t.Helper()
	for i := range want {
		check.That(t, math.Abs(got[i]/want[i]-1) < 0.01, "got %.0f, want %.0f", got, want)
	}
}

func TestRates(t *testing.T) {
	const payload = 1448.0 / 1500
	synctest.Test(t, func(t *testing.T) {
		// Flows share links max-min fairly, and the two directions of a link are separate.
		n, h := newLine(Link{Latency: time.Millisecond}, 100e6, 20e6)
		got := measureRates(n, [2]*Host{h[0], h[1]}, [2]*Host{h[0], h[2]}, [2]*Host{h[1], h[2]}, [2]*Host{h[2], h[0]})
		checkWithinOnePercent(t, got, 90e6*payload, 10e6*payload, 10e6*payload, 20e6*payload)
		for _, load := range n.Loads()[2:] {
			check.That(t, load.Peak <= 20e6*payload+1 && load.Bytes > 2e9, "load: %+v", load)
		}

		// On a long path, each connection is limited by its own window.
		n, h = newLine(Link{Latency: 50 * time.Millisecond}, 1e9)
		checkWithinOnePercent(t, measureRates(n, [2]*Host{h[0], h[1]}, [2]*Host{h[0], h[1]}), window/0.1, window/0.1)

		// Loss limits a connection further.
		n, h = newLine(Link{Latency: 50 * time.Millisecond, Loss: 1e-4}, 1e9)
		checkWithinOnePercent(t, measureRates(n, [2]*Host{h[0], h[1]}), 1448/0.1*math.Sqrt(1.5e4))

		// So does a slow disk.
		n, h = newLine(Link{Latency: time.Millisecond}, 1e9)
		slowDisk := n.AddHost(HostConfig{Vertex: 1, DiskRate: 5e6})
		checkWithinOnePercent(t, measureRates(n, [2]*Host{h[0], slowDisk}), 5e6)
	})
}

func TestFaults(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, h := newLine(Link{Latency: 10 * time.Millisecond}, 1e6, 1e6)
		a, b := connectHosts(h[0], h[2])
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
		check.That(t, errors.Is(send(), os.ErrDeadlineExceeded), "a host without power closed its connection")
		h[0].Boot()
		check.That(t, errors.Is(send(), syscall.ECONNRESET), "a connection outlived a reboot")

		n.AllowOnlyNeighbours()
		connectHosts(h[0], h[1])
		for _, closed := range []*Host{h[2], n.AddHost(HostConfig{Vertex: 1, DialOnly: true})} {
			_, err := h[0].Boot().Dial(t.Context(), check.Must(closed.Boot().Listen("0.0.0.0:1")).Addr().String())
			check.That(t, errors.Is(err, syscall.ETIMEDOUT), "got %v", err)
		}
	})
}
