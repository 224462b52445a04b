// Package witness collects other members' records before an act that would void any record that this node has missed.
//
// Four acts are like that: closing a dataset, revoking a member, taking a member out of a group, and confirming a
// destroy order. For each act, [Panel] has a method (acts.go) that works out which sites must answer, and exchanges
// records with those sites. The result is a [Hearing], whose [Hearing.Verdict] refuses the act if a required site did
// not answer.
package witness

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/routing"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/recordsync"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
)

const (
	// askedAtOnce is how many members are asked in parallel.
	askedAtOnce = 64
	dialTimeout = 4 * time.Second
	// askTimeout limits the exchange with one member. The records received by then are kept, so a retry gets further.
	askTimeout = 2 * time.Minute
)

// ErrTooOld means that a member was reached, but runs a release that does not know the protocol.
var ErrTooOld = errors.New("its release of ferry is too old to be asked this way")

// A Panel puts questions to other members, directly or through other sites, on behalf of one node.
type Panel struct {
	Host    *p2p.Host
	Routing *routing.Map
	Gossip  *recordsync.Service
	Roster  *trust.Roster
	Catalog *catalogdb.Catalog
	Rules   *rulestore.Store
	// Readers returns a function that reports whether a member may read a dataset.
	Readers func(catalog.Name) func(peer.ID) bool
	// Holders returns the sites that are known to hold some of a dataset, whether or not they are online.
	Holders func(context.Context, catalog.Name) []peer.ID
}

// Answers has an entry for each member that was asked: nil if the member answered, or else the reason why it did not.
type Answers map[peer.ID]error

// Heard reports whether a member was asked and has answered.
func (a Answers) Heard(id peer.ID) bool {
	err, asked := a[id]
	return asked && err == nil
}

// Ask calls ask with a route to each of the members, several at a time. If a member cannot be dialled, Ask looks for a
// route to that member through other sites.
func (p *Panel) Ask(ctx context.Context, members []peer.ID, ask func(context.Context, p2p.Route) error) Answers {
	var mu sync.Mutex
	answers := Answers{}
	undialled := map[peer.ID]bool{}
	askAlong := func(route p2p.Route) {
		ctx, cancel := context.WithTimeout(ctx, askTimeout)
		defer cancel()
		err := detectTooOld(ask(ctx, route))

		mu.Lock()
		defer mu.Unlock()
		answers[route.End()] = err
	}

	var calls errgroup.Group
	calls.SetLimit(askedAtOnce)
	for _, id := range members {
		calls.Go(func() error {
			err := p.dial(ctx, id)
			if err == nil {
				askAlong(p2p.Route{id})
				return nil
			}
			mu.Lock()
			defer mu.Unlock()
			answers[id] = err
			undialled[id] = true
			return nil
		})
	}
	_ = calls.Wait() // The outcomes are in answers.
	if len(undialled) == 0 {
		return answers
	}

	for finding := range p.Routing.Survey(ctx, "", routing.MaxSurveyed) {
		if undialled[finding.Route.End()] {
			delete(undialled, finding.Route.End())
			calls.Go(func() error {
				askAlong(finding.Route)
				return nil
			})
		}
		if len(undialled) == 0 {
			break
		}
	}
	_ = calls.Wait()
	return answers
}

func (p *Panel) dial(ctx context.Context, id peer.ID) error {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()

	err := p.Host.Reach(ctx, id)
	if errors.Is(err, context.DeadlineExceeded) {
		return errors.New("it does not answer")
	}
	return err
}

// detectTooOld returns [ErrTooOld] if err is a member's refusal of an unknown protocol, and otherwise returns err. The
// refusal takes one form on a direct connection, and another form through a tunnel.
func detectTooOld(err error) error {
	if err == nil {
		return nil
	}
	refusedDirectly := errors.Is(err, multistream.ErrNotSupported[protocol.ID]{})
	if refusedDirectly || strings.Contains(err.Error(), "through a tunnel") {
		return ErrTooOld
	}
	return err
}

// Exchange swaps records with each of the members, so that both ends have all of each other's records. If topics are
// given, it swaps only the records of those topics and the records about members.
func (p *Panel) Exchange(ctx context.Context, members []peer.ID, topics ...record.Topic) Answers {
	if len(topics) > 0 {
		topics = append([]record.Topic{record.Members}, topics...)
	}
	return p.Ask(ctx, members, func(ctx context.Context, route p2p.Route) error {
		return p.Gossip.CatchUpVia(ctx, route, topics...)
	})
}

// Members returns the active members, other than this node, for which test returns true.
func (p *Panel) Members(test func(trust.Member) bool) []peer.ID {
	var found []peer.ID
	for _, member := range p.Roster.Members() {
		if member.Subject != p.Host.ID() && member.CheckActive(time.Now()) == nil && test(member) {
			found = append(found, member.Subject)
		}
	}
	return found
}

// Names returns the members' names, sorted.
func (p *Panel) Names(members []peer.ID) []string {
	names := make([]string, len(members))
	for i, id := range members {
		member, _ := p.Roster.Member(id)
		names[i] = member.Name
	}
	slices.Sort(names)
	return names
}
