// Package witness hears from the members who would know, before an act that voids what its author has not heard of.
//
// Closing a dataset, revoking a member, taking it out of a group and confirming a destruction are such acts. For each,
// a [Panel] works out whose word is needed, exchanges records with those sites, and reports who stayed silent.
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
	askedAtOnce = 64
	dialTimeout = 4 * time.Second
	// askTimeout bounds one member's answer. What has come by then is kept, so a second attempt gets further.
	askTimeout = 2 * time.Minute
)

// ErrTooOld is the cause when a member was reached, and its release does not know the question.
var ErrTooOld = errors.New("its release of ferry is too old to be asked this way")

// A Panel asks members on behalf of one node.
type Panel struct {
	Host    *p2p.Host
	Routing *routing.Map
	Gossip  *recordsync.Service
	Roster  *trust.Roster
	Catalog *catalogdb.Catalog
	Rules   *rulestore.Store
	// Readers returns what tells whether a member may read a dataset.
	Readers func(catalog.Name) func(peer.ID) bool
	// Holders returns the sites that are known to hold some of a dataset, whether or not they are online.
	Holders func(context.Context, catalog.Name) []peer.ID
}

// Answers has, for each member that was asked, nil or the reason why it did not answer.
type Answers map[peer.ID]error

// Heard reports whether a member was asked and has answered.
func (a Answers) Heard(id peer.ID) bool {
	err, asked := a[id]
	return asked && err == nil
}

// Ask calls ask with a route to each of the members, several at a time. A member that cannot be dialled is looked for
// through other sites.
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
			answers[id], undialled[id] = err, true
			return nil
		})
	}
	_ = calls.Wait() // the outcomes are in answers
	if len(undialled) == 0 {
		return answers
	}

	for finding := range p.Routing.Survey(ctx, "", routing.Everyone) {
		if undialled[finding.Route.End()] {
			delete(undialled, finding.Route.End())
			calls.Go(func() error { askAlong(finding.Route); return nil })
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

// explain recognises the two ways in which a member refuses a protocol that it does not know.
func detectTooOld(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) || strings.Contains(err.Error(), "through a tunnel") {
		return ErrTooOld
	}
	return err
}

// Exchange makes this node and each of the members hold all the other's records of some topics, or of all topics if
// none is given.
func (p *Panel) Exchange(ctx context.Context, members []peer.ID, topics ...record.Topic) Answers {
	if len(topics) > 0 {
		topics = append([]record.Topic{record.Members}, topics...)
	}
	return p.Ask(ctx, members, func(ctx context.Context, route p2p.Route) error {
		return p.Gossip.CatchUpVia(ctx, route, topics...)
	})
}

// Members returns the other members in good standing that pass a test.
func (p *Panel) Members(test func(trust.Member) bool) []peer.ID {
	var found []peer.ID
	for _, member := range p.Roster.Members() {
		if member.Subject != p.Host.ID() && member.CheckActive(time.Now()) == nil && test(member) {
			found = append(found, member.Subject)
		}
	}
	return found
}

// Names returns the names of members, in order.
func (p *Panel) Names(members []peer.ID) []string {
	names := make([]string, len(members))
	for i, id := range members {
		member, _ := p.Roster.Member(id)
		names[i] = member.Name
	}
	slices.Sort(names)
	return names
}
