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

var seeds = flag.String("seeds", "1-4", "the campaigns to run, as FIRST-LAST")

// A campaign is six sites, of which two only dial out, doing random work under random faults.
//
// The files of cms:kept stay where they were published, so its replicas may rot. The others have only their replicas.
type campaign struct {
	mesh
	random *rand.Rand
	sites  []site
	tasks  sync.WaitGroup

	mu sync.Mutex
	// written has each content that a path was ever given, and acknowledged the versions that were promised.
	written      map[string]bool
	acknowledged map[catalog.Version]catalog.Name
}

var campaignDatasets = []catalog.Name{"cms:kept", "cms:one", "cms:two"}

func pick[T any](c *campaign, from ...T) T { return from[c.random.IntN(len(from))] }

func (c *campaign) add(i int) site {
	s := c.machine(fmt.Sprint("m", i), simnet.HostConfig{DialOnly: i >= 4}, simdisk.Config{Watch: func(e simdisk.Event) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if final := strings.HasPrefix(e.Path, world.Root+"/cms/") && !strings.Contains(e.Path, "/.ferry"); e.Planted {
			c.t.Errorf("m%d changed %s, which it did not write", i, e.Path)
		} else if final && e.Op != "" && (e.Op == simdisk.OpWrite || !e.Synced || !c.written[e.Path+e.Contents.Hash().String()]) {
			c.t.Errorf("m%d put wrong or unsynced bytes at %s", i, e.Path)
		}
	}})
	skew := time.Duration(c.random.IntN(600)-300) * time.Second
	s.Clock = func() time.Time { return time.Now().Add(skew) }
	return c.sites[0].admit(s, node.RoleSite)
}

// command runs one beside whatever else goes on. It may well fail.
func (c *campaign) command(s site, what string, do func(context.Context, *node.Node) error) {
	if n := s.Node(); n != nil {
		c.tasks.Go(func() {
			ctx, cancel := context.WithTimeout(c.t.Context(), 5*time.Minute)
			defer cancel()
			s.Logger.Info("begins", "command", what)
			s.Logger.Info("ends", "command", what, "error", do(ctx, n))
		})
	}
}

func (c *campaign) publish(s site, name catalog.Name) {
	o := node.PublishOptions{Dataset: name, Paths: []node.Path{node.Path(fmt.Sprint("/src/", c.random.Uint64()))}, Copy: name != "cms:kept"}
	for range 1 + c.random.IntN(3) {
		path, data := pick(c, "a", "b", "d/c", "d/e", "f"), binary.AppendUvarint(check.Bytes(0, pick(c, 0, 0, 5000, 5000, 5000, mib)), c.random.Uint64())
		s.plant(string(o.Paths[0]), files{path: data})
		c.mu.Lock()
		c.written[world.Replica(name)+"/"+path+chunk.Sum(data).String()] = true
		c.mu.Unlock()
	}
	c.command(s, "publish "+string(name), func(ctx context.Context, n *node.Node) error {
		r, err := n.Publish(ctx, o)
		if err == nil && r.Failed == 0 {
			if !strings.Contains(string(r.Version), "+") {
				c.mu.Lock()
				c.acknowledged[r.Version] = name
				c.mu.Unlock()
			}
			if o.Copy {
				s.Disk.Erase(string(o.Paths[0]))
			}
		}
		return err
	})
}

func second[T any](_ T, err error) error { return err }

func (c *campaign) work() {
	s, other, name := pick(c, c.sites...), pick(c, c.sites...), pick(c, campaignDatasets...)
	rule := node.RuleOptions{Pattern: catalog.Pattern(name), Copies: pick(c, 1, 2, 3), On: "*", Grace: pick(c, 10*time.Second, 2*time.Minute)}
	path := pick[node.Path](c, "a", "d")
	what := pick(c, "publish", "publish", "publish", "replicate", "replicate", "drop", "drop", "drop", "rule", "subscribe", "withdraw", "verify")
	if what == "publish" {
		c.publish(s, name)
		return
	}
	c.command(s, what+" "+string(name), func(ctx context.Context, n *node.Node) error {
		switch what {
		case "replicate":
			return second(n.Replicate(ctx, node.ReplicateOptions{Dataset: name, To: other.Name}))
		case "drop":
			return second(n.Drop(ctx, name))
		case "rule":
			return second(n.AddRule(ctx, rule))
		case "subscribe":
			return n.Subscribe(ctx, node.Subscription{Pattern: catalog.Pattern(name)})
		case "withdraw":
			return second(n.Withdraw(ctx, node.WithdrawOptions{Dataset: name, Choice: node.Choice{Files: []node.Path{path}}}))
		default:
			return second(n.Verify(ctx, node.VerifyOptions{Deep: true, Repair: true}))
		}
	})
}

// fault starts one, and returns what ends it.
func (c *campaign) fault() (end func()) {
	s, kind := pick(c, c.sites...), pick(c, "crash", "crash", "partition", "partition", "errors", "full", "rot")
	s.Logger.Info("fault", "kind", kind)
	switch kind {
	case "crash":
		s.Disk.Flush(pick(c, true, false), pick(c, true, false), pick(c, true, false))
		s.Crash()
		return func() { s.Disk.SetFault(nil); check.OK(c.t, s.Start()) }
	case "partition":
		return c.Net.Isolate(s.Host, pick(c, c.sites...).Host)
	case "errors":
		luck, odds := rand.New(rand.NewPCG(c.random.Uint64(), 0)), pick(c, 2, 10, 50)
		s.Disk.SetFault(func(simdisk.Op, string) error { return map[bool]error{true: syscall.EIO}[luck.IntN(odds) == 0] })
	case "full":
		s.Disk.SetSize(0)
	default:
		_ = s.Disk.Rot(world.Replica("cms:kept")+"/"+pick(c, "a", "b", "f"), 0) // it may have none
	}
	return func() { s.Disk.SetFault(nil); s.Disk.SetSize(1 << 40) }
}

func (c *campaign) run() {
	var ends []func()
	for range 60 {
		if luck := c.random.IntN(10); luck < 6 {
			c.work()
		} else if luck < 8 && len(ends) < 3 {
			ends = append(ends, c.fault())
		} else if len(ends) > 0 {
			ends[0]()
			ends = ends[1:]
		}
		time.Sleep(time.Duration(c.random.Float64() * float64(pick(c, 30*time.Millisecond, 300*time.Millisecond, 3*time.Second, 30*time.Second))))
	}
	for _, end := range ends {
		end()
	}
	c.tasks.Wait()
	c.sites[0].Logger.Info("the faults are over")
}

// unsettled returns something that is not yet as it should be.
func (c *campaign) unsettled() error {
	ctx, first := c.t.Context(), ""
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

func (c *campaign) settle() {
	for start := time.Now(); ; time.Sleep(max(15*time.Second, time.Since(start)/4)) {
		err := c.unsettled()
		if err == nil {
			return
		}
		check.That(c.t, time.Since(start) < 30*time.Minute, "it does not settle: %v", err)
	}
}

func (c *campaign) judge() {
	ctx, laptop := c.t.Context(), c.sites[0].Node()
	time.Sleep(time.Minute)
	c.settle()
	for _, s := range c.sites { // rot is found only by reading
		s.verify(node.VerifyOptions{Deep: true})
	}
	c.settle()
	for version, name := range c.acknowledged {
		check.That(c.t, slices.ContainsFunc(check.Must(laptop.Log(ctx, name)), func(p node.Publication) bool { return p.Version == version }), "version %s of %s is lost", version, name)
	}
	for _, d := range check.All(c.t, laptop.Datasets(ctx, node.DatasetQuery{})) {
		folder := "/final/" + string(d.Name)
		r, err := laptop.Get(ctx, node.GetOptions{Dataset: d.Name, Dest: node.Path(folder)})
		check.That(c.t, err == nil && r.Files == d.Files, "%s is not whole: %v %v", d.Name, err, r.Problems)
		want, copies := files{}, 0
		for path, contents := range c.sites[0].Disk.Files(folder, true) {
			want[path] = contents.Bytes()
		}
		for _, s := range c.sites {
			has := c.holds(s, d.Name, want)
			subscribes := slices.ContainsFunc(s.Node().Status().Subscriptions, func(s node.Subscription) bool { return s.Pattern.Match(d.Name) })
			check.That(c.t, has || !subscribes, "%s subscribes to %s, and lacks some of it", s.Name, d.Name)
			if has {
				copies++
			}
		}
		for _, rule := range check.Must(laptop.Rules(ctx)) {
			check.That(c.t, !rule.Pattern.Match(d.Name) || copies >= rule.Copies, "%s has %d copies, and a rule for %d is ok", d.Name, copies, rule.Copies)
		}
	}
}

// holds reports whether a site has some files durably, in its replica or where it has published them.
func (c *campaign) holds(s site, name catalog.Name, want files) bool {
	replica, sources := s.Disk.Files(world.Replica(name), true), slices.Collect(maps.Values(s.Disk.Files("/src", true)))
	for path, data := range want {
		if same := func(c simdisk.Contents) bool { return bytes.Equal(c.Bytes(), data) }; !same(replica[path]) && !slices.ContainsFunc(sources, same) {
			return false
		}
	}
	return true
}

// forEachSeed plays a campaign in a new mesh for each seed that the -seeds flag names.
func forEachSeed(t *testing.T, play func(t *testing.T, seed uint64, m mesh, founder site)) {
	slow(t)
	var first, last uint64
	check.Must(fmt.Sscanf(*seeds, "%d-%d", &first, &last))
	for seed := first; seed <= last; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			inMesh(t, func(t *testing.T, m mesh, founder site) { play(t, seed, m, founder) })
		})
	}
}

func TestCampaignsOfMixedFaults(t *testing.T) {
	forEachSeed(t, func(t *testing.T, seed uint64, m mesh, founder site) {
		c := &campaign{mesh: m, random: rand.New(rand.NewPCG(seed, 0)), sites: []site{founder}, written: map[string]bool{}, acknowledged: map[catalog.Version]catalog.Name{}}
		defer c.tasks.Wait()
		for i := 1; i < 6; i++ {
			c.sites = append(c.sites, c.add(i))
		}
		c.run()
		c.judge()
	})
}
