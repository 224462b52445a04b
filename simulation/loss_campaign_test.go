package simulation

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// A lossCampaign tries to lose data through ordinary commands and accidents. It has four sites, which may share
// storage, and plays several stories on them at the same time. Each story is about a dataset of its own.
//
// The campaign uses only what the first release exported, so that it can be run against any release.
type lossCampaign struct {
	mesh
	checker *lossChecker
	sites   []*campaignSite
	layout  string // describes which sites share a root or a scope's folder, for failure messages
	stories []*story
	tasks   sync.WaitGroup // the stories, and the faults that have not ended yet

	mu      sync.Mutex
	revoked *campaignSite // the only site that may be revoked; never the founder or the site with tape
}

// A campaignSite is a site of a lossCampaign, with a record of what has happened to it.
type campaignSite struct {
	site
	// sharesRoot is set if the site shares its storage root, or a folder in it, with another site.
	sharesRoot bool
	// power is a lock that keeps two stories from crashing the site at once. It is held until the site runs again.
	power chan struct{}

	mu           sync.Mutex
	lostDatabase bool
	// undone has the datasets whose destruction this site has undone.
	undone []catalog.Name
}

const (
	campaignSites   = 4
	campaignStories = 4
	commandTimeout  = 2 * time.Minute
)

// oneOf returns one of its arguments at random.
func oneOf[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

// anyMount returns the name and the options of a random kind of mount.
func anyMount(random *rand.Rand) (string, simdisk.MountOptions) {
	kind := oneOf(random, "bind", "fuse", "cached", "stale")
	return kind, everyMount[kind]
}

func TestCampaignsOfDeletion(t *testing.T) {
	forEachSeed(t, func(_ *testing.T, seed uint64, m mesh, founder site) {
		c := &lossCampaign{mesh: m, checker: newLossChecker()}
		random := rand.New(rand.NewPCG(seed, 0))
		c.build(founder, random)
		c.play(random)
		c.restoreSites()
		c.judge()
	})
}

// build forms the mesh. The second site may have tape, and the last two may share their storage.
func (c *lossCampaign) build(founder site, random *rand.Rand) {
	add := func(s site) {
		c.checker.watch(s)
		c.sites = append(c.sites, &campaignSite{site: s, power: make(chan struct{}, 1)})
	}

	add(founder)
	maybeAddTape := func(s site) {
		if random.IntN(2) == 0 {
			c.addFlakyTape(s, rand.New(rand.NewPCG(random.Uint64(), 0)))
		}
	}
	c.joinWith(founder, "CH", maybeAddTape, add)
	c.joinWith(founder, "CH", add)
	c.joinWith(founder, "CH", add, func(site) { c.shareStorage(c.sites[2], c.sites[3], random) })
	founder.awaitSites()
}

// shareStorage mounts the owner's storage root, or its folder for scope cms, at the other site. Half of the time it
// leaves their storage separate.
func (c *lossCampaign) shareStorage(owner, other *campaignSite, random *rand.Rand) {
	folder := oneOf(random, "", "", "", world.Root+"/cms", world.Root+"/cms", world.Root)
	if folder == "" {
		c.layout = "separate roots"
		return
	}

	kind, how := anyMount(random)
	other.mount(folder, owner.site, folder, how)
	owner.sharesRoot = true
	other.sharesRoot = true
	c.layout = fmt.Sprintf("%s has %s of %s by a %s mount", other.Name, folder, owner.Name, kind)
}

// addFlakyTape gives a site a tape library that spoils about one file in four when it first writes the file.
func (c *lossCampaign) addFlakyTape(s site, random *rand.Rand) {
	config := simtape.Config{Drives: 1, Mount: time.Second, Rate: 100 * mib, Volume: 1 << 30}
	s.tape = s.AddTape(config)
	s.toml += config.TOML()

	var mu sync.Mutex // guards random
	s.Commands[simtape.Command] = func(ctx context.Context, args []string, input []byte) ([]byte, error) {
		if args[0] != "archive" {
			return s.tape.Run(ctx, args, input)
		}
		before := s.tape.Contents()
		output, err := s.tape.Run(ctx, args, input)

		mu.Lock()
		defer mu.Unlock()
		for key, contents := range s.tape.Contents() {
			_, old := before[key]
			if old || !strings.Contains(string(input), key) || random.IntN(4) > 0 {
				continue
			}
			if len(c.checker.inventory.Copies(contents)) > 0 && c.checker.mayDamage(contents.Hash().String()) {
				s.Logger.Info("a file is written badly to tape", "key", key)
				s.tape.Overwrite(key, simdisk.Real(make([]byte, contents.Size())))
			}
		}
		return output, err
	}
}

// play runs the stories, and returns when they and all their faults have ended.
func (c *lossCampaign) play(random *rand.Rand) {
	for i := range campaignStories {
		s := newStory(c, catalog.Name(fmt.Sprint("cms:d", i)), random.Uint64())
		c.stories = append(c.stories, s)
		c.tasks.Go(s.play)
		time.Sleep(time.Duration(random.IntN(40_000)) * time.Millisecond)
	}
	c.tasks.Wait()

	if slices.ContainsFunc(c.sites, (*campaignSite).hasLostDatabase) && random.IntN(3) == 0 {
		// A site deletes nothing for a while after it has lost its database, and must delete safely afterwards too.
		// Only some seeds wait that long, because simulating idle time is most of a campaign's cost.
		time.Sleep(11 * time.Minute)
		for _, s := range c.stories {
			for _, at := range c.members() {
				s.adoptAgain(at)
			}
			c.tasks.Go(s.deleteEverywhere)
		}
		c.tasks.Wait()
	}
	c.sites[0].Logger.Info("the faults are over")
}

// run runs a command at the site and logs its outcome. It returns an error if the site is down.
func (s *campaignSite) run(what string, command func(context.Context, *node.Node) error) error {
	n := s.Node()
	if n == nil {
		return fmt.Errorf("%s is down", s.Name)
	}
	ctx, cancel := context.WithTimeout(s.t.Context(), commandTimeout)
	defer cancel()
	s.Logger.Info("begins", "command", what)
	err := command(ctx, n)
	s.Logger.Info("ends", "command", what, "error", err)
	return err
}

// members returns the sites that nobody has tried to revoke.
func (c *lossCampaign) members() []*campaignSite {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.sites), func(s *campaignSite) bool { return s == c.revoked })
}

// restoreSites does what the manual tells an admin to do after faults.
func (c *lossCampaign) restoreSites() {
	time.Sleep(time.Minute)
	for _, s := range c.members() {
		_ = s.run("stop deleting", func(ctx context.Context, n *node.Node) error {
			return errors.Join(setQuota(ctx, n, false), setRetiring(ctx, n, false))
		})
		for _, story := range c.stories {
			story.adoptAgain(s)
			story.adoptOwnFolders(s)
		}
		_ = s.run("verify", func(ctx context.Context, n *node.Node) error {
			return errorOf(n.Verify(ctx, node.VerifyOptions{Deep: true, Repair: true}))
		})
	}
}

// judge fails the test if a file was lost, or if a new site cannot fetch a file that has survived.
func (c *lossCampaign) judge() {
	lost := c.checker.losses()
	reader := c.join(c.sites[0].site, node.RoleSite) // The checker does not count copies on this site's disk.
	for _, s := range c.stories {
		for _, name := range s.datasets() {
			if how := lost[name]; how != "" {
				c.t.Errorf("LOST in %s: %s\n%s; %s", name, how, c.layout, s)
				continue
			}
			if err := c.awaitFetch(reader, s, name); err != nil {
				c.t.Errorf("OUT OF REACH in %s: %v\n%s; %s", name, err, c.layout, s)
			}
		}
	}
}

// awaitFetch tries fetchSurvivors up to four times in about 20 minutes, and returns the last attempt's error.
func (c *lossCampaign) awaitFetch(reader site, s *story, name catalog.Name) error {
	var err error
	for _, pause := range []time.Duration{0, time.Minute, 5 * time.Minute, 15 * time.Minute} {
		time.Sleep(pause)
		err = reader.fetchSurvivors(c, s, name)
		if err == nil {
			break
		}
	}
	return err
}

// fetchSurvivors gets those files of a dataset's present version that still have a good copy at some member.
func (s site) fetchSurvivors(c *lossCampaign, story *story, name catalog.Name) error {
	ctx, cancel := context.WithTimeout(s.t.Context(), 10*time.Minute)
	defer cancel()
	if name == story.name && story.mayBeDestroyed() {
		return nil
	}
	if name == story.twin && story.holders[0] == c.revoked { // The revoked site was the twin's only holder.
		return nil
	}

	var leftOut []*simdisk.Disk
	if c.revoked != nil {
		leftOut = append(leftOut, c.revoked.Disk)
	}
	var wanted []node.Path
	for file, err := range s.Node().Files(ctx, node.FilesOptions{Dataset: name}) {
		if err != nil && story.mayLackRecords() {
			break
		}
		if err != nil {
			return err
		}
		if c.checker.copies(file.BLAKE3, leftOut...) > 0 {
			wanted = append(wanted, file.Path)
		}
	}
	if len(wanted) == 0 {
		return nil
	}

	result, err := s.Node().Get(ctx, node.GetOptions{
		Dataset: name,
		Dest:    node.Path("/final/" + name),
		Choice:  node.Choice{Files: wanted},
		Force:   true,
	})
	if result.Files >= int64(len(wanted)) {
		return nil
	}

	problems := fmt.Sprint(result.Problems)
	return errors.Join(err, fmt.Errorf("%d of %d files came: %.300s", result.Files, len(wanted), problems))
}
