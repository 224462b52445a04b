package engine

import (
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node"
)

const (
	// concurrentJoins is how many sites join the mesh at once.
	concurrentJoins = 32
	// startsPerSecond is how many nodes start in a second.
	startsPerSecond = 100
	// formTimeout is how long the engine waits for every site to know all members, before it goes on regardless.
	formTimeout = 5 * time.Minute
	// settleTime is a pause in which gossip and the DHT's routing tables come to rest.
	settleTime = 10 * time.Second
	// enoughNeighbours is how many peers a site behind a firewall must have found, if it can reach that many.
	enoughNeighbours = 4
)

// formMesh founds the mesh, has every site that can reach the founder join it, and starts the members' nodes. Firewalls
// go up only after all sites have joined.
func (e *Engine) formMesh() error {
	if err := e.startFounder(); err != nil {
		return err
	}
	members, err := e.joinSites()
	if err != nil {
		return err
	}
	time.Sleep(settleTime)

	if e.plan.OnlyNeighbours {
		e.world.Net.AllowOnlyNeighbours()
	}
	for i, s := range members {
		if err := s.Start(); err != nil {
			return joinError(s, err)
		}
		e.report(Progress{Phase: "starting", Share: float64(i) / float64(len(members))})
		time.Sleep(time.Second / startsPerSecond)
	}

	deadline := time.Now().Add(formTimeout)
	for i, s := range members {
		for !e.knowsMesh(s, members) && time.Now().Before(deadline) {
			time.Sleep(time.Second)
		}
		e.report(Progress{Phase: "settling", Share: float64(i) / float64(len(members))})
	}
	wake.Sleep(e.ctx, settleTime)
	return nil
}

func (e *Engine) startFounder() error {
	founder := e.sites[e.plan.Founder]
	if err := founder.Found(e.plan.SiteTags(founder.index)); err != nil {
		return err
	}
	if err := e.addTapeLibrary(founder); err != nil {
		return err
	}
	return founder.Start()
}

// joinSites has every site that can reach the founder join, and returns all members, including the founder. Sites join
// as admins, so that each may publish in any scope.
func (e *Engine) joinSites() ([]*site, error) {
	founder := e.sites[e.plan.Founder]
	invite, err := founder.Node().Invite(e.ctx, node.InviteOptions{Role: node.RoleAdmin, Uses: len(e.sites)})
	if err != nil {
		return nil, err
	}

	var members []*site
	var joins errgroup.Group
	joins.SetLimit(concurrentJoins)
	for i, s := range e.sites {
		s.joined = s == founder || e.world.Net.Connectable(founder.Host, s.Host)
		if s.joined {
			members = append(members, s)
		}
		if s.joined && s != founder {
			joins.Go(func() error { return e.join(s, invite.Token) })
		}
		e.report(Progress{Phase: "joining", Share: float64(i) / float64(len(e.sites))})
	}
	return members, joins.Wait()
}

func (e *Engine) join(s *site, token string) error {
	if err := s.Join(e.ctx, token, e.plan.SiteTags(s.index)); err != nil {
		return joinError(s, err)
	}
	if err := e.addTapeLibrary(s); err != nil {
		return joinError(s, err)
	}
	return nil
}

func joinError(s *site, err error) error {
	return fmt.Errorf("site %s could not join the mesh: %w", s.Name, err)
}

// addTapeLibrary gives a site its tape library, if the plan has one for that site.
func (e *Engine) addTapeLibrary(s *site) error {
	config := e.plan.Sites[s.index].Tape
	if config == nil {
		return nil
	}
	s.tape = s.AddTape(*config)
	s.tape.Archived = e.model.recordArchived
	return s.Amend(config.TOML())
}

// knowsMesh reports whether a site knows all members and, if there are firewalls, has found enough of its neighbours.
func (e *Engine) knowsMesh(s *site, members []*site) bool {
	status := s.Node().Status()
	if status.Members < len(members) {
		return false
	}
	if !e.plan.OnlyNeighbours {
		return true
	}

	neighbours := 0
	for _, other := range members {
		if other != s && e.world.Net.Connectable(s.Host, other.Host) {
			neighbours++
		}
		if neighbours == enoughNeighbours {
			break
		}
	}
	return status.Peers >= neighbours
}
