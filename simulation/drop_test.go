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

// publishCopy publishes files as a copy and erases the originals, so that only the storage root has the files.
func (s site) publishCopy(contents files) {
	s.plant("/buffer", contents)
	options := node.PublishOptions{Dataset: dataset, Paths: []node.Path{"/buffer"}, Copy: true}
	check.Must(s.Node().Publish(s.t.Context(), options))
	s.Disk.Erase("/buffer")
}

func TestDropNeedsOthersToVouchForEveryFile(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publishCopy(three)
		check.Fails(t, founder.drop(), "3 files", "no other reachable site has a copy", "ferry replicate")

		a := m.join(founder, node.RoleSite)
		b := m.join(founder, node.RoleSite)
		m.join(founder, node.RoleGuest).mustGet(three)
		allButA := node.ReplicateOptions{Dataset: dataset, Choice: node.Choice{Exclude: []string{"a"}}}
		a.await(a.submit(allButA), node.JobDone)
		check.Fails(t, founder.drop(), `the file "a" cannot be deleted`)

		onlyA := node.ReplicateOptions{Dataset: dataset, Choice: node.Choice{Include: []string{"a"}}}
		b.await(b.submit(onlyA), node.JobDone)
		check.OK(t, b.Disk.Rot(world.Replica(dataset)+"/a", mib))
		check.Fails(t, founder.drop(), b.Name+`: its copy of "a" is damaged`)
		b.awaitReplica(dataset, files{"a": three["a"]}) // The site repairs the file by itself.

		check.Fails(t, founder.subscribe().drop(), "ferry unsubscribe")
		check.OK(t, founder.Node().Unsubscribe(t.Context(), founder.Node().Status().Subscriptions[0].Pattern, ""))
		check.That(t, founder.has(world.Replica(dataset), three), "a refusal cost a file")

		r := check.Must(founder.Node().Drop(t.Context(), dataset))
		keepers := []string{a.Name, b.Name}
		check.Equal(t, r, node.DropResult{Dataset: dataset, Files: 3, Bytes: 7*mib + 1, KeptAt: keepers})
		time.Sleep(time.Hour)
		check.Equal(t, len(founder.rootFiles()), 1) // Only the root's marker file is left.
		check.Fails(t, a.drop(), "no other reachable site has a copy")
		founder.mustGet(three)
	})
}

// dropAtOnce has four holders drop the dataset at the same time, round after round, under a rule unless rule is nil.
// The holders' clocks are up to two hours apart, and run at different speeds. After every deletion, enough must accept
// the countries of the sites that still have a copy.
func dropAtOnce(t *testing.T, rounds int, rule *node.RuleOptions, enough func(countries []string) bool) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		race := dropRace{mesh: m, random: rand.New(rand.NewPCG(1, 2)), enough: enough}
		start := time.Now()
		for _, country := range []string{"CH", "CH", "DE", "US"} {
			offset := time.Duration(race.random.IntN(7200)-3600) * time.Second
			speed := 0.8 + 0.4*race.random.Float64()
			clock := func() time.Time { return start.Add(offset + time.Duration(float64(time.Since(start))*speed)) }
			race.holders = append(race.holders, m.joinWith(founder, country, func(s site) { s.Clock = clock }))
		}

		race.holders[0].publishCopy(tiny)
		if rule != nil {
			founder.rule(*rule)
		}

		dropped := 0
		for round := range rounds {
			dropped += race.playRound(round)
		}
		check.That(t, dropped > rounds/4, "only %d drops went through", dropped)
	})
}

// A dropRace holds the state that the rounds of dropAtOnce share.
type dropRace struct {
	mesh
	random  *rand.Rand
	holders []site
	enough  func(countries []string) bool
}

// playRound gives every holder a copy, has them all drop it, and returns how many copies were deleted. Of every three
// rounds, the first has no fault, the second crashes a holder, and the third cuts a holder off.
func (r dropRace) playRound(round int) (dropped int) {
	for _, s := range r.holders {
		s.replicate()
	}

	finished := r.startDrops()
	faultDue := time.After(time.Duration(r.random.IntN(1500)) * time.Millisecond)
	victim := r.holders[r.random.IntN(len(r.holders))]
	heal := func() {}

	// The copies are counted after every rename, because a rule would soon replace a copy that was wrongly deleted.
	var countries []string
	busy := true
	for busy {
		select {
		case <-r.moved:
		case <-finished:
			busy = false
		case <-faultDue:
			switch round % 3 {
			case 1:
				victim.Crash()
				check.OK(r.t, victim.Start())
				_ = victim.drop()
			case 2:
				heal = r.Net.Isolate(victim.Host)
			}
		}

		countries = countriesOf(r.holders)
		check.That(r.t, r.enough(countries), "round %d left copies in %v", round, countries)
	}

	if round%3 > 0 {
		heal()
		time.Sleep(13 * time.Minute) // Wait for the expiry of leases that the fault kept from being released.
	}
	return len(r.holders) - len(countries)
}

// startDrops starts a drop at every holder, within 200 ms. The channel is closed when all drops have ended.
func (r dropRace) startDrops() <-chan struct{} {
	var drops sync.WaitGroup
	for _, s := range r.holders {
		n := s.Node()
		delay := time.Duration(r.random.IntN(2)*r.random.IntN(200)) * time.Millisecond
		drops.Go(func() {
			time.Sleep(delay)
			_, _ = n.Drop(r.t.Context(), dataset) // Some of the drops must be refused.
		})
	}

	finished := make(chan struct{})
	go func() {
		drops.Wait()
		close(finished)
	}()
	return finished
}

// countriesOf returns the country of each site whose replica has the file "a".
func countriesOf(sites []site) (countries []string) {
	for _, s := range sites {
		if len(s.Disk.Files(world.Replica(dataset)+"/a", false)) > 0 {
			countries = append(countries, s.country)
		}
	}
	return countries
}

var dropRounds = flag.Int("drops", 0, "how many times all holders drop at once (default 6, or 60 in the long tests)")

func TestACopyRemainsWhenAllHoldersDropAtOnce(t *testing.T) {
	rounds := 6
	switch {
	case *dropRounds > 0:
		rounds = *dropRounds
	case check.IsLong() && !testing.Short():
		rounds = 60
	}

	dropAtOnce(t, rounds, nil, func(countries []string) bool { return len(countries) > 0 })

	inTwoCountries := func(countries []string) bool { return len(slices.Compact(slices.Clone(countries))) >= 2 }
	dropAtOnce(t, rounds, &node.RuleOptions{Copies: 2, Spread: "country"}, inTwoCountries)
}

func TestARuleBindsWhileAnyKeeperHoldsItInForce(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		// By this site's clock, the rule has expired as soon as it is made.
		hasty := m.joinWith(founder, "CH", func(s site) {
			s.Clock = func() time.Time { return time.Now().Add(2 * time.Hour) }
		})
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
		a := m.join(founder, node.RoleSite).subscribe()
		b := m.joinWith(founder, "CH", withTape)
		founder.publish(dataset, three)
		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, Tape: true}), node.RuleOK)
		a.awaitReplica(dataset, three)

		destroy := func(s site, o node.DestroyOptions) error {
			o.Dataset = dataset
			_, err := s.Node().Destroy(t.Context(), o)
			return err
		}
		outsider := m.joinAs(founder, node.RoleSite, "atlas")
		check.Fails(t, destroy(outsider, node.DestroyOptions{}), "may not publish in scope cms")

		// A site that is cut off misses the undo, but it deletes nothing, because it hears no confirmation either.
		check.OK(t, destroy(founder, node.DestroyOptions{Wait: time.Hour}))
		time.Sleep(time.Minute)
		heal := m.Net.Isolate(a.Host)
		check.OK(t, destroy(b, node.DestroyOptions{Undo: true}))
		time.Sleep(2 * time.Hour)
		heal()
		time.Sleep(time.Hour)
		check.That(t, a.has(world.Replica(dataset), three) && b.tape.Len() == 3 && a.dataset().Destruction.IsZero(),
			"the order was not undone")

		check.OK(t, destroy(founder, node.DestroyOptions{Wait: time.Hour}))
		options := node.PublishOptions{Dataset: dataset, Paths: []node.Path{"/src/" + node.Path(dataset)}}
		_, err := founder.Node().Publish(t.Context(), options)
		check.Fails(t, err, "ordered it destroyed")

		time.Sleep(59 * time.Minute)
		check.That(t, a.has(world.Replica(dataset), three), "the copy was deleted before the wait had ended")

		a.Crash()
		check.OK(t, a.Start())
		time.Sleep(10 * time.Minute)
		check.Equal(t, len(a.Disk.Files(world.Root, false)), 1) // Only the root's marker file is left.
		check.Equal(t, len(b.Disk.Files(world.Root, false)), 1)
		check.Equal(t, b.tape.Len(), 0)
		check.That(t, founder.has("/src/"+string(dataset), three), "an original has gone")
		check.That(t, len(a.Node().Status().Used) == 0, "the quota is not free")
		check.Fails(t, destroy(founder, node.DestroyOptions{Undo: true}), "has been destroyed")
		check.Equal(t, check.All(t, a.Node().Datasets(t.Context(), node.DatasetQuery{})), nil)
	})
}
