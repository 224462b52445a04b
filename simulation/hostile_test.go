package simulation

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

type message = map[int]any

// A rogue has a site's key and certificates, and keeps to no protocol.
type rogue struct {
	*p2p.Host
	site
	record.Signer
	chain [][]byte
	// answer is what it does with a lane on which it has been asked for a span.
	answer func(*p2p.Lane)
	asked  atomic.Int64
}

func (r *rogue) Credentials() [][]byte       { return r.chain }
func (*rogue) Admit(peer.ID, [][]byte) error { return nil }
func (*rogue) CheckMember(peer.ID) error     { return nil }
func (*rogue) AllowsClear(peer.ID) bool      { return false }

func (r *rogue) ServeLane(lane *p2p.Lane) {
	lane.SetReadTimeout(0)
	if _, err := wire.Receive[message](lane); err == nil {
		r.asked.Add(1)
		r.answer(lane)
	}
}

func (s site) id() peer.ID { return check.Must(peer.Decode(s.Node().Status().ID)) }

// turn replaces a site's node with a rogue, at the same address.
func (s site) turn(serve func(*rogue)) *rogue {
	s.Stop()
	home := s.Disk.Files(world.Home, false)
	block, _ := pem.Decode(home["key.pem"].Bytes())
	key := check.Must(crypto.UnmarshalEd25519PrivateKey(check.Must(x509.ParsePKCS8PrivateKey(block.Bytes)).(ed25519.PrivateKey)))
	membership := check.Must(wire.Decode[struct {
		Mesh    peer.ID  `cbor:"2,keyasint"`
		Records [][]byte `cbor:"3,keyasint"`
	}](home["membership"].Bytes()))
	r, network := &rogue{site: s, Signer: record.Signer{Key: key, Mesh: membership.Mesh}, chain: membership.Records[:2]}, s.Host.Boot()
	r.Host = check.Must(p2p.New(p2p.Options{Key: key, Members: r, Network: network, Log: slog.New(slog.DiscardHandler)}))
	r.HandleLanes(r)
	serve(r)
	check.OK(s.t, r.Listen(check.Must(network.Listen(s.Address()))))
	return r
}

func (r *rogue) meet(s site) {
	r.Remember(s.id(), []multiaddr.Multiaddr{check.Must(p2p.ParseAddress(s.Address()))})
	check.OK(r.t, r.Reach(r.t.Context(), s.id()))
}

var bulk = files{"a": check.Bytes(1, 8*mib), "b": []byte("b")}

// promptly has a site fetch the dataset, which takes about a second when nobody interferes.
func (s site) promptly(within time.Duration) {
	s.t.Helper()
	start := time.Now()
	s.replicate()
	check.That(s.t, s.has(world.Replica(dataset), bulk) && time.Since(start) < within, "it took %v", time.Since(start))
}

func TestALiarWithTheBestQuoteHoldsUpNoPull(t *testing.T) {
	for lie, answer := range map[string]func(*p2p.Lane){
		"silence":     func(lane *p2p.Lane) { _, _ = io.Copy(io.Discard, lane) },
		"hanging up":  func(*p2p.Lane) {},
		"wrong bytes": func(lane *p2p.Lane) { _, _ = lane.Write(bytes.Repeat([]byte{1}, 2*mib)) },
		"a trickle":   drip(1),
		"soon":        drip(4),
	} {
		t.Run(lie, func(t *testing.T) {
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				founder.publish(dataset, bulk)
				s := m.join(founder, node.RoleSite)
				r := m.join(founder, node.RoleSite).turn(func(r *rogue) {
					r.answer = answer
					r.Handle("/ferry/offers/1", func(stream *p2p.Stream) error {
						request, err := wire.Receive[struct {
							Pages []chunk.Hash `cbor:"2,keyasint"`
						}](stream)
						var offers []message
						for _, page := range request.Pages {
							offers = append(offers, message{1: page, 2: ranges.Of(ranges.New(0, 1<<40))})
						}
						stream.Timeout = 0
						return cmp.Or(err, wire.Send(stream, message{1: offers, 6: message{1: []message{{1: 1e15, 3: 1.0}}, 3: true}}), second(io.Copy(io.Discard, stream)))
					})
				})
				defer r.Close()
				r.meet(s)
				s.promptly(30 * time.Second)
				check.That(t, r.asked.Load() > 0, "it was never believed")

				// Nor does its word let a copy go.
				founder.Stop()
				check.Fails(t, s.drop(), "no other site vouches")
			})
		})
	}
}

// drip sends one byte a second, which is never silent for long enough to be a stall.
func drip(b byte) func(*p2p.Lane) {
	return func(lane *p2p.Lane) {
		for second(lane.Write([]byte{b})) == nil {
			time.Sleep(time.Second)
		}
	}
}

// during runs a task many times at once and over and over, until stop is called.
func during(ctx context.Context, width int, task func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var tasks sync.WaitGroup
	for range width {
		tasks.Go(func() {
			for wake.Sleep(ctx, 200*time.Millisecond) {
				task(ctx)
			}
		})
	}
	return func() { cancel(); tasks.Wait() }
}

func TestFloodsAreRefusedWhileHonestWorkGoesOn(t *testing.T) {
	slow(t)
	hold := func(ctx context.Context, c io.Closer, err error) {
		if err == nil {
			<-ctx.Done()
			_ = c.Close()
		}
	}
	// Each returns an error when it is refused.
	for name, flood := range map[string]struct {
		width int
		do    func(context.Context, *rogue, site) error
	}{
		"connections that say nothing": {1100, func(ctx context.Context, r *rogue, to site) error {
			conn, err := r.Site.Host.Boot().Dial(ctx, to.Address())
			if err == nil {
				defer conn.Close()
				defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
				_, err = conn.Read(make([]byte, 1))
			}
			return err
		}},
		"idle lanes": {600, func(ctx context.Context, r *rogue, _ site) error {
			lane, err := r.DialLane(ctx, r.Mesh, false)
			if err == nil {
				defer lane.Close()
				defer context.AfterFunc(ctx, func() { _ = lane.Close() })()
				lane.SetReadTimeout(0)
				_, err = lane.Read(make([]byte, 1))
			}
			return err
		}},
		"half-sent requests": {100, func(ctx context.Context, r *rogue, _ site) error {
			stream, err := r.Open(ctx, r.Mesh, "/ferry/blobs/1")
			if err == nil {
				defer stream.Close()
				_, _ = stream.Write([]byte{1, 0x10, 0, 0, 0xa1})
				stream.Timeout = time.Second
				if _, err = stream.Read(make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) {
					hold(ctx, stream, nil)
					return nil
				}
			}
			return err
		}},
		"tenders and watches": {300, func(ctx context.Context, r *rogue, _ site) error {
			stream, err := r.Open(ctx, r.Mesh, "/ferry/offers/1")
			if err == nil {
				err = cmp.Or(wire.Send(stream, message{1: dataset, 3: true, 4: message{1: time.Now().UnixNano(), 4: 1000}}), second(wire.Receive[message](stream)))
				hold(ctx, stream, err)
			}
			return err
		}},
		"joins": {50, func(ctx context.Context, r *rogue, to site) error {
			key, _, _ := crypto.GenerateEd25519Key(nil)
			founder := peer.AddrInfo{ID: r.Mesh, Addrs: []multiaddr.Multiaddr{check.Must(p2p.ParseAddress(to.Address()))}}
			return second(p2p.Join(ctx, r.Site.Host.Boot(), key, founder, p2p.Introduction{}, wire.Encode(message{1: [16]byte{}, 2: "x"})))
		}},
		"records": {4, func(ctx context.Context, r *rogue, _ site) error {
			var given [][]byte
			for i := range 50 {
				given = append(given, check.Must(r.Sign(record.Publication, record.Topic{Scope: "atlas", Subject: fmt.Sprint("atlas:", i)}, wire.Encode(message{2: 1}))).Raw)
			}
			if r.give(ctx, given...) == 0 {
				return errors.New("none was accepted")
			}
			return nil
		}},
	} {
		t.Run(name, func(t *testing.T) {
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				founder.publish(dataset, bulk)
				s, r := m.join(founder, node.RoleSite), m.join(founder, node.RoleSite).turn(func(*rogue) {})
				defer r.Close()
				r.meet(founder)
				var refused atomic.Int64
				defer during(t.Context(), flood.width, func(ctx context.Context) {
					if flood.do(ctx, r, founder) != nil && ctx.Err() == nil {
						refused.Add(1)
					}
				})()
				time.Sleep(time.Second)
				s.promptly(5 * time.Second)
				m.join(founder, node.RoleGuest).mustGet(bulk)
				check.That(t, refused.Load() > 0, "nothing was refused")
			})
		})
	}
}

// give returns how many records the founder has accepted.
func (r *rogue) give(ctx context.Context, records ...[]byte) int {
	answer, _ := p2p.Call[struct {
		Accepted int `cbor:"5,keyasint"`
	}](ctx, r.Host, p2p.Route{r.Mesh}, protocol.ID("/ferry/reconcile/1"), message{3: records})
	return answer.Accepted
}

func TestReplayedAndForgedRecordsChangeNothing(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, bulk)
		r := m.join(founder, node.RoleSite).turn(func(*rogue) {})
		defer r.Close()
		r.meet(founder)
		sign := func(s record.Signer, kind record.Kind, topic record.Topic, payload message) []byte {
			return check.Must(s.Sign(kind, topic, wire.Encode(payload))).Raw
		}
		topic := record.Topic{Scope: "cms", Subject: "cms:own"}
		good, oldCard := sign(r.Signer, record.Publication, topic, message{2: 1}), sign(r.Signer, record.Card, record.Members, message{1: 1 << 50, 3: map[string]string{"old": ""}})
		check.Equal(t, r.give(t.Context(), good, oldCard, sign(r.Signer, record.Card, record.Members, message{1: 1 << 51})), 3)
		before := check.Must(founder.Node().Sites(t.Context()))
		own := check.Must(record.Parse(r.chain[1])).ID
		for what, raw := range map[string][]byte{
			"a replay": good, "an old card": oldCard, "a certificate again": r.chain[1],
			"another's name":       bytes.ReplaceAll(good, []byte(r.ID()), []byte(r.Mesh)),
			"an altered one":       bytes.ReplaceAll(good, []byte("cms:own"), []byte("cms:run")),
			"another mesh's":       sign(record.Signer{Key: r.Key, Mesh: r.ID()}, record.Publication, topic, message{2: 2}),
			"promoting itself":     sign(r.Signer, record.Certificate, record.Members, message{1: r.ID(), 2: r.Name, 3: "admin", 6: own, 7: 9}),
			"revoking the founder": sign(r.Signer, record.Revocation, record.Members, message{1: r.Mesh, 2: own}),
			"a rule for all":       sign(r.Signer, record.Rule, record.Rules, message{1: "*", 2: 9, 3: "*", 7: 1000}),
			"10 million and one":   sign(r.Signer, record.Publication, topic, message{2: 2, 5: manifest.Totals{Files: 10_000_001}}),
		} {
			check.That(t, r.give(t.Context(), raw) == 0, "%s was accepted", what)
		}
		check.Equal(t, check.Must(founder.Node().Sites(t.Context())), before)
		m.join(founder, node.RoleSite).promptly(5 * time.Second)
	})
}
