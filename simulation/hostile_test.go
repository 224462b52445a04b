package simulation

import (
	"bytes"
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

// These tests check the guards against a member that breaks the protocols, on the simulated network.

// A message is a protocol message by its CBOR keys, so that a test can build messages that no node would send.
type message = map[int]any

// A rogue is a peer that has a site's key and certificates, but does not keep to the protocols.
type rogue struct {
	*p2p.Host
	site
	record.Signer
	// chain has the certificates that the rogue presents to its peers.
	chain [][]byte
	// answer is called with each lane on which a peer has requested a span.
	answer func(*p2p.Lane)
	// asked counts those requests.
	asked atomic.Int64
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

// id returns the site's peer ID.
func (s site) id() peer.ID { return check.Must(peer.Decode(s.Node().Status().ID)) }

// becomeRogue stops a site's node, and starts a rogue with the same identity and address. setUp runs before the rogue
// listens.
func (s site) becomeRogue(setUp func(*rogue)) *rogue {
	s.Stop()

	home := s.Disk.Files(world.Home, false)
	block, _ := pem.Decode(home["key.pem"].Bytes())
	rawKey := check.Must(x509.ParsePKCS8PrivateKey(block.Bytes)).(ed25519.PrivateKey)
	key := check.Must(crypto.UnmarshalEd25519PrivateKey(rawKey))
	membership := check.Must(wire.Decode[struct {
		Mesh    peer.ID  `cbor:"2,keyasint"`
		Records [][]byte `cbor:"3,keyasint"`
	}](home["membership"].Bytes()))

	r := &rogue{site: s, Signer: record.Signer{Key: key, Mesh: membership.Mesh}, chain: membership.Records[:2]}
	network := s.Host.Boot()
	r.Host = check.Must(p2p.New(p2p.Options{
		Key:     key,
		Members: r,
		Network: network,
		Log:     slog.New(slog.DiscardHandler),
	}))
	r.HandleLanes(r)
	setUp(r)
	check.OK(s.t, r.Listen(check.Must(network.Listen(s.Address()))))
	return r
}

// connect connects the rogue to a site.
func (r *rogue) connect(s site) {
	r.Remember(s.id(), []multiaddr.Multiaddr{check.Must(p2p.ParseAddress(s.Address()))})
	check.OK(r.t, r.Reach(r.t.Context(), s.id()))
}

// bulk is a dataset that takes about a second to fetch when nobody interferes.
var bulk = files{"a": check.Bytes(1, 8*mib), "b": []byte("b")}

// replicateWithin has a site replicate the dataset, and checks that the files of bulk arrive within the given time.
func (s site) replicateWithin(within time.Duration) {
	s.t.Helper()
	start := time.Now()
	s.replicate()
	check.That(s.t, s.has(world.Replica(dataset), bulk), "the replica differs")
	check.That(s.t, time.Since(start) < within, "the transfer took %v", time.Since(start))
}

// offerEverything answers a request for offers. It claims to have every chunk, and quotes an unbeatable rate.
func offerEverything(stream *p2p.Stream) error {
	request, err := wire.Receive[struct {
		Pages []chunk.Hash `cbor:"2,keyasint"`
	}](stream)
	if err != nil {
		return err
	}

	var offers []message
	for _, page := range request.Pages {
		offers = append(offers, message{1: page, 2: ranges.Of(ranges.New(0, 1<<40))})
	}
	quotes := message{1: []message{{1: 1e15, 3: 1.0}}, 3: true}
	stream.Timeout = 0
	if err := wire.Send(stream, message{1: offers, 6: quotes}); err != nil {
		return err
	}

	_, err = io.Copy(io.Discard, stream) // Keep the stream open until the peer closes it.
	return err
}

func TestALiarWithTheBestQuoteHoldsUpNoPull(t *testing.T) {
	answers := map[string]func(*p2p.Lane){
		"silence":     func(lane *p2p.Lane) { _, _ = io.Copy(io.Discard, lane) },
		"hanging up":  func(*p2p.Lane) {},
		"wrong bytes": func(lane *p2p.Lane) { _, _ = lane.Write(bytes.Repeat([]byte{1}, 2*mib)) },
		"a trickle":   drip(1),
		"soon":        drip(4),
	}
	for lie, answer := range answers {
		t.Run(lie, func(t *testing.T) {
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				founder.publish(dataset, bulk)
				s := m.join(founder, node.RoleSite)
				r := m.join(founder, node.RoleSite).becomeRogue(func(r *rogue) {
					r.answer = answer
					r.Handle("/ferry/offers/1", offerEverything)
				})
				defer r.Close()
				r.connect(s)

				s.replicateWithin(30 * time.Second)
				check.That(t, r.asked.Load() > 0, "the liar was never asked for a span")

				// The liar's claim to have a copy does not allow a drop either.
				founder.Stop()
				check.Fails(t, s.drop(), "no other reachable site has a copy")
			})
		})
	}
}

// drip returns an answer that sends the byte b once a second. The lane is never silent for long enough to time out.
func drip(b byte) func(*p2p.Lane) {
	return func(lane *p2p.Lane) {
		for errorOf(lane.Write([]byte{b})) == nil {
			time.Sleep(time.Second)
		}
	}
}

// repeatInBackground calls a task from width goroutines, each with a pause of 200 ms before every call, until stop is
// called.
func repeatInBackground(ctx context.Context, width int, task func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var tasks sync.WaitGroup
	for range width {
		tasks.Go(func() {
			for wake.Sleep(ctx, 200*time.Millisecond) {
				task(ctx)
			}
		})
	}
	return func() {
		cancel()
		tasks.Wait()
	}
}

// A flood is one way in which a rogue tries to use up the founder's resources.
type flood struct {
	// width is the number of goroutines that call do.
	width int
	// do makes one attempt, and returns an error if the founder refuses it.
	do func(ctx context.Context, r *rogue, founder site) error
}

var floods = map[string]flood{
	"connections that say nothing": {1100, holdSilentConnection},
	"idle lanes":                   {600, holdIdleLane},
	"half-sent requests":           {100, holdHalfSentRequest},
	"tenders and watches":          {300, holdTender},
	"joins":                        {50, joinWithoutInvite},
	"records":                      {4, giveForbiddenRecords},
}

func holdSilentConnection(ctx context.Context, r *rogue, founder site) error {
	conn, err := r.Site.Host.Boot().Dial(ctx, founder.Address())
	if err != nil {
		return err
	}
	defer conn.Close()
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	defer stop()

	_, err = conn.Read(make([]byte, 1))
	return err
}

func holdIdleLane(ctx context.Context, r *rogue, _ site) error {
	lane, err := r.DialLane(ctx, r.Mesh, false) // The mesh's ID is the founder's peer ID.
	if err != nil {
		return err
	}
	defer lane.Close()
	stop := context.AfterFunc(ctx, func() { _ = lane.Close() })
	defer stop()

	lane.SetReadTimeout(0)
	_, err = lane.Read(make([]byte, 1))
	return err
}

func holdHalfSentRequest(ctx context.Context, r *rogue, _ site) error {
	stream, err := r.Open(ctx, r.Mesh, "/ferry/blobs/1")
	if err != nil {
		return err
	}
	defer stream.Close()

	_, _ = stream.Write([]byte{1, 0x10, 0, 0, 0xa1}) // the start of a long message
	stream.Timeout = time.Second
	_, err = stream.Read(make([]byte, 1))
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}

	<-ctx.Done() // The founder is waiting for the rest of the message.
	return nil
}

func holdTender(ctx context.Context, r *rogue, _ site) error {
	stream, err := r.Open(ctx, r.Mesh, "/ferry/offers/1")
	if err != nil {
		return err
	}

	request := message{1: dataset, 3: true, 4: message{1: time.Now().UnixNano(), 4: 1000}}
	if err := wire.Send(stream, request); err != nil {
		return err
	}
	if _, err := wire.Receive[message](stream); err != nil {
		return err
	}

	<-ctx.Done()
	_ = stream.Close()
	return nil
}

func joinWithoutInvite(ctx context.Context, r *rogue, founder site) error {
	key, _, _ := crypto.GenerateEd25519Key(nil)
	address := check.Must(p2p.ParseAddress(founder.Address()))
	to := peer.AddrInfo{ID: r.Mesh, Addrs: []multiaddr.Multiaddr{address}}
	request := wire.Encode(message{1: [16]byte{}, 2: "x"})
	return errorOf(p2p.Join(ctx, r.Site.Host.Boot(), key, to, p2p.Introduction{}, request))
}

// giveForbiddenRecords sends publications in a scope in which the rogue may not publish.
func giveForbiddenRecords(ctx context.Context, r *rogue, _ site) error {
	var records [][]byte
	for i := range 50 {
		topic := record.Topic{Scope: "atlas", Subject: fmt.Sprint("atlas:", i)}
		signed := check.Must(r.Sign(record.Publication, topic, wire.Encode(message{2: 1})))
		records = append(records, signed.Raw)
	}
	if r.sendRecords(ctx, records...) == 0 {
		return errors.New("no record was accepted")
	}
	return nil
}

func TestFloodsAreRefusedWhileHonestWorkGoesOn(t *testing.T) {
	skipIfShort(t)
	for name, flood := range floods {
		t.Run(name, func(t *testing.T) {
			if name == "idle lanes" { // Its handshakes take most of the test's time.
				check.Long(t)
			}
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				founder.publish(dataset, bulk)
				s := m.join(founder, node.RoleSite)
				r := m.join(founder, node.RoleSite).becomeRogue(func(*rogue) {})
				defer r.Close()
				r.connect(founder)

				var refused atomic.Int64
				stop := repeatInBackground(t.Context(), flood.width, func(ctx context.Context) {
					if flood.do(ctx, r, founder) != nil && ctx.Err() == nil {
						refused.Add(1)
					}
				})
				defer stop()

				time.Sleep(time.Second)
				s.replicateWithin(5 * time.Second)
				m.join(founder, node.RoleGuest).mustGet(bulk)
				check.That(t, refused.Load() > 0, "nothing was refused")
			})
		})
	}
}

// sendRecords sends signed records to the founder, and returns how many of them the founder accepted.
func (r *rogue) sendRecords(ctx context.Context, records ...[]byte) int {
	answer, _ := p2p.Call[struct {
		Accepted int `cbor:"5,keyasint"`
	}](ctx, r.Host, p2p.Route{r.Mesh}, protocol.ID("/ferry/reconcile/1"), message{3: records})
	return answer.Accepted
}

func TestReplayedAndForgedRecordsChangeNothing(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, bulk)
		r := m.join(founder, node.RoleSite).becomeRogue(func(*rogue) {})
		defer r.Close()
		r.connect(founder)

		sign := func(s record.Signer, kind record.Kind, topic record.Topic, payload message) []byte {
			return check.Must(s.Sign(kind, topic, wire.Encode(payload))).Raw
		}
		topic := record.Topic{Scope: "cms", Subject: "cms:own"}
		good := sign(r.Signer, record.Publication, topic, message{2: 1})
		oldBody := message{1: 1 << 50, 3: map[string]string{"old": ""}}
		oldPeerRecord := sign(r.Signer, record.PeerRecord, record.Members, oldBody)
		newPeerRecord := sign(r.Signer, record.PeerRecord, record.Members, message{1: 1 << 51})
		check.Equal(t, r.sendRecords(t.Context(), good, oldPeerRecord, newPeerRecord), 3)
		before := check.Must(founder.Node().Sites(t.Context()))

		ownCertificate := check.Must(record.Parse(r.chain[1])).ID
		otherMesh := record.Signer{Key: r.Key, Mesh: r.ID()}
		promotion := message{1: r.ID(), 2: r.Name, 3: "admin", 6: ownCertificate, 7: 9}
		revocation := message{1: r.Mesh, 2: ownCertificate}
		ruleForAll := message{1: "*", 2: 9, 3: "*", 7: 1000}
		tooManyFiles := message{2: 2, 5: manifest.Totals{Files: 10_000_001}}
		bad := map[string][]byte{
			"a replay":                   good,
			"an old peer record":         oldPeerRecord,
			"a replayed certificate":     r.chain[1],
			"a record in another's name": bytes.ReplaceAll(good, []byte(r.ID()), []byte(r.Mesh)),
			"an altered record":          bytes.ReplaceAll(good, []byte("cms:own"), []byte("cms:run")),
			"another mesh's record":      sign(otherMesh, record.Publication, topic, message{2: 2}),
			"a promotion of itself":      sign(r.Signer, record.Certificate, record.Members, promotion),
			"the founder's revocation":   sign(r.Signer, record.Revocation, record.Members, revocation),
			"a rule for all datasets":    sign(r.Signer, record.Rule, record.Rules, ruleForAll),
			"a list of too many files":   sign(r.Signer, record.Publication, topic, tooManyFiles),
		}
		for what, raw := range bad {
			check.That(t, r.sendRecords(t.Context(), raw) == 0, "%s was accepted", what)
		}

		check.Equal(t, check.Must(founder.Node().Sites(t.Context())), before)
		m.join(founder, node.RoleSite).replicateWithin(5 * time.Second)
	})
}
