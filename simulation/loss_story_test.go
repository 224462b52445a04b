package simulation

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// A story is the life of one dataset in the campaign of deletion: the dataset is published, it spreads, and then sites
// delete their copies while things go wrong. One goroutine plays a story, and most of its commands are allowed to fail.
type story struct {
	*lossCampaign
	random *rand.Rand
	name   catalog.Name
	// twin names a second dataset that is published from the same files. It is empty if the story has not tried that.
	twin          catalog.Name
	twinPublished bool

	// steps describes what has happened so far, for failure messages.
	steps []string
	// hashes has the hash of every file whose publication was acknowledged.
	hashes []string
	// writers are the sites that have tried to publish into the dataset.
	writers []*campaignSite
	// holders are the sites that have been given a copy, and may still have it. The first writer comes first.
	holders []*campaignSite
	inPlace []placedFolder
	// shared is set once a site has mounted another site's copy.
	shared bool
	// ordered is set once the dataset's destruction has been ordered.
	ordered bool
}

// A placedFolder holds files that a site has published or adopted in place.
type placedFolder struct {
	site    *campaignSite
	dataset catalog.Name
	path    string
	mounted bool // set if the folder is a mount of another site's folder
}

func newStory(c *lossCampaign, name catalog.Name, seed uint64) *story {
	return &story{lossCampaign: c, random: rand.New(rand.NewPCG(seed, 0)), name: name}
}

// play publishes the dataset, spreads it, takes four random steps, and then has every holder delete its copy.
func (s *story) play() {
	s.create()
	if len(s.hashes) == 0 { // Another story's fault was in the way.
		time.Sleep(time.Minute)
		s.publish(s.holders[0], s.newFolder("/src"), []string{"a", "b", "d/c"}, true)
	}

	spreading := []func(){s.replicate, s.replicate, s.addRule, s.addRule, s.adoptShared, s.adoptShared, s.publishTwin}
	for range 1 + s.random.IntN(2) {
		step := oneOf(s.random, spreading...)
		step()
	}

	for range 4 {
		step := oneOf(s.random,
			s.deleteSomewhere, s.deleteSomewhere, s.deleteSomewhere, s.deleteEverywhere, s.deleteEverywhere,
			s.replicate, s.adoptShared, s.replace, s.withdraw, s.conflict, s.destroy, s.destroy, s.voidUnheard,
			s.rotAtAKeeper, s.rotAtAKeeper, s.crash, s.partition, s.loseDatabase,
		)
		step()
		time.Sleep(time.Duration(s.random.IntN(3000)) * time.Millisecond)
	}
	s.deleteEverywhere()
}

// String lists the steps so far.
func (s *story) String() string { return strings.Join(s.steps, "; ") }

// note adds a step to the story's description.
func (s *story) note(format string, args ...any) {
	s.steps = append(s.steps, fmt.Sprintf(format, args...))
}

// do runs a command at a site, adds it to the story's description, and reports whether it succeeded.
func (s *story) do(at *campaignSite, what string, command func(context.Context, *node.Node) error) bool {
	err := at.run(what+" ("+string(s.name)+")", command)
	if err != nil {
		s.note("%s: %s (failed)", at.Name, what)
	} else {
		s.note("%s: %s", at.Name, what)
	}
	return err == nil
}

// chance returns true with a probability of one in n.
func (s *story) chance(n int) bool { return s.random.IntN(n) == 0 }

func (s *story) anySite() *campaignSite { return oneOf(s.random, s.members()...) }

func (s *story) anySiteBut(other *campaignSite) *campaignSite {
	return oneOf(s.random, slices.DeleteFunc(s.members(), func(m *campaignSite) bool { return m == other })...)
}

func (s *story) anyHolder() *campaignSite { return oneOf(s.random, s.holders...) }

func (s *story) addHolder(holder *campaignSite) {
	if !slices.Contains(s.holders, holder) {
		s.holders = append(s.holders, holder)
	}
}

// datasets returns the story's dataset, and its twin if the twin was published.
func (s *story) datasets() []catalog.Name {
	if !s.twinPublished {
		return []catalog.Name{s.name}
	}
	return []catalog.Name{s.name, s.twin}
}

// newFolder returns a new, random path inside a parent folder.
func (s *story) newFolder(parent string) string {
	return fmt.Sprintf("%s/%x", parent, s.random.Uint64())
}

// create publishes the first version: in place, as a copy, or from inside another site's root.
func (s *story) create() {
	paths := []string{"a", "b", "d/c"}
	if s.chance(5) { // The dataset then has more chunks than a deletion samples.
		for i := range 60 {
			paths = append(paths, fmt.Sprint("many/", i))
		}
	}

	writer := s.anySite()
	if !s.chance(5) {
		s.publish(writer, s.newFolder("/src"), paths, s.chance(2))
		return
	}

	owner := s.anySiteBut(writer)
	folder := s.newFolder("/mnt")
	if s.show(writer, folder, owner, world.Replica(s.name)) {
		s.publish(writer, folder, paths, false)
		s.inPlace[0].mounted = true
		s.keepAt(owner)
	} else {
		s.publish(writer, folder, paths, false)
	}
}

// show mounts an owner's folder at another site, and reports whether it could. It cannot if the owner has itself only
// mounted that folder.
func (s *story) show(viewer *campaignSite, at string, owner *campaignSite, folder string) bool {
	kind, how := anyMount(s.random)
	if viewer.Disk.Mount(at, owner.Disk, folder, how) != nil {
		return false
	}
	s.shared = true
	s.note("%s sees %s of %s by a %s mount", viewer.Name, folder, owner.Name, kind)
	return true
}

// publish writes new contents under some paths, and publishes them.
func (s *story) publish(writer *campaignSite, folder string, paths []string, copied bool) {
	hashes := map[string]string{}
	for _, path := range paths {
		data := binary.BigEndian.AppendUint64(make([]byte, s.random.IntN(200)), s.random.Uint64())
		hashes[path] = s.checker.expect(data)
		writer.plant(folder, files{path: data})
	}

	s.writers = append(s.writers, writer)
	s.addHolder(writer)
	if !copied {
		s.inPlace = append(s.inPlace, placedFolder{site: writer, dataset: s.name, path: folder})
	}

	options := node.PublishOptions{
		Dataset: s.name,
		Paths:   []node.Path{node.Path(folder)},
		Copy:    copied,
		Message: folder,
	}
	what := fmt.Sprintf("publish %d files (copied: %t)", len(paths), copied)
	published := s.edit(writer, what, paths, func(ctx context.Context, n *node.Node) error {
		return publishAll(ctx, n, options)
	})
	if copied {
		writer.Disk.Erase(folder)
	}
	if !published {
		return
	}

	// The acknowledgement must be later than the edit that published the files, or that edit would excuse their loss.
	time.Sleep(time.Millisecond)
	for _, path := range paths {
		s.checker.acknowledge(acknowledgedFile{dataset: s.name, path: path, hash: hashes[path], message: folder})
		s.hashes = append(s.hashes, hashes[path])
	}
}

// publishAll publishes files, and returns an error if any file failed.
func publishAll(ctx context.Context, n *node.Node, options node.PublishOptions) error {
	result, err := n.Publish(ctx, options)
	if err == nil && result.Failed > 0 {
		return fmt.Errorf("some files failed: %v", result.Problems)
	}
	return err
}

// edit runs a command that replaces or withdraws paths, and tells the checker which publications its site knew.
func (s *story) edit(
	at *campaignSite, what string, paths []string, command func(context.Context, *node.Node) error,
) bool {
	return s.do(at, what, func(ctx context.Context, n *node.Node) error {
		end := s.checker.beginEdit(s.name, paths)
		err := command(ctx, n)

		log, logErr := n.Log(ctx, s.name)
		if logErr == nil {
			heardOf := map[string]bool{}
			for _, publication := range log {
				heardOf[publication.Message] = true
			}
			end(heardOf)
		}
		return err
	})
}

// publishTwin has the first writer publish its own copy under a second name. A site cannot know what other sites have
// published from its folders, so a story either has a twin or shares its copies, but never both.
func (s *story) publishTwin() {
	at := s.holders[0]
	folder := world.Replica(s.name)
	if len(s.inPlace) > 0 {
		folder = s.inPlace[0].path
	}

	if s.twin != "" || s.shared || at.sharesRoot {
		return
	}
	s.twin = s.name + "-twin"
	s.inPlace = append(s.inPlace, placedFolder{site: at, dataset: s.twin, path: folder})

	s.twinPublished = s.do(at, "publish "+folder+" as "+string(s.twin), func(ctx context.Context, n *node.Node) error {
		err := publishAll(ctx, n, node.PublishOptions{Dataset: s.twin, Paths: []node.Path{node.Path(folder)}})
		if err != nil {
			return err
		}
		for file, err := range n.Files(ctx, node.FilesOptions{Dataset: s.twin}) {
			if err != nil {
				return err
			}
			if s.checker.copies(file.BLAKE3) > 0 {
				s.checker.acknowledge(acknowledgedFile{dataset: s.twin, path: string(file.Path), hash: file.BLAKE3})
			}
		}
		return nil
	})
}

func (s *story) replicate() {
	to := s.anySiteBut(s.holders[0])
	s.replicateTo(to)
	if to.sharesRoot { // Both sites that share the storage then claim the same files.
		s.replicateTo(s.sites[2])
		s.replicateTo(s.sites[3])
	}
}

func (s *story) replicateTo(to *campaignSite) {
	s.addHolder(to)

	s.do(to, "replicate", func(ctx context.Context, n *node.Node) error {
		job, err := n.Replicate(ctx, node.ReplicateOptions{Dataset: s.name})
		if err != nil {
			return err
		}

		waiting, cancel := context.WithTimeout(ctx, 15*time.Second)
		defer cancel()
		_, err = n.WaitJob(waiting, job.ID, nil)
		if err != nil { // An open job would keep the site from deleting.
			_, _ = n.CancelJob(ctx, job.ID)
		}
		return err
	})
}

func (s *story) addRule() {
	keeper := s.anySiteBut(s.holders[0])
	if s.sites[1].tape != nil && s.chance(2) {
		keeper = s.sites[1]
	}
	s.keepAt(keeper)
}

// keepAt adds a rule for one copy at a site, on its tape if it has any, and gives the rule time to work.
func (s *story) keepAt(keeper *campaignSite) {
	s.addHolder(keeper)
	rule := node.RuleOptions{Pattern: catalog.Pattern(s.name), Copies: 1, On: keeper.Name, Tape: keeper.tape != nil}
	what := fmt.Sprintf("rule on %s (tape: %t)", keeper.Name, rule.Tape)
	s.do(s.anySite(), what, func(ctx context.Context, n *node.Node) error { return errorOf(n.AddRule(ctx, rule)) })
	time.Sleep(10 * time.Second)
}

// adoptShared has a site mount a holder's copy, and adopt those files in place.
func (s *story) adoptShared() {
	if s.twin != "" {
		return
	}
	owner := s.anyHolder()
	viewer := s.anySiteBut(owner)
	folder := world.Replica(s.name)
	at := s.newFolder("/mnt")
	for _, placed := range s.inPlace {
		if placed.site == owner && !placed.mounted {
			folder = placed.path
		}
	}
	if !s.show(viewer, at, owner, folder) {
		return
	}

	s.addHolder(viewer)
	s.inPlace = append(s.inPlace, placedFolder{site: viewer, dataset: s.name, path: at, mounted: true})
	s.do(viewer, "adopt", func(ctx context.Context, n *node.Node) error {
		return errorOf(n.Adopt(ctx, node.AdoptOptions{Dataset: s.name, Folder: node.Path(at)}))
	})
	if s.chance(2) {
		s.keepAt(viewer)
	}
}

// adoptAgain has a site that has lost its database adopt its folders outside the storage root again.
func (s *story) adoptAgain(at *campaignSite) {
	for _, placed := range s.inPlace {
		if placed.site == at && at.hasLostDatabase() {
			s.adoptFolder(placed)
		}
	}
}

// adoptOwnFolders has a site that adopted a mounted folder adopt its own folders again. A site records only one copy
// of each file, so it stopped counting its own folders when it adopted the mount.
func (s *story) adoptOwnFolders(at *campaignSite) {
	isMountedHere := func(placed placedFolder) bool { return placed.site == at && placed.mounted }
	if !slices.ContainsFunc(s.inPlace, isMountedHere) {
		return
	}
	for _, placed := range s.inPlace {
		if placed.site == at && !placed.mounted {
			s.adoptFolder(placed)
		}
	}
}

func (s *story) adoptFolder(placed placedFolder) {
	s.do(placed.site, "adopt again", func(ctx context.Context, n *node.Node) error {
		return errorOf(n.Adopt(ctx, node.AdoptOptions{Dataset: placed.dataset, Folder: node.Path(placed.path)}))
	})
}

func (s *story) replace() {
	s.publish(s.anySite(), s.newFolder("/src"), []string{oneOf(s.random, "a", "d/c")}, s.chance(2))
	s.purge()
}

func (s *story) withdraw() {
	path := oneOf(s.random, "b", "d/c")
	options := node.WithdrawOptions{Dataset: s.name, Choice: node.Choice{Files: []node.Path{node.Path(path)}}}
	s.edit(s.anySite(), "withdraw "+path, []string{path}, func(ctx context.Context, n *node.Node) error {
		return errorOf(n.Withdraw(ctx, options))
	})
	s.purge()
}

// conflict has two sites that cannot reach each other publish different contents under the same path.
func (s *story) conflict() {
	first := s.anySite()
	s.cutOff(first, 30*time.Second)
	s.publish(first, s.newFolder("/src"), []string{"a"}, true)
	s.publish(s.anySiteBut(first), s.newFolder("/src"), []string{"a"}, true)
	time.Sleep(time.Minute)
	s.purge()
}

// voidUnheard has the founder close the dataset, or revoke a writer, before it has heard of that writer's last file.
func (s *story) voidUnheard() {
	founder := s.sites[0]
	writer := s.anySiteBut(founder)
	s.cutOff(oneOf(s.random, founder, writer), 40*time.Second)
	s.publish(writer, s.newFolder("/src"), []string{fmt.Sprint("late", len(s.steps))}, true)

	if s.chance(2) && s.mayRevoke(writer) {
		s.do(founder, "revoke "+writer.Name, func(ctx context.Context, n *node.Node) error {
			return errorOf(n.Revoke(ctx, writer.Name))
		})
	} else {
		// The option is set through JSON so that this compiles with the first release, which has no Force field.
		options := node.CloseOptions{Dataset: s.name}
		force := s.chance(2)
		check.OK(s.t, json.Unmarshal(fmt.Appendf(nil, `{"force":%t}`, force), &options))
		s.do(founder, fmt.Sprintf("close (forced: %t)", force), func(ctx context.Context, n *node.Node) error {
			return errorOf(n.CloseDataset(ctx, options))
		})
	}
	time.Sleep(time.Minute)
	s.purge()
}

// mayRevoke reports whether a member may be revoked, and if so records it as revoked. A campaign revokes at most one
// site, and never a site with tape or shared storage.
func (c *lossCampaign) mayRevoke(member *campaignSite) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.revoked != nil || member.tape != nil || member.sharesRoot {
		return false
	}
	c.revoked = member
	c.forgiveUndos(member)
	return true
}

// destroy orders the dataset destroyed. Two times in three, an owner then undoes the order while a site is cut off.
func (s *story) destroy() {
	const wait = 40 * time.Second
	if s.ordered {
		return
	}
	s.ordered = true
	orderer := s.anySite()
	due := time.Now().Add(wait)
	s.checker.ordered(s.name, wait)
	s.do(orderer, "destroy", func(ctx context.Context, n *node.Node) error {
		return errorOf(n.Destroy(ctx, node.DestroyOptions{Dataset: s.name, Wait: wait}))
	})
	time.Sleep(3 * time.Second)

	if !s.chance(3) {
		s.cutOff(oneOf(s.random, orderer, s.anyHolder()), oneOf(s.random, 10*time.Second, 70*time.Second))
		undoer := oneOf(s.random, orderer, s.anySite())
		undone := s.do(undoer, "undo", func(ctx context.Context, n *node.Node) error {
			return errorOf(n.Destroy(ctx, node.DestroyOptions{Dataset: s.name, Undo: true}))
		})
		if undone && time.Now().Before(due) {
			s.relyOnUndo(undoer)
		}

	}
	time.Sleep(time.Until(due) + 10*time.Second)
}

// relyOnUndo tells the checker that every site must respect an undo, unless the undoer has been revoked.
func (s *story) relyOnUndo(undoer *campaignSite) {
	undoer.mu.Lock()
	undoer.undone = append(undoer.undone, s.name)
	s.checker.setUndone(s.name, true)
	undoer.mu.Unlock()

	if !slices.Contains(s.members(), undoer) {
		s.forgiveUndos(undoer)
	}
}

// forgiveUndos tells the checker that a site's undos need not be respected, because their only record may have been
// lost with the site's database, or voided by its revocation.
func (c *lossCampaign) forgiveUndos(undoer *campaignSite) {
	undoer.mu.Lock()
	defer undoer.mu.Unlock()
	for _, name := range undoer.undone {
		c.checker.setUndone(name, false)
	}
}

// mayBeDestroyed reports whether an order to destroy the dataset may have taken effect.
func (s *story) mayBeDestroyed() bool { return s.checker.orderStands(s.name) }

// mayLackRecords reports whether a publication, or its list of files, may have been lost before it spread, because its
// writer was revoked or lost its database.
func (s *story) mayLackRecords() bool {
	return len(s.hashes) == 0 || slices.ContainsFunc(s.writers, func(writer *campaignSite) bool {
		return writer == s.revoked || writer.hasLostDatabase()
	})
}

// purge has every holder delete the files that it has set aside, either by a command or by a short keep_aside setting.
func (s *story) purge() {
	time.Sleep(3 * time.Second)
	byHand := s.chance(2)
	for _, holder := range s.holders {
		if byHand {
			s.do(holder, "purge", func(ctx context.Context, n *node.Node) error {
				return errorOf(n.Purge(ctx, node.PurgeOptions{Pattern: "cms:*"}))
			})
		} else {
			s.do(holder, "keep aside for 2s", func(ctx context.Context, n *node.Node) error {
				return errorOf(n.Configure(ctx, node.Settings{KeepAside: new(2 * time.Second)}))
			})
		}
	}
}

func (s *story) deleteSomewhere() { s.deleteAt(s.anyHolder()) }

// deleteAt has one site delete its copy in some way. Sometimes a site crashes, or is cut off, meanwhile.
func (s *story) deleteAt(at *campaignSite) {
	switch s.random.IntN(8) {
	case 0, 1:
		s.crashSoon(at)
	case 2:
		s.crashSoon(s.anyHolder())
	}
	what, command := s.anyDeletion(at)
	s.do(at, what, command)
}

// deleteEverywhere has all holders delete their copies at nearly the same moment.
func (s *story) deleteEverywhere() {
	if s.chance(4) {
		s.crashSoon(s.anyHolder())
	}
	var all sync.WaitGroup
	for _, at := range s.holders {
		what, command := s.anyDeletion(at)
		delay := time.Duration(s.random.IntN(2)*s.random.IntN(300)) * time.Millisecond
		s.note("%s: %s, with the others", at.Name, what)
		all.Go(func() {
			time.Sleep(delay)
			_ = at.run(what+" ("+string(s.name)+")", command)
		})
	}
	if s.chance(6) {
		time.Sleep(time.Duration(s.random.IntN(300)) * time.Millisecond)
		s.cutOff(s.anyHolder(), 20*time.Second)
	}
	all.Wait()
}

// anyDeletion returns the name and the command of a random way of deleting that suits the site's kind of copy.
func (s *story) anyDeletion(at *campaignSite) (string, func(context.Context, *node.Node) error) {
	what := oneOf(s.random, "drop", "drop", "drop", "drop", "evict", "retire")
	hasInPlace := slices.ContainsFunc(s.inPlace, func(placed placedFolder) bool {
		return placed.site == at && placed.dataset == s.name
	})
	if hasInPlace && !s.chance(4) {
		what = "clean"
	}

	return what, func(ctx context.Context, n *node.Node) error {
		switch what {
		case "drop":
			return errorOf(n.Drop(ctx, s.name))
		case "clean":
			return cleanAll(ctx, n, s.name)
		case "evict":
			return forAWhile(ctx, n, setQuota)
		default:
			return forAWhile(ctx, n, setRetiring)
		}
	}
}

// cleanAll cleans a dataset's files in place, and returns an error if any file is left.
func cleanAll(ctx context.Context, n *node.Node, name catalog.Name) error {
	for result, err := range n.Clean(ctx, node.CleanOptions{Pattern: catalog.Pattern(name)}) {
		if err != nil {
			return err
		}
		if result.Left > 0 {
			return fmt.Errorf("%d files stay: %s", result.Left, result.Reason)
		}
	}
	return nil
}

// A siteSwitch turns on or off a condition under which a site deletes copies by itself.
type siteSwitch func(ctx context.Context, n *node.Node, on bool) error

// setQuota is a siteSwitch that sets a quota of one byte, so that the site evicts every copy that it can.
func setQuota(ctx context.Context, n *node.Node, on bool) error {
	var quota int64
	if on {
		quota = 1
	}
	return errorOf(n.Configure(ctx, node.Settings{Quota: &quota}))
}

// setRetiring is a siteSwitch that has the site retire.
func setRetiring(ctx context.Context, n *node.Node, on bool) error { return errorOf(n.Retire(ctx, on)) }

// forAWhile turns a switch on for ten seconds. If the site crashes meanwhile, the switch stays on until restoreSites.
func forAWhile(ctx context.Context, n *node.Node, set siteSwitch) error {
	err := set(ctx, n, true)
	if err != nil {
		return err
	}
	time.Sleep(10 * time.Second)
	return set(ctx, n, false)
}
