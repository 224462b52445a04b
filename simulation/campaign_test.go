package simulation

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

var seeds = flag.String("seeds", "", "the campaigns to run, as FIRST-LAST (default 1-1, or 1-4 in the long tests)")

// A campaign is six sites that do random work under random faults. Two of the sites can only dial out.
//
// The files of cms:kept stay where they were published, so the campaign may rot that dataset's replicas. The other
// datasets are published as copies, and exist only as replicas.
type campaign struct {
	mesh
	random *rand.Rand
	sites  []site
	tasks  sync.WaitGroup // the commands that are running

	mu sync.Mutex
	// written has a key for each content that a path was ever published with: the replica's path, then the hash.
	written map[string]bool
	// acknowledged has the versions that a publish command reported as published, with their datasets.
	acknowledged map[catalog.Version]catalog.Name
}

var campaignDatasets = []catalog.Name{"cms:kept", "cms:one", "cms:two"}

// pick returns one of its arguments at random.
func pick[T any](c *campaign, from ...T) T { return from[c.random.IntN(len(from))] }

// add adds site number i, whose clock is wrong by up to five minutes.
func (c *campaign) add(i int) site {
	name := fmt.Sprint("m", i)
	watch := func(e simdisk.Event) { c.checkDiskEvent(name, e) }
	s := c.machine(name, simnet.HostConfig{DialOnly: i >= 4}, simdisk.Config{Watch: watch})

	skew := time.Duration(c.random.IntN(600)-300) * time.Second
	s.Clock = func() time.Time { return time.Now().Add(skew) }
	return c.sites[0].admit(s, node.RoleSite)
}

// checkDiskEvent fails the test if a node changes a file that it did not write, or if a file gets its final name in
// any other way than by the rename of synced, published content.
func (c *campaign) checkDiskEvent(siteName string, e simdisk.Event) {
	c.mu.Lock()
	defer c.mu.Unlock()

	if e.Planted {
		c.t.Errorf("%s changed %s, which it did not write", siteName, e.Path)
		return
	}

	hasFinalName := strings.HasPrefix(e.Path, world.Root+"/cms/") && !strings.Contains(e.Path, "/.ferry")
	if !hasFinalName || e.Op == simdisk.Removed {
		return
	}
	if e.Op == simdisk.OpWrite || !e.Synced || !c.written[e.Path+e.Contents.Hash().String()] {
		c.t.Errorf("%s put wrong or unsynced bytes at %s", siteName, e.Path)
	}
}

// command starts a command in the background, unless the site is down. A command is allowed to fail, so its error is
// only logged.
func (c *campaign) command(s site, what string, do func(context.Context, *node.Node) error) {
	n := s.Node()
	if n == nil {
		return
	}

	c.tasks.Go(func() {
		ctx, cancel := context.WithTimeout(c.t.Context(), 5*time.Minute)
		defer cancel()
		s.Logger.Info("begins", "command", what)
		err := do(ctx, n)
		s.Logger.Info("ends", "command", what, "error", err)
	})
}

// publish writes up to three files with new contents, and starts a command that publishes them.
func (c *campaign) publish(s site, name catalog.Name) {
	folder := fmt.Sprint("/src/", c.random.Uint64())
	for range 1 + c.random.IntN(3) {
		path := pick(c, "a", "b", "d/c", "d/e", "f")
		size := pick(c, 0, 0, 5000, 5000, 5000, mib)
		data := binary.AppendUvarint(check.Bytes(0, size), c.random.Uint64())
		s.plant(folder, files{path: data})

		c.mu.Lock()
		c.written[world.Replica(name)+"/"+path+chunk.Sum(data).String()] = true
		c.mu.Unlock()
	}

	o := node.PublishOptions{Dataset: name, Paths: []node.Path{node.Path(folder)}, Copy: name != "cms:kept"}
	c.command(s, "publish "+string(name), func(ctx context.Context, n *node.Node) error {
		r, err := n.Publish(ctx, o)
		if err != nil || r.Failed != 0 {
			return err
		}

		// A version with a "+" is a merge of several publications, and so has no entry of its own in the log.
		if !strings.Contains(string(r.Version), "+") {
			c.mu.Lock()
			c.acknowledged[r.Version] = name
			c.mu.Unlock()
		}
		if o.Copy {
			s.Disk.Erase(folder)
		}
		return nil
	})
}

// errorOf returns the error of a call that has two results.
func errorOf[T any](_ T, err error) error { return err }

// work starts a random command at a random site.
func (c *campaign) work() {
	s := pick(c, c.sites...)
	other := pick(c, c.sites...)
	name := pick(c, campaignDatasets...)
	rule := node.RuleOptions{
		Pattern: catalog.Pattern(name),
		Copies:  pick(c, 1, 2, 3),
		On:      "*",
		Grace:   pick(c, 10*time.Second, 2*time.Minute),
	}
	path := pick[node.Path](c, "a", "d")
	what := pick(c,
		"publish", "publish", "publish", "replicate", "replicate", "drop", "drop", "drop",
		"rule", "subscribe", "withdraw", "verify",
	)

	if what == "publish" {
		c.publish(s, name)
		return
	}

	c.command(s, what+" "+string(name), func(ctx context.Context, n *node.Node) error {
		switch what {
		case "replicate":
			return errorOf(n.Replicate(ctx, node.ReplicateOptions{Dataset: name, To: other.Name}))
		case "drop":
			return errorOf(n.Drop(ctx, name))
		case "rule":
			return errorOf(n.AddRule(ctx, rule))
		case "subscribe":
			return n.Subscribe(ctx, node.Subscription{Pattern: catalog.Pattern(name)})
		case "withdraw":
			choice := node.Choice{Files: []node.Path{path}}
			return errorOf(n.Withdraw(ctx, node.WithdrawOptions{Dataset: name, Choice: choice}))
		default:
			return errorOf(n.Verify(ctx, node.VerifyOptions{Deep: true, Repair: true}))
		}
	})
}

// fault starts a random fault at a random site, and returns a function that ends the fault.
func (c *campaign) fault() (end func()) {
	s := pick(c, c.sites...)
	kind := pick(c, "crash", "crash", "partition", "partition", "errors", "full", "rot")
	s.Logger.Info("fault", "kind", kind)

	switch kind {
	case "crash":
		s.Disk.Flush(pick(c, true, false), pick(c, true, false), pick(c, true, false))
		s.Crash()
		return func() {
			s.Disk.SetFault(nil)
			check.OK(c.t, s.Start())
		}
	case "partition":
		return c.Net.Isolate(s.Host, pick(c, c.sites...).Host)
	case "errors":
		luck := rand.New(rand.NewPCG(c.random.Uint64(), 0))
		odds := pick(c, 2, 10, 50)
		s.Disk.SetFault(func(simdisk.Op, string) error {
			if luck.IntN(odds) == 0 {
				return syscall.EIO
			}
			return nil
		})
	case "full":
		s.Disk.SetSize(0)
	default:
		_ = s.Disk.Rot(world.Replica("cms:kept")+"/"+pick(c, "a", "b", "f"), 0) // The site may not have the file.
	}
	return func() {
		s.Disk.SetFault(nil)
		s.Disk.SetSize(1 << 40)
	}
}

// run takes 60 random steps, with up to three faults at a time. It then ends all faults, and waits for all commands.
func (c *campaign) run() {
	var ends []func()
	for range 60 {
		luck := c.random.IntN(10)
		switch {
		case luck < 6:
			c.work()
		case luck < 8 && len(ends) < 3:
			ends = append(ends, c.fault())
		case len(ends) > 0:
			ends[0]()
			ends = ends[1:]
		}

		fraction := c.random.Float64()
		longest := pick(c, 30*time.Millisecond, 300*time.Millisecond, 3*time.Second, 30*time.Second)
		time.Sleep(time.Duration(fraction * float64(longest)))
	}

	for _, end := range ends {
		end()
	}
	c.tasks.Wait()
	c.sites[0].Logger.Info("the faults are over")
}

// unsettled returns nil if no site has pending work, all sites agree on the datasets, and all rules are met.
// Otherwise it describes the first exception.
func (c *campaign) unsettled() error {
	ctx := c.t.Context()
	first := ""
	for _, s := range c.sites {
		if status := s.Node().Status(); status.Pending > 0 {
			return fmt.Errorf("%s is still at work: %+v", s.Name, status.Transfers)
		}

		versions := ""
		for _, d := range check.All(c.t, s.Node().Datasets(ctx, node.DatasetQuery{})) {
			versions += fmt.Sprintln(d.Name, d.Version, d.Files, d.Bytes)
		}
		first = cmp.Or(first, versions)
		if versions != first {
			return fmt.Errorf("%s has %s, and not %s", s.Name, versions, first)
		}
	}

	for _, rule := range check.Must(c.sites[0].Node().Rules(ctx)) {
		if rule.State != node.RuleOK {
			return fmt.Errorf("a rule is %s: %s", rule.State, rule.Reason)
		}
	}
	return nil
}

// settle waits until the mesh has settled, and fails the test after half an hour.
func (c *campaign) settle() {
	start := time.Now()
	for {
		err := c.unsettled()
		if err == nil {
			return
		}
		check.That(c.t, time.Since(start) < 30*time.Minute, "the mesh does not settle: %v", err)
		time.Sleep(max(15*time.Second, time.Since(start)/4))
	}
}

// judge lets the mesh settle after the faults, and checks that no acknowledged version and no file has been lost.
func (c *campaign) judge() {
	time.Sleep(time.Minute)
	c.settle()
	for _, s := range c.sites { // A site finds rot only by reading its files.
		s.verify(node.VerifyOptions{Deep: true})
	}
	c.settle()

	ctx := c.t.Context()
	founder := c.sites[0].Node()
	for version, name := range c.acknowledged {
		log := check.Must(founder.Log(ctx, name))
		logged := slices.ContainsFunc(log, func(p node.Publication) bool { return p.Version == version })
		check.That(c.t, logged, "version %s of %s is lost", version, name)
	}
	for _, d := range check.All(c.t, founder.Datasets(ctx, node.DatasetQuery{})) {
		c.judgeDataset(d)
	}
}

// judgeDataset checks that a dataset can be fetched whole, that its subscribers have it, and that it has as many
// copies on disk as its rules ask for.
func (c *campaign) judgeDataset(d catalog.Dataset) {
	ctx := c.t.Context()
	founder := c.sites[0]
	folder := "/final/" + string(d.Name)
	r, err := founder.Node().Get(ctx, node.GetOptions{Dataset: d.Name, Dest: node.Path(folder)})
	check.That(c.t, err == nil && r.Files == d.Files, "%s is not whole: %v %v", d.Name, err, r.Problems)

	want := files{}
	for path, contents := range founder.Disk.Files(folder, true) {
		want[path] = contents.Bytes()
	}

	copies := 0
	matches := func(s node.Subscription) bool { return s.Pattern.Match(d.Name) }
	for _, s := range c.sites {
		has := c.holds(s, d.Name, want)
		subscribes := slices.ContainsFunc(s.Node().Status().Subscriptions, matches)
		check.That(c.t, has || !subscribes, "%s subscribes to %s, and lacks some of it", s.Name, d.Name)
		if has {
			copies++
		}
	}

	for _, rule := range check.Must(founder.Node().Rules(ctx)) {
		check.That(c.t, !rule.Pattern.Match(d.Name) || copies >= rule.Copies,
			"%s has %d copies, but a rule for %d is reported as met", d.Name, copies, rule.Copies)
	}
}

// holds reports whether a site durably has all the wanted files, in its replica or in a folder that it published from.
func (c *campaign) holds(s site, name catalog.Name, want files) bool {
	replica := s.Disk.Files(world.Replica(name), true)
	sources := slices.Collect(maps.Values(s.Disk.Files("/src", true)))
	for path, data := range want {
		same := func(c simdisk.Contents) bool { return bytes.Equal(c.Bytes(), data) }
		if !same(replica[path]) && !slices.ContainsFunc(sources, same) {
			return false
		}
	}
	return true
}

// seedRange returns the first and the last seed of the campaigns to run.
func seedRange(t *testing.T) (first, last uint64) {
	switch {
	case *seeds != "":
		_, err := fmt.Sscanf(*seeds, "%d-%d", &first, &last)
		check.That(t, err == nil, "-seeds must have the form FIRST-LAST: %v", err)
		return first, last
	case check.IsLong():
		return 1, 4
	default:
		return 1, 1
	}
}

// forEachSeed plays a campaign in a new mesh for each seed of seedRange.
func forEachSeed(t *testing.T, play func(t *testing.T, seed uint64, m mesh, founder site)) {
	skipIfShort(t)
	first, last := seedRange(t)
	for seed := first; seed <= last; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			inMesh(t, func(t *testing.T, m mesh, founder site) { play(t, seed, m, founder) })
		})
	}
}

func TestCampaignsOfMixedFaults(t *testing.T) {
	forEachSeed(t, func(t *testing.T, seed uint64, m mesh, founder site) {
		c := &campaign{
			mesh:         m,
			random:       rand.New(rand.NewPCG(seed, 0)),
			sites:        []site{founder},
			written:      map[string]bool{},
			acknowledged: map[catalog.Version]catalog.Name{},
		}
		defer c.tasks.Wait()
		for i := 1; i < 6; i++ {
			c.sites = append(c.sites, c.add(i))
		}

		c.run()
		c.judge()
	})
}
