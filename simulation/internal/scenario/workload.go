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

// The workload of a scenario that does not say otherwise.
const (
	defaultDataset   = "sim:data"
	defaultFileCount = 10
	defaultFileSize  = 1e9
)

// maxIndexedPath is the longest name from a file index that is kept. A longer name is replaced by a numbered one.
const maxIndexedPath = 200

// compileWorkload plans the [[publish]], [[subscribe]] and [[pull]] tables. By default, the founder publishes 10 GB and
// all sites subscribe.
func (c *compiler) compileWorkload() error {
	if len(c.Publish) == 0 {
		c.Publish = []publishSpec{{}}
	}
	if len(c.Subscribe) == 0 && len(c.Pull) == 0 && len(c.Rules) == 0 {
		c.Subscribe = []subscribeSpec{{}}
	}

	if err := eachTable("publish", c.Publish, c.compilePublish); err != nil {
		return err
	}
	if err := eachTable("subscribe", c.Subscribe, c.compileSubscribe); err != nil {
		return err
	}
	return eachTable("pull", c.Pull, c.compilePull)
}

// A plannedDataset is the compiler's state for one dataset, into which several tables may publish.
type plannedDataset struct {
	index int             // in the plan's datasets
	paths map[string]bool // the paths that its files have taken
}

// findOrAddDataset returns the dataset that has a name, and adds it to the plan if it is new.
func (c *compiler) findOrAddDataset(name catalog.Name) *plannedDataset {
	if c.datasetByName[name] == nil {
		c.datasetByName[name] = &plannedDataset{index: len(c.plan.Datasets), paths: map[string]bool{}}
		c.plan.Datasets = append(c.plan.Datasets, Dataset{Name: name})
	}
	return c.datasetByName[name]
}

func (c *compiler) compilePublish(key string, p publishSpec) (err error) {
	publishers := []int{c.plan.Founder}
	if p.Site != "" {
		publishers, err = c.matchSites(key+".site", p.Site)
		if err != nil {
			return err
		}
	}
	indexed, err := c.indexedFiles(key+".index", p.Index)
	if err != nil {
		return err
	}

	datasetCount := valueOr(p.Datasets, 1)
	filesEach := valueOr(p.Files, cmp.Or(len(indexed), defaultFileCount))
	switch {
	case datasetCount < 1 || datasetCount > maxFiles:
		return c.errorAt(key+".datasets", "it must be from 1 to the limit of %d", maxFiles)
	case filesEach < 1 || filesEach > maxFiles || c.fileCount+filesEach*datasetCount > maxFiles:
		return c.errorAt(key+".files", "a scenario has from 1 file to the limit of %d", maxFiles)
	}
	c.fileCount += filesEach * datasetCount

	random := c.random(key)
	for n := range datasetCount {
		name, err := p.datasetName(n, datasetCount)
		if err != nil {
			return c.locate(key+".dataset", err)
		}
		dataset := c.findOrAddDataset(name)

		event := Event{
			Kind:    Publish,
			At:      p.At.Duration + scaled(p.Apart.Duration, float64(n)),
			Sites:   []int{publishers[n%len(publishers)]},
			Dataset: dataset.index,
			First:   len(c.plan.Datasets[dataset.index].Files),
			End:     len(c.plan.Datasets[dataset.index].Files) + filesEach,
		}
		for i := range filesEach {
			if err := c.addFile(key, dataset, p.file(indexed, n*filesEach+i, random)); err != nil {
				return err
			}
		}
		if err := c.addPublications(key, event, p.Every.Duration); err != nil {
			return err
		}
	}
	return nil
}

// addPublications adds an event that publishes files all at once. If the interval is not zero, it instead adds an event
// for each of the files, that far apart.
func (c *compiler) addPublications(key string, all Event, interval time.Duration) error {
	if interval == 0 {
		return c.addEvent(key, all)
	}

	event := all
	for file := all.First; file < all.End; file++ {
		event.First = file
		event.End = file + 1
		if err := c.addEvent(key, event); err != nil {
			return err
		}
		event.At += interval
	}
	return nil
}

// indexedFiles returns the files that the file index at a path lists. It returns nil if the path is empty.
func (c *compiler) indexedFiles(key, path string) ([]File, error) {
	if path == "" {
		return nil, nil
	}
	data, err := c.readInput(key, path)
	if err != nil {
		return nil, err
	}
	files, err := readIndex(data)
	if err != nil {
		return nil, c.errorAt(key, "%s: %v", path, err)
	}
	return files, nil
}

// datasetName returns the name of the table's n'th dataset. If the table has several datasets, they are numbered.
func (p publishSpec) datasetName(n, count int) (catalog.Name, error) {
	name := cmp.Or(p.Dataset, defaultDataset)
	if count > 1 {
		name += fmt.Sprint("-", n+1)
	}
	return catalog.ParseName(name)
}

// file returns the table's i'th file. The file comes from the index, which is reused as often as needed. Without an
// index, the file has no path yet, and its size is drawn from the table's distribution.
func (p publishSpec) file(indexed []File, i int, random *rand.Rand) File {
	switch {
	case indexed != nil:
		return indexed[i%len(indexed)]
	case p.Size == nil:
		return File{Size: defaultFileSize}
	default:
		return File{Size: int64(min(p.Size.draw(random), 2*manifest.MaxFileSize))}
	}
}

// addFile adds a file to a dataset. A file whose path is missing, taken or too long gets a numbered path.
func (c *compiler) addFile(key string, into *plannedDataset, file File) error {
	if file.Size > manifest.MaxFileSize {
		return c.errorAt(key+".size", "a file is over the file size limit of 64 TiB")
	}

	dataset := &c.plan.Datasets[into.index]
	if file.Path == "" || into.paths[file.Path] || len(file.Path) > maxIndexedPath {
		file.Path = fmt.Sprintf("file%07d", len(dataset.Files)+1)
	}
	into.paths[file.Path] = true
	dataset.Files = append(dataset.Files, file)
	return nil
}

// matchDatasets parses a pattern, and returns the datasets that it matches, in the order in which the scenario names
// them. An empty pattern matches all datasets. The pattern must match at least one.
func (c *compiler) matchDatasets(key, text string) (catalog.Pattern, []int, error) {
	pattern, err := catalog.ParsePattern(cmp.Or(text, "*"))
	if err != nil {
		return "", nil, c.locate(key, err)
	}

	var matched []int
	for i, dataset := range c.plan.Datasets {
		if pattern.Match(dataset.Name) {
			matched = append(matched, i)
		}
	}
	if len(matched) == 0 {
		return "", nil, c.errorAt(key, "%s matches no dataset that is published", pattern)
	}
	return pattern, matched, nil
}

func (c *compiler) compileSubscribe(key string, s subscribeSpec) error {
	sites, err := c.matchSites(key+".sites", s.Sites)
	if err != nil {
		return err
	}
	pattern, _, err := c.matchDatasets(key+".pattern", s.Pattern)
	if err != nil {
		return err
	}
	return c.addEvent(key, Event{Kind: Subscribe, At: s.At.Duration, Sites: sites, Pattern: pattern})
}

// compilePull plans requests that arrive at random times. The sites take turns in random order. The datasets'
// popularity follows Zipf's law, and the dataset that the scenario names first is the most popular.
func (c *compiler) compilePull(key string, p pullSpec) error {
	sites, err := c.matchSites(key+".sites", p.Sites)
	if err != nil {
		return err
	}
	_, datasets, err := c.matchDatasets(key+".pattern", p.Pattern)
	if err != nil {
		return err
	}

	count := valueOr(p.Count, len(sites))
	exponent := valueOr(p.Zipf, 1)
	switch {
	case count < 1:
		return c.errorAt(key+".count", "it must be at least 1")
	case math.IsNaN(exponent) || exponent < 0 || exponent > 10:
		return c.errorAt(key+".zipf", "it must be from 0 to the limit of 10")
	case p.Priority != 0 && !p.Keep:
		return c.errorAt(key+".priority", "it needs keep = true")
	case p.Priority < -1000 || p.Priority > 1000:
		return c.errorAt(key+".priority", "it must be from -1000 to the limit of 1000")
	}
	if p.Group != "" {
		if err := trust.CheckName("group name", p.Group); err != nil {
			return c.locate(key+".group", err)
		}
	}

	event := Event{Kind: Get, At: p.At.Duration, Priority: p.Priority, Group: p.Group}
	if p.Keep {
		event.Kind = Replicate
	}
	random := c.random(key)
	popularity := newZipf(len(datasets), exponent)
	for i := range count {
		turn := i % len(sites)
		if turn == 0 { // Every site pulls once before any site pulls again.
			random.Shuffle(len(sites), func(a, b int) { sites[a], sites[b] = sites[b], sites[a] })
		}
		event.Sites = []int{sites[turn]}
		event.Dataset = datasets[popularity.draw(random)]
		if err := c.addEvent(key, event); err != nil {
			return err
		}
		event.At += scaled(p.Every.Duration, random.ExpFloat64())
	}
	return nil
}

// A zipf is a Zipf distribution, stored as the cumulative weight of each rank. Unlike [rand.Zipf], it allows exponents
// of 1 and less.
type zipf []float64

func newZipf(ranks int, exponent float64) zipf {
	z := make(zipf, ranks)
	var sum float64
	for rank := range z {
		sum += math.Pow(float64(rank+1), -exponent)
		z[rank] = sum
	}
	return z
}

// draw returns a random rank, counted from zero.
func (z zipf) draw(random *rand.Rand) int {
	total := z[len(z)-1]
	return sort.SearchFloat64s(z, random.Float64()*total)
}
