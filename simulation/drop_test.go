package simulation

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

func (s site) drop() error {
	_, err := s.Node().Drop(s.t.Context(), dataset)
	return err
}

// publishCopy leaves the storage root with the only copy.
func (s site) publishCopy(contents files) {
	s.plant("/buffer", contents)
	check.Must(s.Node().Publish(s.t.Context(), node.PublishOptions{Dataset: dataset, Paths: []node.Path{"/buffer"}, Copy: true}))
	s.Disk.Erase("/buffer")
}

func TestDropNeedsOthersToVouchForEveryFile(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publishCopy(three)
		check.Fails(t, founder.drop(), "no other site vouches for 3 files", "ferry replicate")
		a, b := m.join(founder, node.RoleSite), m.join(founder, node.RoleSite)
		m.join(founder, node.RoleGuest).mustGet(three)
		a.await(a.submit(node.ReplicateOptions{Dataset: dataset, Choice: node.Choice{Exclude: []string{"a"}}}), node.JobDone)
		check.Fails(t, founder.drop(), `1 file, such as "a"`)

		b.await(b.submit(node.ReplicateOptions{Dataset: dataset, Choice: node.Choice{Include: []string{"a"}}}), node.JobDone)
		check.OK(t, b.Disk.Rot(world.Replica(dataset)+"/a", mib))
		check.Fails(t, founder.drop(), b.Name+`: its copy of "a" is damaged`)
		b.verify(node.VerifyOptions{Deep: true, Repair: true})

		check.Fails(t, founder.subscribe().drop(), "ferry unsubscribe")
		check.OK(t, founder.Node().Unsubscribe(t.Context(), founder.Node().Status().Subscriptions[0].Pattern, ""))
		check.That(t, founder.has(world.Replica(dataset), three), "a refusal cost a file")
		r := check.Must(founder.Node().Drop(t.Context(), dataset))
		check.Equal(t, r, node.DropResult{Dataset: dataset, Files: 3, Bytes: 7*mib + 1, KeptAt: []string{b.Name, a.Name}})
		time.Sleep(time.Hour)
		check.Equal(t, len(founder.Disk.Files(world.Root, false)), 1) // its marker
		check.Fails(t, a.drop(), "no other site vouches")
		founder.mustGet(three)
	})
}

func TestACopyRemainsWhenAllHoldersDropAtOnce(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publishCopy(tiny)
		all := []site{founder, m.join(founder, node.RoleSite), m.join(founder, node.RoleSite)}
		random, rounds, dropped := rand.New(rand.NewPCG(1, 2)), 100, 0
		if testing.Short() {
			rounds = 12
		}
		holds := func(s site) bool { return s.has(world.Replica(dataset), tiny) }
		for round := range rounds {
			for _, s := range all {
				s.replicate()
			}
			var drops sync.WaitGroup
			for _, s := range all {
				n, delay := s.Node(), time.Duration(random.IntN(2)*random.IntN(200))*time.Millisecond
				drops.Go(func() {
					time.Sleep(delay)
					_, _ = n.Drop(t.Context(), dataset)
				})
			}
			time.Sleep(time.Duration(random.IntN(1500)) * time.Millisecond)
			switch victim := all[random.IntN(len(all))]; round % 3 {
			case 1:
				victim.Crash()
				check.OK(t, victim.Start())
				_ = victim.drop()
			case 2:
				heal := m.Net.Isolate(victim.Host)
				drops.Wait()
				heal()
			}
			drops.Wait()
			left := len(slices.DeleteFunc(slices.Clone(all), func(s site) bool { return !holds(s) }))
			check.That(t, left > 0, "round %d left no copy", round)
			if dropped += len(all) - left; round%3 > 0 {
				time.Sleep(10 * time.Minute) // for promises that nobody could end
			}
		}
		check.That(t, dropped > rounds/4, "only %d drops went through", dropped)
	})
}
