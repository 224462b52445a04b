package simulation

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// behindFirewalls runs a test on sites of which each can connect only with its parent and children. The
// first is the founder, and every other joins through its parent.
func behindFirewalls(t *testing.T, parents []int, test func(t *testing.T, m mesh, sites []site)) {
	config := simnet.Config{Vertices: len(parents) + 3, Window: 3 * mib, MTU: 1500}
	for i, parent := range append(slices.Clone(parents), len(parents)) { // one place more, beyond the last
		for _, ends := range [][2]int{{parent + 1, i + 2}, {i + 2, parent + 1}} {
			config.Links = append(config.Links, simnet.Link{From: ends[0], To: ends[1], Latency: 10 * time.Millisecond, Rate: uplink})
		}
	}
	inNetwork(t, config, func(t *testing.T, m mesh, founder site) {
		m.Net.AllowOnlyNeighbours()
		sites := []site{founder}
		for _, parent := range parents {
			sites = append(sites, m.joinVia(founder, sites[parent], node.RoleSite))
		}
		test(t, m, sites)
	})
}

func (m mesh) joinVia(inviter, via site, role node.Role) site {
	m.t.Helper()
	return inviter.admitVia(m.machine(fmt.Sprint("m", len(m.Sites)), simnet.HostConfig{}, simdisk.Config{}), via.Name, role)
}

func (s site) configure(change node.Settings) { check.Must(s.Node().Configure(s.t.Context(), change)) }

func (s site) setLink(to site, o node.LinkOptions) {
	o.Site = to.Name
	check.Must(s.Node().SetLink(s.t.Context(), o))
}

func (s site) link(to site) node.Link {
	links := s.Node().Links()
	return links[slices.IndexFunc(links, func(l node.Link) bool { return l.Site == to.Name })]
}

func (s site) transfers(q node.TransferQuery) (all []node.Transfer) {
	for transfer, err := range s.Node().Transfers(s.t.Context(), q) {
		check.OK(s.t, err)
		all = append(all, transfer)
	}
	return all
}

func (s site) why(subject node.JobID) node.Explanation {
	return check.Must(s.Node().Why(s.t.Context(), string(subject)))
}

// awaitWords waits until a job says what it waits for in the given words.
func (s site) awaitWords(id node.JobID, words string) node.Job {
	s.t.Helper()
	var job node.Job
	eventually(s.t, "the job says "+words, func() bool { job = s.job(id); return strings.Contains(job.Waiting, words) })
	return job
}

func TestEverythingWorksAlongAChain(t *testing.T) {
	behindFirewalls(t, []int{0, 1, 2}, func(t *testing.T, m mesh, sites []site) {
		first, last := sites[0], sites[3]
		first.publish(dataset, mixed)
		start := time.Now()
		job := last.replicate()
		check.That(t, time.Since(start) < 3*time.Second && last.has(world.Replica(dataset), mixed), "after %v: %+v", time.Since(start), job)

		start = time.Now()
		check.Equal(t, sites[1].holders(), []string{"founder", "m3"})
		check.Equal(t, check.Must(last.Node().Ping(t.Context(), "founder")).Via, []string{"m2", "m1"})
		for _, member := range check.Must(first.Node().Sites(t.Context())) {
			check.That(t, member.Online, "%s is not seen", member.Name)
		}
		check.That(t, time.Since(start) < 3*time.Second, "they waited for dials that no firewall answers: %v", time.Since(start))

		time.Sleep(time.Minute)
		for i, part := range []node.Part{"sent", "relayed", "relayed", "received"} {
			logged := sites[i].transfers(node.TransferQuery{Job: string(job.ID), By: "m3", Group: "cms", Outcome: "done"})
			check.That(t, len(logged) == 1 && logged[0].Part == part && logged[0].Bytes >= job.Bytes, "%s has logged %+v", sites[i].Name, logged)
			check.Equal(t, logged[0].Route, []string{"founder", "m1", "m2", "m3"})
		}
		check.Equal(t, len(sites[2].Disk.Files(world.Root, false)), 1)

		last.configure(node.Settings{Buffer: new(int64(0))})
		first.publish("cms:other", mixed)
		check.OK(t, m.joinVia(first, last, node.RoleGuest).Visit(func(n *node.Node) error {
			got, err := n.Get(t.Context(), node.GetOptions{Dataset: "cms:other", Dest: "/copy"})
			check.That(t, got.Files == 4 && got.Failed == 0, "result: %+v", got)
			return err
		}))
	})
}

func TestAnInviteIsGoodOnlyAtTheSiteThatItNames(t *testing.T) {
	behindFirewalls(t, []int{0}, func(t *testing.T, m mesh, sites []site) {
		far := m.machine("far", simnet.HostConfig{}, simdisk.Config{})
		invite := func(o node.InviteOptions) string { return check.Must(sites[0].Node().Invite(t.Context(), o)).Token }
		check.Fails(t, far.Join(t.Context(), invite(node.InviteOptions{}), nil), "cannot reach", "--via")
		brief, good := invite(node.InviteOptions{Via: "m1", TTL: time.Minute}), invite(node.InviteOptions{Via: "m1"})
		time.Sleep(time.Hour)
		check.Fails(t, far.Join(t.Context(), brief, nil), "expired")

		forged := check.Must(trust.ParseToken(good))
		forged.Pass[len(forged.Pass)-1]++
		check.Fails(t, far.Join(t.Context(), forged.String(), nil), "unknown here")
		sites[0].Stop()
		check.Fails(t, far.Join(t.Context(), good, nil), "m1 cannot reach founder")
		check.OK(t, sites[0].Start())
		check.OK(t, far.Join(t.Context(), good, nil))
	})
}

func TestTwoSitesThatOnlyDialOutExchangeFiles(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		natted := func(name string) site {
			return founder.admit(m.machine(name, simnet.HostConfig{DialOnly: true}, simdisk.Config{}), node.RoleSite)
		}
		a, b := natted("a"), natted("b")
		a.publish(dataset, mixed)
		job := check.Must(a.Node().Replicate(t.Context(), node.ReplicateOptions{Dataset: dataset, To: "b"}))
		a.await(job.ID, node.JobDone)
		b.awaitReplica(dataset, mixed)
		check.Equal(t, b.holders(), []string{"a", "b"})
		m.join(founder, node.RoleGuest).mustGet(mixed)
	})
}

func TestAHopWithLittleOrNoRoomStreams(t *testing.T) {
	slow(t)
	for name, spoil := range map[string]func(*simdisk.Disk){
		"a tenth of the room": func(d *simdisk.Disk) { d.SetSize(5 * mib) },
		"a failing disk":      func(d *simdisk.Disk) { d.SetFault(failing(simdisk.OpWrite, world.Root)) },
		"no storage root":     func(d *simdisk.Disk) { d.Erase(world.Root) },
	} {
		behindFirewalls(t, []int{0, 1}, func(t *testing.T, _ mesh, sites []site) {
			sites[0].publish(dataset, large)
			spoil(sites[1].Disk)
			start := time.Now()
			sites[2].mustGet(large)
			check.That(t, time.Since(start) < 10*time.Second, "with %s it took %v", name, time.Since(start))
		})
	}
}

func TestAHopSendsASharedStretchOnce(t *testing.T) {
	for _, c := range []struct {
		buffer      int64
		lag         time.Duration
		least, most float64
	}{
		{1 << 30, 0, 1, 1}, {1 << 30, 3 * time.Second, 1, 1}, {0, 0, 2, 2},
		{24 * mib, 0, 1, 1.5}, // each asks in an order of its own, so only what fits is sure to be shared
	} {
		behindFirewalls(t, []int{0, 1, 1}, func(t *testing.T, _ mesh, sites []site) {
			sites[0].publish(dataset, large)
			sites[1].configure(node.Settings{Buffer: &c.buffer})
			for _, s := range sites[2:] { // or they would feed each other through the hop
				s.configure(node.Settings{Exclude: new("m2 | m3")})
			}
			first := sites[2].order()
			time.Sleep(c.lag)
			sites[3].replicate()
			sites[2].await(first, node.JobDone)
			copies := float64(sites[0].sent()) / (48 * mib)
			check.That(t, copies >= c.least && copies < c.most+0.15, "%+v: %.2f copies crossed the first link", c, copies)
			time.Sleep(15 * time.Second)
			check.That(t, sites[1].Node().Status().Buffered == 0 && len(sites[1].Disk.Files(world.Root, false)) == 1, "the buffer was not cleaned")
		})
	}
}

func TestSubscribersAlongAChainFeedEachOther(t *testing.T) {
	behindFirewalls(t, []int{0, 1, 2}, func(t *testing.T, _ mesh, sites []site) {
		for _, s := range sites[1:] {
			s.subscribe()
		}
		sites[0].publish(dataset, large)
		sites[3].awaitReplica(dataset, large)
		check.That(t, sites[0].sent() < 52*mib, "the publisher sent %d MiB", sites[0].sent()/mib)
	})
}

func TestRotAndLossShowThroughAHop(t *testing.T) {
	for _, buffer := range []int64{0, 1 << 30} {
		behindFirewalls(t, []int{0, 1}, func(t *testing.T, _ mesh, sites []site) {
			sites[0].publish(dataset, mixed)
			sites[1].configure(node.Settings{Buffer: &buffer})
			check.OK(t, sites[0].Disk.Rot("/src/cms:run/big", mib))
			sites[0].Disk.Erase("/src/cms:run/exact")
			result := check.Must(sites[2].get(false))
			check.That(t, result.Files == 2 && len(result.Problems) == 2 && result.Problems[0].Fault == "source", "result: %+v", result)
		})
	}
}

func TestASiteCanRefuseToRelay(t *testing.T) {
	behindFirewalls(t, []int{0, 1}, func(t *testing.T, _ mesh, sites []site) {
		sites[0].publish(dataset, large)
		id := sites[2].order()
		time.Sleep(2 * time.Second)
		sites[1].configure(node.Settings{Relay: new(false)})
		job := sites[2].await(id, node.JobWaiting)
		check.That(t, job.Fault == "path" && job.FetchedBytes < 30*mib && strings.Contains(job.Waiting, "m1 does not relay"), "job: %+v", job)
		check.Equal(t, sites[2].holders(), []string{"founder"})
		sites[1].configure(node.Settings{Relay: new(true)})
		sites[2].await(id, node.JobDone)
	})
}

func TestASiteCanRestrictItsNeighbours(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		gateway, inner := m.join(founder, node.RoleSite), m.join(founder, node.RoleSite)
		_, err := inner.Node().Configure(t.Context(), node.Settings{Neighbours: new("m7")})
		check.That(t, errors.Is(err, node.ErrInvalid), "a slip is accepted: %v", err)
		inner.configure(node.Settings{Neighbours: &gateway.Name})
		founder.publish(dataset, mixed)
		inner.replicate()
		inner.publish("cms:back", tiny)
		check.Must(founder.Node().Get(t.Context(), node.GetOptions{Dataset: "cms:back", Dest: "/back"}))
		check.That(t, founder.has("/back", tiny), "nothing came back")
		check.That(t, inner.link(founder).Received+inner.link(founder).Sent == 0 && inner.Node().Status().Peers == 1, "they are neighbours")
		check.Equal(t, founder.Node().Status().Warnings, []string{})
	})
}

func TestSourcesCanBePreferredExcludedOrMadeDear(t *testing.T) {
	slow(t)
	for words, choose := range map[string]func(puller, shunned, other site){
		"other sources are preferred": func(puller, _, other site) { puller.configure(node.Settings{Prefer: &other.Name}) },
		"excludes founder":            func(puller, shunned, _ site) { puller.configure(node.Settings{Exclude: &shunned.Name}) },
		"costs more than it would":    func(puller, shunned, _ site) { shunned.setLink(puller, node.LinkOptions{Cost: new(100.0)}) },
	} {
		inMesh(t, func(t *testing.T, m mesh, founder site) {
			other, puller := m.holdersOf(founder, large, 1)[1], m.join(founder, node.RoleSite)
			choose(puller, founder, other)
			quotes := puller.why(puller.replicate().ID).Quotes
			check.That(t, founder.link(puller).Sent == 0, "quotes: %+v", quotes)
			check.That(t, len(quotes) > 1 && quotes[0].Won && !quotes[1].Won && strings.Contains(quotes[1].Note, words), "quotes: %+v", quotes)
		})
	}
}

func TestADearLinkIsPassedByUnlessItIsTheOnlyWay(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		hop, puller := m.join(founder, node.RoleSite), m.join(founder, node.RoleSite)
		founder.publish(dataset, large)
		puller.setLink(founder, node.LinkOptions{Cost: new(100.0)})
		puller.mustGet(large)
		check.Equal(t, puller.link(founder).Received, 0)
		hop.Stop()
		puller.Disk.Erase("/copy")
		puller.mustGet(large)
	})
}

func TestLinkStatesAtEitherEnd(t *testing.T) {
	for _, atHolder := range []bool{true, false} {
		inMesh(t, func(t *testing.T, m mesh, founder site) {
			s := m.join(founder, node.RoleSite)
			set := func(state node.LinkState) {
				if atHolder {
					founder.setLink(s, node.LinkOptions{State: &state, Out: true})
				} else {
					s.setLink(founder, node.LinkOptions{State: &state, In: true})
				}
			}
			founder.publish(dataset, large)
			founder.publish("cms:late", files{"late": []byte("which nobody else has")})
			id := s.order()
			time.Sleep(time.Second)
			set(node.LinkStopped)
			s.awaitWords(id, "is stopped")
			s.await(id, node.JobWaiting)
			set(node.LinkInactive)
			s.awaitWords(id, "is inactive")
			for range 100 {
				time.Sleep(time.Second)
				check.That(t, s.job(id).Attempts <= 2, "queueing uses up attempts: %+v", s.job(id))
			}
			s.await(id, node.JobQueued)
			check.That(t, founder.sent() < 16*mib, "a closed link carried %d MiB", founder.sent()/mib)

			s.publish("cms:back", tiny) // the other direction is its own
			check.Equal(t, check.Must(founder.Node().Get(t.Context(), node.GetOptions{Dataset: "cms:back", Dest: "/back"})).Failed, 0)

			set(node.LinkDrain)
			time.Sleep(time.Second)
			late := check.Must(s.Node().Replicate(t.Context(), node.ReplicateOptions{Dataset: "cms:late"})).ID
			s.await(id, node.JobDone)
			s.awaitWords(late, "is draining")
			set(node.LinkActive)
			s.await(late, node.JobDone)
		})
	}
}

func TestALinkHaltsWithAnAlarmAndRecoversUnasked(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, large)
		s := m.join(founder, node.RoleSite)
		id := s.order()
		time.Sleep(time.Second)
		founder.Stop()
		eventually(t, "the link halts", func() bool { return s.link(founder).State == node.LinkHalted })
		check.Fails(t, errors.New(strings.Join(s.Node().Status().Warnings, "")), "m1's link from founder is halted")
		check.Equal(t, s.link(founder).Out.State, node.LinkActive)
		check.Must(s.Node().SuspendJob(t.Context(), id))
		time.Sleep(time.Hour)
		check.OK(t, founder.Start())
		time.Sleep(5 * time.Second)
		check.That(t, s.link(founder).State == node.LinkActive && len(s.Node().Status().Warnings) == 0, "it is still halted")
		check.Must(s.Node().ResumeJob(t.Context(), id))
		s.await(id, node.JobDone)
	})
}

func TestOwnPullsCanGoAheadOfRelayedOnes(t *testing.T) {
	behindFirewalls(t, []int{0, 1}, func(t *testing.T, _ mesh, sites []site) {
		sites[1].configure(node.Settings{OwnFirst: new(true)})
		sites[0].publish(dataset, large)
		sites[0].publish("cms:own", large)
		relayed := sites[2].order()
		time.Sleep(time.Second)
		check.Must(sites[1].Node().Get(t.Context(), node.GetOptions{Dataset: "cms:own", Dest: "/own"}))
		// On equal terms, the one that began first would be done. What it had asked for still comes.
		check.That(t, sites[1].sent() < 32*mib, "%d MiB were relayed meanwhile", sites[1].sent()/mib)
		sites[2].await(relayed, node.JobDone)
	})
}

func TestWhyKnowsWhenASteadyRouteWillFinish(t *testing.T) {
	behindFirewalls(t, []int{0, 1}, func(t *testing.T, _ mesh, sites []site) {
		sites[0].publish(dataset, large)
		sites[0].setLink(sites[1], node.LinkOptions{Limit: new(1e6)})
		id := sites[2].order()
		var asked []time.Time
		var said []node.Explanation
		for range 4 {
			time.Sleep(8 * time.Second)
			asked, said = append(asked, time.Now()), append(said, sites[2].why(id))
		}
		end := sites[2].await(id, node.JobDone).Ended
		for i, e := range said {
			left := end.Sub(asked[i]).Seconds()
			check.That(t, math.Abs(e.SecondsLeft/left-1) < 0.2, "with %.1f s left: %+v", left, e)
			check.That(t, strings.Contains(e.Summary, "from founder via m1") && e.Quotes[0].Won, "explanation: %+v", e)
		}
	})
}
