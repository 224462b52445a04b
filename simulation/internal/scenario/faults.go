package scenario

import (
	"cmp"
	"slices"
	"time"
)

const churn = "churn"

var faultKinds = []Kind{Crash, Restart, Partition, Slow, Corrupt, LoseDisk, churn}

func (c *compiler) faults() error { return each("fault", c.Faults, c.fault) }

func (c *compiler) fault(key string, f faultSpec) error {
	kind := Kind(lower(f.Kind))
	only := func(given bool, name string, kinds ...Kind) error {
		return c.need(!given || slices.Contains(kinds, kind), key+"."+name, "it means nothing for a fault of kind %s", kind)
	}
	sites, err := c.match(key+".sites", f.Sites)
	if err = cmp.Or(
		c.need(slices.Contains(faultKinds, kind), key+".kind", "%q is not one of %v", f.Kind, faultKinds), err,
		c.need(f.Sites != "" || f.Count != nil || f.Link != nil || kind == churn, key+".sites", "say which sites, or give a count to pick at random"),
		c.need(or(f.Count, 1) >= 1, key+".count", "it must be at least 1"),
		c.need(f.Within.Duration == 0 || f.Count != nil, key+".within", "it needs a count"),
		c.need(!f.Forever || f.For == nil, key+".forever", "give either for or forever"),
		c.need(kind != Slow || f.Rate != nil, key+".rate", "a slow link needs one; 0bit/s cuts the link"),
		only(f.Rate != nil, "rate", Slow), only(f.Link != nil, "link", Slow),
		only(f.Down != nil, "down", churn), only(f.Outage != nil, "outage", churn),
		only(f.Forever, "forever", Crash, Restart, Partition, Slow, LoseDisk),
		only(f.Count != nil, "count", Crash, Restart, Partition, Slow, Corrupt, LoseDisk),
	); err != nil {
		return err
	}
	if kind == churn {
		return c.churn(key, f, sites)
	}
	e := Event{Kind: kind, At: f.At.Duration, Sites: sites, For: or(f.For, duration{Duration: time.Minute}).Duration, Rate: or(f.Rate, rate{}).bytes}
	if f.Forever {
		e.For = Forever
	} else if kind == Corrupt {
		e.For = 0
	}
	if kind == Slow {
		if e.Links, err = c.slowLinks(key, f, sites); err != nil {
			return err
		}
		e.Sites = nil
	}
	return c.scatter(key, f, e)
}

// scatter plans a fault as it is or, given a count, that many at random times and places.
func (c *compiler) scatter(key string, f faultSpec, whole Event) (err error) {
	random := c.random(key)
	for i := 0; i < or(f.Count, 1) && err == nil; i++ {
		e := whole
		e.Luck = random.Uint64()
		if f.Count != nil {
			e.At += scaled(f.Within, random.Float64())
			pick := func(from []int, n int) (picked []int) {
				for _, i := range random.Perm(len(from))[:min(n, len(from))] {
					picked = append(picked, from[i])
				}
				return picked
			}
			if e.Kind == Partition {
				e.Sites = pick(e.Sites, 1+random.IntN(max(1, len(e.Sites)/2)))
			} else {
				e.Sites, e.Links = pick(e.Sites, 1), pick(e.Links, 1)
			}
		}
		err = c.add(key, e)
	}
	return err
}

// slowLinks returns the link that a fault names, or else all those at its sites.
func (c *compiler) slowLinks(key string, f faultSpec, sites []int) (links []int, err error) {
	ends := map[int]bool{}
	for _, site := range sites {
		ends[c.plan.Sites[site].Vertex] = f.Link == nil
	}
	for _, name := range f.Link {
		ends[c.vertex(name)] = true
	}
	for i, l := range c.plan.Graph.Links {
		if ends[l.A] && ends[l.B] || f.Link == nil && (ends[l.A] || ends[l.B]) {
			links = append(links, i)
		}
	}
	return links, c.need(len(links) > 0 && (f.Link == nil || len(f.Link) == 2), key+".link", `there is no such link; name its two ends, as in ["a", "b"]`)
}

// churn has each site crash and return at random, so that on average a given share is down.
func (c *compiler) churn(key string, f faultSpec, sites []int) error {
	share, outage := or(f.Down, 0.1), or(f.Outage, duration{Duration: 5 * time.Minute})
	if err := cmp.Or(
		c.need(share > 0 && share < 1, key+".down", "it is a share of the sites, between 0 and 1"),
		c.need(outage.Duration >= time.Second, key+".outage", "it must be at least a second"),
		c.need(f.For != nil && max(f.At.Duration, f.For.Duration) <= maxTime, key+".for", "churn needs a length, within the limit of 10 years"),
	); err != nil {
		return err
	}
	random, end := c.random(key), f.At.Duration+f.For.Duration
	for _, site := range sites {
		for at, down := f.At.Duration, random.Float64() < share; at < end; down = !down {
			if !down {
				at += scaled(outage, random.ExpFloat64()*(1-share)/share)
				continue
			}
			length := min(scaled(outage, random.ExpFloat64()), end-at)
			if err := c.add(key, Event{Kind: Crash, At: at, For: length, Sites: []int{site}}); err != nil {
				return err
			}
			at += length
		}
	}
	return nil
}
