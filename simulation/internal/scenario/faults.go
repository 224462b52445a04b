package scenario

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// churn is a kind of fault that only scenarios have. The compiler turns it into many Crash events.
const churn = "churn"

var faultKinds = []Kind{Crash, Restart, Partition, Slow, Corrupt, LoseDisk, churn}

func (c *compiler) compileFaults() error { return eachTable("fault", c.Faults, c.compileFault) }

func (c *compiler) compileFault(key string, f faultSpec) error {
	kind := Kind(normalise(f.Kind))
	if !slices.Contains(faultKinds, kind) {
		return c.errorAt(key+".kind", "%q is not one of %v", f.Kind, faultKinds)
	}
	sites, err := c.matchSites(key+".sites", f.Sites)
	if err != nil {
		return err
	}
	if err := c.checkFault(key, f, kind); err != nil {
		return err
	}
	if kind == churn {
		return c.compileChurn(key, f, sites)
	}

	event := Event{
		Kind:  kind,
		At:    f.At.Duration,
		Sites: sites,
		For:   durationOr(f.For, time.Minute),
		Rate:  valueOr(f.Rate, rate{}).bytes,
	}
	if f.Forever {
		event.For = Forever
	} else if kind == Corrupt {
		event.For = 0
	}
	if kind == Slow {
		event.Sites = nil
		event.Links, err = c.slowLinks(key, f, sites)
		if err != nil {
			return err
		}
	}
	return c.addFault(key, f, event)
}

// checkFault checks that a [[fault]] table has the keys that its kind needs, and no keys that its kind ignores.
func (c *compiler) checkFault(key string, f faultSpec, kind Kind) error {
	switch {
	case f.Sites == "" && f.Count == nil && f.Link == nil && kind != churn:
		return c.errorAt(key+".sites", "say which sites, or give a count to pick at random")
	case valueOr(f.Count, 1) < 1:
		return c.errorAt(key+".count", "it must be at least 1")
	case f.Within.Duration != 0 && f.Count == nil:
		return c.errorAt(key+".within", "it needs a count")
	case f.Forever && f.For != nil:
		return c.errorAt(key+".forever", "give either for or forever")
	case kind == Slow && f.Rate == nil:
		return c.errorAt(key+".rate", "a slow link needs a rate; 0bit/s cuts the link")
	}

	optionalKeys := []struct {
		name  string
		given bool
		kinds []Kind // the kinds of fault that use the key
	}{
		{"rate", f.Rate != nil, []Kind{Slow}},
		{"link", f.Link != nil, []Kind{Slow}},
		{"down", f.Down != nil, []Kind{churn}},
		{"outage", f.Outage != nil, []Kind{churn}},
		{"forever", f.Forever, []Kind{Crash, Restart, Partition, Slow, LoseDisk}},
		{"count", f.Count != nil, []Kind{Crash, Restart, Partition, Slow, Corrupt, LoseDisk}},
	}
	for _, optional := range optionalKeys {
		if optional.given && !slices.Contains(optional.kinds, kind) {
			return c.errorAt(key+"."+optional.name, "it means nothing for a fault of kind %s", kind)
		}
	}
	return nil
}

// addFault adds a fault to the plan. If the table has a count, addFault instead adds that many faults, each at a random
// time and at a random choice of the template's sites or links.
func (c *compiler) addFault(key string, f faultSpec, template Event) error {
	random := c.random(key)
	for range valueOr(f.Count, 1) {
		event := template
		event.Random = random.Uint64()

		if f.Count != nil {
			event.At += scaled(f.Within.Duration, random.Float64())
			if event.Kind == Partition {
				groupSize := 1 + random.IntN(max(1, len(event.Sites)/2))
				event.Sites = pick(random, event.Sites, groupSize)
			} else {
				event.Sites = pick(random, event.Sites, 1)
				event.Links = pick(random, event.Links, 1)
			}
		}

		if err := c.addEvent(key, event); err != nil {
			return err
		}
	}
	return nil
}

// pick returns up to n elements of a list, chosen at random.
func pick(random *rand.Rand, list []int, n int) []int {
	var picked []int
	for _, i := range random.Perm(len(list))[:min(n, len(list))] {
		picked = append(picked, list[i])
	}
	return picked
}

// slowLinks returns the link that a fault names. If the fault names no link, it returns every link of the given sites.
func (c *compiler) slowLinks(key string, f faultSpec, sites []int) ([]int, error) {
	named := f.Link != nil
	ends := map[int]bool{}
	if named {
		for _, name := range f.Link {
			ends[c.vertex(name)] = true
		}
	} else {
		for _, site := range sites {
			ends[c.plan.Sites[site].Vertex] = true
		}
	}

	var links []int
	for i, l := range c.plan.Graph.Links {
		bothEnds := ends[l.A] && ends[l.B]
		eitherEnd := ends[l.A] || ends[l.B]
		if bothEnds || (eitherEnd && !named) {
			links = append(links, i)
		}
	}
	if len(links) == 0 || (named && len(f.Link) != 2) {
		return nil, c.errorAt(key+".link", `there is no such link; name its two ends, as in ["a", "b"]`)
	}
	return links, nil
}

// compileChurn has each site crash and return at random, so that on average a given share of the sites is down.
func (c *compiler) compileChurn(key string, f faultSpec, sites []int) error {
	share := valueOr(f.Down, 0.1)
	meanOutage := durationOr(f.Outage, 5*time.Minute)
	switch {
	case math.IsNaN(share) || share <= 0 || share >= 1:
		return c.errorAt(key+".down", "it is a share of the sites, between 0 and 1")
	case meanOutage < time.Second:
		return c.errorAt(key+".outage", "it must be at least a second")
	case f.For == nil || max(f.At.Duration, f.For.Duration) > maxTime:
		return c.errorAt(key+".for", "churn needs a length, within the limit of 10 years")
	}

	random := c.random(key)
	end := f.At.Duration + f.For.Duration
	for _, site := range sites {
		// The site is up and down in turn, for times that are exponentially distributed.
		at := f.At.Duration
		down := random.Float64() < share
		for at < end {
			if down {
				outage := min(scaled(meanOutage, random.ExpFloat64()), end-at)
				if err := c.addEvent(key, Event{Kind: Crash, At: at, For: outage, Sites: []int{site}}); err != nil {
					return err
				}
				at += outage
			} else {
				at += scaled(meanOutage, random.ExpFloat64()*(1-share)/share)
			}
			down = !down
		}
	}
	return nil
}
