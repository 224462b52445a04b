package routing

import (
	"context"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// Everyone is the most members that one survey asks.
	Everyone = 4096
	// So many are asked at once, and each through at most so many others.
	maxParallelAsks, maxRoutesTried = 32, 3

	askTimeout, askTimeoutEachHop = 2 * time.Second, 500 * time.Millisecond
)

// A Discovery is a member that has answered.
type Discovery struct {
	Route p2p.Route
	// Holds is set if it has some of the dataset.
	Holds bool
	Links []Edge
}

// Survey asks up to so many members for their adverts, the nearest first, and whether they hold a
// dataset unless that is empty. It dials nobody, and goes only through the dataset's readers.
func (a *Map) Survey(ctx context.Context, dataset string, limit int) iter.Seq[Discovery] {
	type answer struct {
		route  p2p.Route
		advert advert
		err    error
	}
	return func(yield func(Discovery) bool) {
		ctx, cancel := context.WithCancel(ctx)
		var asking sync.WaitGroup
		defer asking.Wait()
		defer cancel()
		answers := make(chan answer, maxParallelAsks)
		s := &survey{routes: a, targets: map[peer.ID]*surveyTarget{}}
		s.extend(nil, a.ownAdvert())
		reads := a.Readers(dataset)
		for open := 0; ctx.Err() == nil; open-- {
			for ; open < maxParallelAsks && limit > 0 && len(s.queue) > 0; open, limit = open+1, limit-1 {
				route := s.next()
				asking.Go(func() {
					theirs, err := a.ask(ctx, route, advertRequest{dataset})
					answers <- answer{route, theirs, err}
				})
			}
			if open == 0 {
				return
			}
			got := <-answers
			if got.err != nil {
				a.Forget(got.route.End())
				s.retry(got.route.End())
				continue
			}
			if reads(got.route.End()) {
				s.extend(got.route, got.advert)
			}
			if !yield(Discovery{got.route, got.advert.Holds, got.advert.Links}) {
				return
			}
		}
	}
}

// A survey is the state of one walk outwards.
type survey struct {
	routes  *Map
	targets map[peer.ID]*surveyTarget
	queue   []*surveyTarget
}

// A surveyTarget is a member to be asked.
type surveyTarget struct {
	routes    []p2p.Route
	tried     int
	scheduled bool // it is due, being asked, or done
}

// extend notes the neighbours of the member at a route's end.
func (s *survey) extend(route p2p.Route, theirs advert) {
	for _, e := range theirs.Links {
		onward := append(slices.Clip(route), e.From)
		at := s.targets[e.From]
		if at == nil {
			if s.routes.Roster.CheckMember(e.From) != nil {
				continue
			}
			at = &surveyTarget{}
			s.targets[e.From] = at
		}
		if len(at.routes) < maxRoutesTried && onward.Check(s.routes.Host.ID()) == nil {
			at.routes = append(at.routes, onward)
			if !at.scheduled {
				at.scheduled, s.queue = true, append(s.queue, at)
			}
		}
	}
}

func (s *survey) next() p2p.Route {
	at := s.queue[0]
	s.queue, at.tried = s.queue[1:], at.tried+1
	return at.routes[at.tried-1]
}

func (s *survey) retry(id peer.ID) {
	at := s.targets[id]
	at.scheduled = at.tried < len(at.routes)
	if at.scheduled {
		s.queue = append(s.queue, at)
	}
}

// DialTimeout returns how long a dial may take before it is worth looking for another way. It is less for
// members that have kept dials waiting before.
func (a *Map) DialTimeout(members ...peer.ID) time.Duration {
	var rtt time.Duration
	for _, id := range a.Host.Network().Peers() {
		rtt = max(rtt, a.Host.Path(id).RTT)
	}
	timeout := min(max(5*rtt, 250*time.Millisecond), 1500*time.Millisecond)
	var waited time.Duration
	for _, id := range members {
		if since := a.Host.Path(id).Unanswered; !since.IsZero() {
			waited = max(waited, time.Since(since))
		}
	}
	return max(timeout-waited, 0)
}

// Find returns a route to a member: a direct one if it can be dialled, and else one through others.
// If there is none, the error is that of the dial.
func (a *Map) Find(ctx context.Context, id peer.ID) (p2p.Route, error) {
	if a.Host.Connected(id) {
		return p2p.Route{id}, nil
	}
	var dialling sync.WaitGroup
	defer dialling.Wait()
	looking, stop := context.WithCancel(ctx)
	defer stop()
	var err error
	failed := wake.New()
	dialling.Go(func() {
		if err = a.Host.Reach(looking, id); err == nil {
			stop()
		}
		failed.Notify()
	})
	failed.Wait(looking, a.DialTimeout(id))
	for found := range a.Survey(looking, "", Everyone) {
		if found.Route.End() == id {
			return found.Route, nil
		}
	}
	dialling.Wait()
	return p2p.Route{id}, err
}
