package routing

import (
	"context"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/p2p"
)

const (
	// MaxSurveyed is the limit for a survey that should cover the whole mesh.
	MaxSurveyed = 4096
	// maxParallelAsks is how many members a survey asks at once.
	maxParallelAsks = 32
	// maxRoutesTried is by how many different routes a survey tries to reach one member.
	maxRoutesTried = 3

	// A request for an advert may take askTimeout, plus askTimeoutEachHop for each link of its route.
	askTimeout        = 2 * time.Second
	askTimeoutEachHop = 500 * time.Millisecond
)

// A Discovery is one member's answer to a survey.
type Discovery struct {
	// Route is the route by which the member was reached.
	Route p2p.Route
	// Holds is set if the member has some of the dataset.
	Holds bool
	// Links are the member's incoming links.
	Links []Edge
}

// Survey asks members for their adverts, the nearest first, and yields each answer as it arrives. It makes at most
// limit requests, and follows only links that are connected already.
//
// If dataset is not empty, the members are also asked whether they hold some of it, and routes lead only through the
// dataset's readers.
func (m *Map) Survey(ctx context.Context, dataset string, limit int) iter.Seq[Discovery] {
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

		s := &survey{routes: m, targets: map[peer.ID]*surveyTarget{}}
		s.extend(nil, m.ownAdvert())
		mayRead := m.Readers(dataset)
		answers := make(chan answer, maxParallelAsks)
		asked, inFlight := 0, 0

		for ctx.Err() == nil {
			for inFlight < maxParallelAsks && asked < limit && len(s.queue) > 0 {
				route := s.next()
				asked++
				inFlight++
				asking.Go(func() {
					theirs, err := m.ask(ctx, route, advertRequest{Dataset: dataset})
					answers <- answer{route, theirs, err}
				})
			}
			if inFlight == 0 {
				return
			}

			got := <-answers
			inFlight--
			member := got.route.End()
			if got.err != nil {
				m.Forget(member)
				s.retry(member)
				continue
			}

			if mayRead(member) {
				s.extend(got.route, got.advert)
			}
			if !yield(Discovery{Route: got.route, Holds: got.advert.Holds, Links: got.advert.Links}) {
				return
			}
		}
	}
}

// A survey is the state of one breadth-first search through the mesh.
type survey struct {
	routes  *Map
	targets map[peer.ID]*surveyTarget // every member that some advert has named
	queue   []*surveyTarget           // the members to ask next
}

// A surveyTarget is a member that a survey wants to ask.
type surveyTarget struct {
	routes    []p2p.Route // the known routes to the member, in the order of discovery
	tried     int         // how many of the routes have been tried
	scheduled bool        // the member is in the queue, is being asked, or has answered
}

// extend adds routes to the neighbours in the advert of the member at a route's end, and queues those neighbours.
func (s *survey) extend(route p2p.Route, theirs advert) {
	for _, e := range theirs.Links {
		target := s.targets[e.From]
		if target == nil {
			if s.routes.Roster.CheckMember(e.From) != nil {
				continue
			}
			target = &surveyTarget{}
			s.targets[e.From] = target
		}

		onward := append(slices.Clip(route), e.From)
		if len(target.routes) >= maxRoutesTried || onward.Check(s.routes.Host.ID()) != nil {
			continue
		}
		target.routes = append(target.routes, onward)
		if !target.scheduled {
			target.scheduled = true
			s.queue = append(s.queue, target)
		}
	}
}

// next takes a member from the queue, and returns its first untried route.
func (s *survey) next() p2p.Route {
	target := s.queue[0]
	s.queue = s.queue[1:]
	route := target.routes[target.tried]
	target.tried++
	return route
}

// retry queues a member that did not answer, if there is another route to it. Otherwise extend queues the member when
// it finds another route.
func (s *survey) retry(id peer.ID) {
	target := s.targets[id]
	target.scheduled = target.tried < len(target.routes)
	if target.scheduled {
		s.queue = append(s.queue, target)
	}
}
