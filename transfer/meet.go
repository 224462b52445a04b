package transfer

import (
	"context"
	"net"
	"slices"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// meetSources watches the neighbours that the search has newly reached, and returns a channel that
// closes when there may be more.
func (p *pull) meetSources() <-chan struct{} {
	room := maxSources - len(p.sources)
	if room == 0 && p.useless() != nil {
		room = 1
	}
	reached, _, changed := p.search.state(p.met + room)
	for ; p.met < len(reached); p.met++ {
		path := reached[p.met]
		if !path.Direct() {
			continue // the router tenders for those
		}
		if !p.makeRoom() {
			break
		}
		s := p.addSource(path, sched.Sound)
		s.route.Pace = p.engine.lanes.pace(path[0])
		s.watch()
	}
	return changed
}

func (p *pull) addSource(path p2p.Route, standing sched.Standing) *source {
	e := p.engine
	s := &source{pull: p, path: path, name: e.describe(path), way: e.link(path[0]).In, route: p.plan.AddRoute(standing), keep: e.lanes.put}
	s.dial = func(ctx context.Context) (*p2p.Lane, bool, error) { return e.lanes.take(ctx, path[0]) }
	p.sources = append(p.sources, s)
	return s
}

func (p *pull) sourceAt(path p2p.Route) *source {
	if i := slices.IndexFunc(p.sources, func(s *source) bool { return slices.Equal(s.path, path) }); i >= 0 {
		return p.sources[i]
	}
	return nil
}

// engage starts to use a route that has been tendered for, unless there is no room.
func (p *pull) engage(b bid) *source {
	if p.directOnly && !b.path.Direct() {
		return nil
	}
	s := p.sourceAt(b.path)
	if s == nil && p.makeRoom() {
		s = p.addSource(b.path, sched.Sound)
	}
	if s == nil || s.ctx != nil {
		return nil
	}
	s.holds, s.trouble = true, nil
	s.watch()
	s.agree(b.terms)
	return s
}

// useless returns a source that could make way for another, or nil.
func (p *pull) useless() *source {
	for _, s := range p.sources {
		if len(p.sections) > 0 && s.spans() == 0 && !s.local() && (s.ctx == nil || !s.mayHelp()) {
			return s
		}
	}
	return nil
}

// makeRoom dismisses a useless source if there are too many, and reports whether one more fits.
func (p *pull) makeRoom() bool {
	if len(p.sources) >= maxSources {
		if s := p.useless(); s != nil {
			p.dismiss(s)
		}
	}
	return len(p.sources) < maxSources
}

func (p *pull) dismiss(s *source) {
	s.release()
	s.down()
	s.closeLine(transferlog.Done, nil)
	p.plan.RemoveRoute(s.route)
	p.sources = slices.DeleteFunc(p.sources, func(other *source) bool { return other == s })
}

// addLocalSource serves the pull from this site's own copies, through the same checks as any other.
func (p *pull) addLocalSource() {
	e := p.engine
	s := p.addSource(p2p.Route{e.host.ID()}, sched.Local)
	s.route.Pace = sched.Pace{Lanes: sched.FirstLanes(0, 2), Fixed: true}
	s.keep = func(lane *p2p.Lane) { _ = lane.Close() }
	s.dial = func(context.Context) (*p2p.Lane, bool, error) {
		near, far := net.Pipe()
		p.work.Go(func() {
			defer far.Close()
			e.server.ServeLane(p2p.Over(far, e.host.ID()))
		})
		return p2p.Over(near, e.host.ID()), false, nil
	}
	s.watch()
}
