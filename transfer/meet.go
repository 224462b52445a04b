package transfer

import (
	"context"
	"net"
	"slices"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// meetSources watches the members that the search has newly reached, and returns a channel that
// closes when there may be more.
func (p *pull) meetSources() <-chan struct{} {
	room := maxSources - len(p.sources)
	if room == 0 && p.useless() >= 0 {
		room = 1
	}
	reached, _, changed := p.search.state(p.met + room)
	for ; p.met < len(reached) && p.makeRoom(); p.met++ {
		id := reached[p.met]
		s := &source{pull: p, id: id, name: p.engine.mesh.Name(id), route: p.plan.AddRoute(sched.Sound), keep: p.engine.lanes.put}
		s.dial = func(ctx context.Context) (*p2p.Lane, bool, error) { return p.engine.lanes.take(ctx, id) }
		s.route.Pace = p.engine.lanes.pace(id)
		p.sources = append(p.sources, s)
		s.watch()
	}
	return changed
}

// useless returns the index of a source that could make way for another, or -1.
func (p *pull) useless() int {
	return slices.IndexFunc(p.sources, func(s *source) bool {
		return len(p.sections) > 0 && s.spans() == 0 && s.route.Standing != sched.Local && (s.ctx == nil || !s.mayHelp())
	})
}

// makeRoom dismisses a useless source if there are too many, and reports whether one more fits.
func (p *pull) makeRoom() bool {
	if len(p.sources) < maxSources {
		return true
	}
	i := p.useless()
	if i < 0 {
		return false
	}
	p.sources[i].release()
	p.sources[i].down()
	p.plan.RemoveRoute(p.sources[i].route)
	p.sources = slices.Delete(p.sources, i, i+1)
	return true
}

// addLocalSource serves the pull from this site's own copies, through the same checks as any other.
func (p *pull) addLocalSource() {
	e := p.engine
	s := &source{pull: p, id: e.host.ID(), name: e.mesh.Name(e.host.ID()), route: p.plan.AddRoute(sched.Local)}
	s.route.Pace = sched.Pace{Lanes: sched.FirstLanes(0, 2), Fixed: true}
	s.keep = func(lane *p2p.Lane) { _ = lane.Close() }
	s.dial = func(context.Context) (*p2p.Lane, bool, error) {
		near, far := net.Pipe()
		p.work.Go(func() {
			defer far.Close()
			e.server.ServeLane(p2p.Over(far, s.id))
		})
		return p2p.Over(near, s.id), false, nil
	}
	p.sources = append(p.sources, s)
	s.watch()
}
