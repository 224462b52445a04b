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

// behindFirewalls runs a test on a tree of sites, in which a site can connect only to its parent and its children.
// sites[0] is the founder, and sites[i+1] has joined through its parent, sites[parents[i]]. The network has room for
// one more machine, as a child of the last site.
func behindFirewalls(t *testing.T, parents []int, test func(t *testing.T, m mesh, sites []site)) {
	config := simnet.Config{Vertices: len(parents) + 3, Window: 3 * mib, MTU: 1500}
	for i, parent := range append(slices.Clone(parents), len(parents)) {
		parentVertex := parent + 1 // sites[n] is at vertex n+1.
		childVertex := i + 2
		down := simnet.Link{From: parentVertex, To: childVertex, Latency: 10 * time.Millisecond, Rate: uplink}
		up := simnet.Link{From: childVertex, To: parentVertex, Latency: 10 * time.Millisecond, Rate: uplink}
		config.Links = append(config.Links, down, up)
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

// joinVia is like join, but the new member reaches the inviter through another site.
func (m mesh) joinVia(inviter, via site, role node.Role) site {
	m.t.Helper()
	machine := m.machine(fmt.Sprint("m", len(m.Sites)), simnet.HostConfig{}, simdisk.Config{})
	return inviter.admitVia(machine, via.Name, role)
}

func (s site) configure(change node.Settings) { check.Must(s.Node().Configure(s.t.Context(), change)) }

// setLink changes the settings of this site's link to another site.
func (s site) setLink(to site, o node.LinkOptions) {
	o.Site = to.Name
	check.Must(s.Node().SetLink(s.t.Context(), o))
}

// link returns this site's view of its link to another site.
func (s site) link(to site) node.Link {
	links := s.Node().Links()
	return links[slices.IndexFunc(links, func(l node.Link) bool { return l.Site == to.Name })]
}

// transfers returns the matching entries of the site's transfer log.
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

// awaitWords waits until a job's explanation of what it is waiting for contains the given words.
func (s site) awaitWords(id node.JobID, words string) node.Job {
	s.t.Helper()
	var job node.Job
	eventually(s.t, "the job says "+words, func() bool {
		job = s.job(id)
		return strings.Contains(job.Waiting, words)
	})
	return job
}

func TestEverythingWorksAlongAChain(t *testing.T) {
	behindFirewalls(t, []int{0, 1, 2}, func(t *testing.T, m mesh, sites []site) {
		first := sites[0]
		last := sites[3]
		first.publish(dataset, mixed)
		start := time.Now()
		job := last.replicate()
		check.That(t, time.Since(start) < 3*time.Second && last.has(world.Replica(dataset), mixed),
			"after %v: %+v", time.Since(start), job)

		start = time.Now()
		check.Equal(t, sites[1].holders(), []string{"founder", "m3"})
		check.Equal(t, check.Must(last.Node().Ping(t.Context(), "founder")).Via, []string{"m2", "m1"})
		for _, member := range check.Must(first.Node().Sites(t.Context())) {
			check.That(t, member.Online, "%s is not seen", member.Name)
		}
		check.That(t, time.Since(start) < 3*time.Second,
			"the commands waited for dials that a firewall drops: %v", time.Since(start))

		time.Sleep(time.Minute)
		query := node.TransferQuery{Job: string(job.ID), By: "m3", Group: "cms", Outcome: "done"}
		for i, part := range []node.Part{"sent", "relayed", "relayed", "received"} {
			logged := sites[i].transfers(query)
			check.That(t, len(logged) == 1 && logged[0].Part == part && logged[0].Bytes >= job.Bytes,
				"%s has logged %+v", sites[i].Name, logged)
			check.Equal(t, logged[0].Route, []string{"founder", "m1", "m2", "m3"})
		}
		check.Equal(t, len(sites[2].Disk.Files(world.Root, false)), 1) // A hop keeps nothing but its root's marker.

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
		invite := func(o node.InviteOptions) string {
			return check.Must(sites[0].Node().Invite(t.Context(), o)).Token
		}
		check.Fails(t, far.Join(t.Context(), invite(node.InviteOptions{}), nil), "cannot reach", "--via")

		brief := invite(node.InviteOptions{Via: "m1", TTL: time.Minute})
		good := invite(node.InviteOptions{Via: "m1"})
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
		dialOnly := func(name string) site {
			return founder.admit(m.machine(name, simnet.HostConfig{DialOnly: true}, simdisk.Config{}), node.RoleSite)
		}
		a := dialOnly("a")
		b := dialOnly("b")

		a.publish(dataset, mixed)
		job := check.Must(a.Node().Replicate(t.Context(), node.ReplicateOptions{Dataset: dataset, To: "b"}))
		a.await(job.ID, node.JobDone)
		b.awaitReplica(dataset, mixed)
		check.Equal(t, b.holders(), []string{"a", "b"})
		m.join(founder, node.RoleGuest).mustGet(mixed)
	})
}

func TestAHopWithLittleOrNoRoomStreams(t *testing.T) {
	skipIfShort(t)
	faults := map[string]func(*simdisk.Disk){
		"a tenth of the room": func(d *simdisk.Disk) { d.SetSize(5 * mib) },
		"a failing disk":      func(d *simdisk.Disk) { d.SetFault(failing(simdisk.OpWrite, world.Root)) },
		"no storage root":     func(d *simdisk.Disk) { d.Erase(world.Root) },
	}
	for name, spoil := range faults {
		behindFirewalls(t, []int{0, 1}, func(t *testing.T, _ mesh, sites []site) {
			sites[0].publish(dataset, large)
			spoil(sites[1].Disk)
			start := time.Now()
			sites[2].mustGet(large)
			check.That(t, time.Since(start) < 10*time.Second, "with %s the transfer took %v", name, time.Since(start))
		})
	}
}

func TestAHopSendsASharedStretchOnce(t *testing.T) {
	cases := []struct {
		buffer      int64         // the size of the hop's buffer
		lag         time.Duration // how much later the second puller starts
		least, most float64       // how many copies may cross the link from the publisher to the hop
	}{
		{buffer: 1 << 30, least: 1, most: 1},
		{buffer: 1 << 30, lag: 3 * time.Second, least: 1, most: 1},
		{buffer: 0, least: 2, most: 2},
		// Each puller asks for chunks in its own order, so only the half that fits in the buffer is sure to be shared.
		{buffer: 24 * mib, least: 1, most: 1.5},
	}
	if !check.IsLong() {
		cases = cases[:1]
	}

	for _, c := range cases {
		behindFirewalls(t, []int{0, 1, 1}, func(t *testing.T, _ mesh, sites []site) {
			sites[0].publish(dataset, large)
			sites[1].configure(node.Settings{Buffer: &c.buffer})
			for _, s := range sites[2:] { // Otherwise the pullers would feed each other through the hop.
				s.configure(node.Settings{Exclude: new("m2 | m3")})
			}

			first := sites[2].order()
			time.Sleep(c.lag)
			sites[3].replicate()
			sites[2].await(first, node.JobDone)
			copies := float64(sites[0].sent()) / (48 * mib)
			check.That(t, copies >= c.least && copies < c.most+0.15,
				"%+v: %.2f copies crossed the first link", c, copies)

			time.Sleep(15 * time.Second)
			check.That(t, sites[1].Node().Status().Buffered == 0 && len(sites[1].Disk.Files(world.Root, false)) == 1,
				"the buffer was not cleaned")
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
			check.That(t, result.Files == 2 && len(result.Problems) == 2 && result.Problems[0].Fault == "source",
				"result: %+v", result)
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
		check.That(t, job.Fault == "path" && job.FetchedBytes < 30*mib, "job: %+v", job)
		wantWords(t, job.Waiting, "m1 does not relay")
		check.Equal(t, sites[2].holders(), []string{"founder"})

		sites[1].configure(node.Settings{Relay: new(true)})
		sites[2].await(id, node.JobDone)
	})
}

func TestASiteCanRestrictItsNeighbours(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		gateway := m.join(founder, node.RoleSite)
		inner := m.join(founder, node.RoleSite)
		_, err := inner.Node().Configure(t.Context(), node.Settings{Neighbours: new("m7")})
		check.That(t, errors.Is(err, node.ErrInvalid), "a name that no site has was accepted: %v", err)

		inner.configure(node.Settings{Neighbours: &gateway.Name})
		founder.publish(dataset, mixed)
		inner.replicate()

		inner.publish("cms:back", tiny)
		check.Must(founder.Node().Get(t.Context(), node.GetOptions{Dataset: "cms:back", Dest: "/back"}))
		check.That(t, founder.has("/back", tiny), "nothing came back")
		direct := inner.link(founder)
		check.That(t, direct.Received+direct.Sent == 0 && inner.Node().Status().Peers == 1,
			"the inner site and the founder are neighbours")
		check.Equal(t, founder.Node().Status().Warnings, []string{})
	})
}

func TestSourcesCanBePreferredExcludedOrMadeDear(t *testing.T) {
	skipIfShort(t)
	// Each key is a part of the note that explains why the shunned site's quote lost.
	choices := map[string]func(puller, shunned, other site){
		"other sources are preferred": func(puller, _, other site) {
			puller.configure(node.Settings{Prefer: &other.Name})
		},
		"excludes founder": func(puller, shunned, _ site) {
			puller.configure(node.Settings{Exclude: &shunned.Name})
		},
		"costs more than it would": func(puller, shunned, _ site) {
			shunned.setLink(puller, node.LinkOptions{Cost: new(100.0)})
		},
	}
	for words, choose := range choices {
		inMesh(t, func(t *testing.T, m mesh, founder site) {
			other := m.holdersOf(founder, large, 1)[1]
			puller := m.join(founder, node.RoleSite)
			choose(puller, founder, other)
			quotes := puller.why(puller.replicate().ID).Quotes
			check.That(t, founder.link(puller).Sent == 0, "quotes: %+v", quotes)
			check.That(t, len(quotes) > 1 && quotes[0].Won && !quotes[1].Won, "quotes: %+v", quotes)
			wantWords(t, quotes[1].Note, words)
		})
	}
}

func TestADearLinkIsPassedByUnlessItIsTheOnlyWay(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		hop := m.join(founder, node.RoleSite)
		puller := m.join(founder, node.RoleSite)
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

			// The other direction of the link has its own state, and still works.
			s.publish("cms:back", tiny)
			back := check.Must(founder.Node().Get(t.Context(), node.GetOptions{Dataset: "cms:back", Dest: "/back"}))
			check.Equal(t, back.Failed, 0)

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
		wantWords(t, strings.Join(s.Node().Status().Warnings, ""), "m1's link from founder is halted")
		check.Equal(t, s.link(founder).Out.State, node.LinkActive)

		check.Must(s.Node().SuspendJob(t.Context(), id))
		time.Sleep(time.Hour)
		check.OK(t, founder.Start())
		time.Sleep(5 * time.Second)
		check.That(t, s.link(founder).State == node.LinkActive && len(s.Node().Status().Warnings) == 0,
			"the link is still halted")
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

		// With equal priority, the relayed pull would have finished, because it began first. The spans that it had
		// already requested are still delivered.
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
			asked = append(asked, time.Now())
			said = append(said, sites[2].why(id))
		}

		end := sites[2].await(id, node.JobDone).Ended
		for i, e := range said {
			left := end.Sub(asked[i]).Seconds()
			check.That(t, math.Abs(e.SecondsLeft/left-1) < 0.2, "with %.1f s left: %+v", left, e)
			check.That(t, strings.Contains(e.Summary, "from founder via m1") && e.Quotes[0].Won, "explanation: %+v", e)
		}
	})
}
