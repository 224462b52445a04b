package scenario

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"sort"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/trust"
)

// workload plans the work. With none given, the founder publishes 10 GB and all others subscribe.
func (c *compiler) workload() error {
	if len(c.Publish) == 0 {
		c.Publish = []publishSpec{{}}
	}
	if len(c.Subscribe) == 0 && len(c.Pull) == 0 && len(c.Rules) == 0 {
		c.Subscribe = []subscribeSpec{{}}
	}
	datasets := map[catalog.Name]*growing{}
	err := each("publish", c.Publish, func(key string, p publishSpec) error { return c.publish(key, p, datasets) })
	if err == nil {
		err = each("subscribe", c.Subscribe, c.subscribe)
	}
	if err == nil {
		err = each("pull", c.Pull, c.pull)
	}
	return err
}

// growing is a dataset that several tables may publish into.
type growing struct {
	index int
	paths map[string]bool
}

func (c *compiler) publish(key string, p publishSpec, datasets map[catalog.Name]*growing) (err error) {
	sites := []int{c.plan.Founder}
	if p.Site != "" {
		if sites, err = c.match(key+".site", p.Site); err != nil {
			return err
		}
	}
	listed, err := c.listed(key, p)
	if err != nil {
		return err
	}
	files, count := or(p.Files, cmp.Or(len(listed), 10)), or(p.Datasets, 1)
	if err := cmp.Or(
		c.need(count >= 1 && count <= maxFiles, key+".datasets", "it must be from 1 to the limit of %d", maxFiles),
		c.need(files >= 1 && files <= maxFiles && c.files+files*count <= maxFiles, key+".files", "a scenario has from 1 file to the limit of %d", maxFiles),
	); err != nil {
		return err
	}
	c.files += files * count
	random := c.random(key)
	for n := range count {
		text := cmp.Or(p.Dataset, "sim:data")
		if count > 1 {
			text += fmt.Sprint("-", n+1)
		}
		name, err := catalog.ParseName(text)
		if err != nil {
			return c.blame(key+".dataset", err)
		}
		if datasets[name] == nil {
			datasets[name], c.plan.Datasets = &growing{len(c.plan.Datasets), map[string]bool{}}, append(c.plan.Datasets, Dataset{Name: name})
		}
		e := Event{Kind: Publish, At: p.At.Duration + scaled(p.Apart, float64(n)), Sites: []int{sites[n%len(sites)]}, Dataset: datasets[name].index}
		e.First = len(c.plan.Datasets[e.Dataset].Files)
		for i := range files {
			if err := c.addFile(key, datasets[name], p.file(listed, n*files+i, random)); err != nil {
				return err
			}
			e.End = len(c.plan.Datasets[e.Dataset].Files)
			if p.Every.Duration == 0 && i < files-1 {
				continue
			}
			if err := c.add(key, e); err != nil {
				return err
			}
			e.First, e.At = e.End, e.At+p.Every.Duration
		}
	}
	return nil
}

func (c *compiler) listed(key string, p publishSpec) ([]File, error) {
	if p.Index == "" {
		return nil, nil
	}
	data, err := c.read(p.Index)
	if err != nil {
		return nil, c.blame(key+".index", err)
	}
	files, err := readIndex(data)
	if err != nil {
		return nil, c.blame(key+".index", fmt.Errorf("%s: %w", p.Index, err))
	}
	return files, nil
}

// file returns the i'th file: from the index, round and round, or else of a drawn size.
func (p publishSpec) file(listed []File, i int, random *rand.Rand) File {
	switch {
	case listed != nil:
		return listed[i%len(listed)]
	case p.Size == nil:
		return File{Size: 1e9}
	default:
		return File{Size: int64(min(p.Size.draw(random), 2*manifest.MaxFileSize))}
	}
}

func (c *compiler) addFile(key string, into *growing, file File) error {
	dataset := &c.plan.Datasets[into.index]
	if file.Path == "" || into.paths[file.Path] || len(file.Path) > 200 {
		file.Path = fmt.Sprintf("file%07d", len(dataset.Files)+1)
	}
	into.paths[file.Path], dataset.Files = true, append(dataset.Files, file)
	return c.need(file.Size <= manifest.MaxFileSize, key+".size", "a file is over the file size limit of 64 TiB")
}

// matching returns the datasets that a pattern matches, in the order in which they were written.
func (c *compiler) matching(key, text string) (pattern catalog.Pattern, matched []int, err error) {
	if pattern, err = catalog.ParsePattern(cmp.Or(text, "*")); err != nil {
		return "", nil, c.blame(key, err)
	}
	for i, dataset := range c.plan.Datasets {
		if pattern.Match(dataset.Name) {
			matched = append(matched, i)
		}
	}
	return pattern, matched, c.need(len(matched) > 0, key, "%s matches no dataset that is published", pattern)
}

func (c *compiler) subscribe(key string, s subscribeSpec) error {
	sites, sitesErr := c.match(key+".sites", s.Sites)
	pattern, _, err := c.matching(key+".pattern", s.Pattern)
	if err = cmp.Or(sitesErr, err); err != nil {
		return err
	}
	return c.add(key, Event{Kind: Subscribe, At: s.At.Duration, Sites: sites, Pattern: pattern})
}

// pull plans requests that come at random, each from any of the sites, for a dataset that is the
// likelier the earlier it was written.
func (c *compiler) pull(key string, p pullSpec) error {
	sites, sitesErr := c.match(key+".sites", p.Sites)
	_, datasets, err := c.matching(key+".pattern", p.Pattern)
	count, exponent := or(p.Count, len(sites)), or(p.Zipf, 1)
	if err = cmp.Or(sitesErr, err,
		c.need(count >= 1, key+".count", "it must be at least 1"),
		c.need(exponent >= 0 && exponent <= 10, key+".zipf", "it must be from 0 to the limit of 10"),
		c.need(p.Priority == 0 || p.Keep, key+".priority", "it needs keep = true"),
		c.need(max(p.Priority, -p.Priority) <= 1000, key+".priority", "it must be from -1000 to the limit of 1000"),
		c.blame(key+".group", trust.CheckName("group name", cmp.Or(p.Group, "none"))),
	); err != nil {
		return err
	}
	cumulative, sum := make([]float64, len(datasets)), 0.0
	for rank := range datasets {
		sum += math.Pow(float64(rank+1), -exponent)
		cumulative[rank] = sum
	}
	e, random := Event{Kind: Get, At: p.At.Duration, Priority: p.Priority, Group: p.Group}, c.random(key)
	if p.Keep {
		e.Kind = Replicate
	}
	for i := 0; i < count && err == nil; i++ {
		if i%len(sites) == 0 { // every site has its turn before any has another
			random.Shuffle(len(sites), func(a, b int) { sites[a], sites[b] = sites[b], sites[a] })
		}
		e.Sites, e.Dataset = []int{sites[i%len(sites)]}, datasets[sort.SearchFloat64s(cumulative, random.Float64()*sum)]
		err = c.add(key, e)
		e.At += scaled(p.Every, random.ExpFloat64())
	}
	return err
}

func scaled(d duration, factor float64) time.Duration {
	return time.Duration(min(float64(d.Duration)*factor, float64(2*maxTime)))
}
