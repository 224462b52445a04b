package simulation

import (
	"flag"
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
		check.Fails(t, founder.drop(), "3 files", "no other site vouches", "ferry replicate")
		a, b := m.join(founder, node.RoleSite), m.join(founder, node.RoleSite)
		m.join(founder, node.RoleGuest).mustGet(three)
		a.await(a.submit(node.ReplicateOptions{Dataset: dataset, Choice: node.Choice{Exclude: []string{"a"}}}), node.JobDone)
		check.Fails(t, founder.drop(), `1 file, such as "a"`)

		b.await(b.submit(node.ReplicateOptions{Dataset: dataset, Choice: node.Choice{Include: []string{"a"}}}), node.JobDone)
		check.OK(t, b.Disk.Rot(world.Replica(dataset)+"/a", mib))
		check.Fails(t, founder.drop(), b.Name+`: its copy of "a" is damaged`)
		b.awaitReplica(dataset, files{"a": three["a"]}) // which it has mended unasked

		check.Fails(t, founder.subscribe().drop(), "ferry unsubscribe")
		check.OK(t, founder.Node().Unsubscribe(t.Context(), founder.Node().Status().Subscriptions[0].Pattern, ""))
		check.That(t, founder.has(world.Replica(dataset), three), "a refusal cost a file")
		r := check.Must(founder.Node().Drop(t.Context(), dataset))
		check.Equal(t, r, node.DropResult{Dataset: dataset, Files: 3, Bytes: 7*mib + 1, KeptAt: []string{a.Name, b.Name}})
		time.Sleep(time.Hour)
		check.Equal(t, len(founder.rootFiles()), 1) // its marker
		check.Fails(t, a.drop(), "no other site vouches")
		founder.mustGet(three)
	})
}

// dropAtOnce has all sites that hold the dataset drop it together, round after round, with clocks that are hours apart and run
// at different speeds. Each round must leave what enough accepts.
func dropAtOnce(t *testing.T, rounds int, rule *node.RuleOptions, enough func(countries []string) bool) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		random, start, dropped := rand.New(rand.NewPCG(1, 2)), time.Now(), 0
		var all []site
		for _, country := range []string{"CH", "CH", "DE", "US"} {
			offset, speed := time.Duration(random.IntN(7200)-3600)*time.Second, 0.8+0.4*random.Float64()
			all = append(all, m.joinWith(founder, country, func(s site) {
				s.Clock = func() time.Time { return start.Add(offset + time.Duration(float64(time.Since(start))*speed)) }
			}))
		}
		all[0].publishCopy(tiny)
		if rule != nil {
			founder.rule(*rule)
		}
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
			// The copies are counted at each deletion, since a rule would soon cover up one too many.
			var countries []string
			count := func() {
				countries = countriesOf(all)
				check.That(t, enough(countries), "round %d left copies in %v", round, countries)
			}
			over, fault := make(chan struct{}), time.After(time.Duration(random.IntN(1500))*time.Millisecond)
			go func() { drops.Wait(); close(over) }()
			heal, victim := func() {}, all[random.IntN(len(all))]
			for busy := true; busy; count() {
				select {
				case <-m.moved:
				case <-over:
					busy = false
				case <-fault:
					switch round % 3 {
					case 1:
						victim.Crash()
						check.OK(t, victim.Start())
						_ = victim.drop()
					case 2:
						heal = m.Net.Isolate(victim.Host)
					}
				}
			}
			dropped += len(all) - len(countries)
			if round%3 > 0 {
				heal()
				time.Sleep(13 * time.Minute) // for promises that nobody could end
			}
		}
		check.That(t, dropped > rounds/4, "only %d drops went through", dropped)
	})
}

func countriesOf(sites []site) (countries []string) {
	for _, s := range sites {
		if len(s.Disk.Files(world.Replica(dataset)+"/a", false)) > 0 {
			countries = append(countries, s.country)
		}
	}
	return countries
}

var dropRounds = flag.Int("drops", 60, "how often all holders drop at once, with a rule and without")

func TestACopyRemainsWhenAllHoldersDropAtOnce(t *testing.T) {
	rounds := *dropRounds
	if testing.Short() {
		rounds = 6
	}
	dropAtOnce(t, rounds, nil, func(countries []string) bool { return len(countries) > 0 })
	dropAtOnce(t, rounds, &node.RuleOptions{Copies: 2, Spread: "country"}, func(countries []string) bool { return len(slices.Compact(slices.Clone(countries))) >= 2 })
}

func TestARuleBindsWhileAnyKeeperHoldsItInForce(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		hasty := m.joinWith(founder, "CH", func(s site) { s.Clock = func() time.Time { return time.Now().Add(2 * time.Hour) } })
		founder.publishCopy(tiny)
		hasty.replicate()
		id := founder.rule(node.RuleOptions{Copies: 2, Lifetime: time.Hour})
		check.Fails(t, hasty.drop(), string(id), "needs 2 copies", "ferry rule rm")
		time.Sleep(time.Hour)
		check.OK(t, hasty.drop())
	})
}

func TestDestroyingWaitsAndCanBeUndone(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		a, b := m.join(founder, node.RoleSite).subscribe(), m.joinWith(founder, "CH", withTape)
		founder.publish(dataset, three)
		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, Tape: true}), node.RuleOK)
		a.awaitReplica(dataset, three)
		destroy := func(s site, o node.DestroyOptions) error {
			o.Dataset = dataset
			_, err := s.Node().Destroy(t.Context(), o)
			return err
		}
		check.Fails(t, destroy(m.joinAs(founder, node.RoleSite, "atlas"), node.DestroyOptions{}), "may not publish in scope cms")

		// A site that does not hear of the undoing deletes nothing, because it hears nothing.
		check.OK(t, destroy(founder, node.DestroyOptions{Wait: time.Hour}))
		time.Sleep(time.Minute)
		heal := m.Net.Isolate(a.Host)
		check.OK(t, destroy(b, node.DestroyOptions{Undo: true}))
		time.Sleep(2 * time.Hour)
		heal()
		time.Sleep(time.Hour)
		check.That(t, a.has(world.Replica(dataset), three) && b.tape.Len() == 3 && a.dataset().Destruction.IsZero(), "it was not undone")

		check.OK(t, destroy(founder, node.DestroyOptions{Wait: time.Hour}))
		_, err := founder.Node().Publish(t.Context(), node.PublishOptions{Dataset: dataset, Paths: []node.Path{"/src/" + node.Path(dataset)}})
		check.Fails(t, err, "ordered it destroyed")
		time.Sleep(59 * time.Minute)
		check.That(t, a.has(world.Replica(dataset), three), "it did not wait")
		a.Crash()
		check.OK(t, a.Start())
		time.Sleep(10 * time.Minute)
		check.Equal(t, []int{len(a.Disk.Files(world.Root, false)), len(b.Disk.Files(world.Root, false)), b.tape.Len()}, []int{1, 1, 0}) // their markers
		check.That(t, founder.has("/src/"+string(dataset), three) && len(a.Node().Status().Used) == 0, "an original has gone, or the quota is not free")
		check.Fails(t, destroy(founder, node.DestroyOptions{Undo: true}), "has been destroyed")
		check.Equal(t, check.All(t, a.Node().Datasets(t.Context(), node.DatasetQuery{})), nil)
	})
}
