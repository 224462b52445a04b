package simulation

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// sized returns a dataset of one file, "f", of the given size. Different seeds give different contents.
func sized(seed byte, bytes int) files { return files{"f": check.Bytes(seed, bytes)} }

// fetch submits a job that replicates a dataset, and waits until the job is in the wanted state.
func (s site) fetch(name catalog.Name, want node.JobState) node.Job {
	s.t.Helper()
	return s.await(s.submit(node.ReplicateOptions{Dataset: name}), want)
}

// replicas joins the names, without "cms:", of those datasets of which the site's storage root has a file. For a site
// that has cms:a and cms:c, the result is "ac".
func (s site) replicas(names ...catalog.Name) (held string) {
	for _, name := range names {
		if len(sitesHolding([]site{s}, name)) > 0 {
			held += strings.TrimPrefix(string(name), "cms:")
		}
	}
	return held
}

func TestUnneededCopiesMakeWayTheLeastRecentlyUsedFirst(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		cache := m.join(founder, node.RoleSite)
		names := []catalog.Name{"cms:a", "cms:b", "cms:c", "cms:d", "cms:e"}
		cache.configure(node.Settings{Quota: new(int64(3500))})
		for i, name := range names {
			founder.publish(name, sized(byte(i), 1000))
		}

		for _, name := range names[:3] {
			cache.fetch(name, node.JobDone)
		}
		time.Sleep(time.Second)
		check.OK(t, cache.Node().Cat(t.Context(), io.Discard, node.CatOptions{Dataset: "cms:a", Path: "f"}))
		cache.fetch("cms:d", node.JobDone)
		check.Equal(t, cache.replicas(names...), "acd")

		check.OK(t, cache.Node().Subscribe(t.Context(), node.Subscription{Pattern: "cms:c"}))
		founder.Disk.Erase("/src/cms:a") // The cache now has the last copy of cms:a.
		cache.fetch("cms:e", node.JobDone)
		check.Equal(t, cache.replicas(names...), "ace")

		founder.publish("cms:big", sized(9, 2600))
		job := cache.fetch("cms:big", node.JobStuck)
		check.That(t, strings.Contains(job.Waiting, "the site's quota of 3.50 kB"), "the job says: %s", job.Waiting)
		check.Equal(t, cache.replicas(append(names, "cms:big")...), "ace") // Nothing was evicted in vain.

		cache.configure(node.Settings{Quota: new(int64(5000))})
		cache.await(job.ID, node.JobDone)
		check.Equal(t, cache.Node().Status().Used, map[string]int64{"cms": 4600})

		cache.configure(node.Settings{GroupQuotas: map[string]int64{"cms": 1}})
		eventually(t, "the cache has evicted what it can", func() bool {
			return cache.replicas(append(names, "cms:big")...) == "ac"
		})
		wantWords(t, cache.Node().Status().Warnings[0], "cms has more than its quota")
	})
}

func TestRoomIsReservedBeforeTransfersStart(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		s.configure(node.Settings{GroupQuotas: map[string]int64{"cms": 10 * mib}})
		for i := range 4 {
			founder.publish(catalog.Name(fmt.Sprint("cms:", i)), sized(byte(i), 4*mib))
		}
		founder.publish("atlas:free", sized(9, 4*mib))

		check.OK(t, s.Node().Subscribe(t.Context(), node.Subscription{Pattern: "*"}))
		time.Sleep(time.Hour)
		check.Equal(t, founder.sent(), 12*mib)
		check.Equal(t, s.Node().Status().Used, map[string]int64{"cms": 8 * mib, "atlas": 4 * mib})

		s.plant("/new", sized(8, 4*mib))
		options := node.PublishOptions{Dataset: "cms:new", Paths: []node.Path{"/new"}, Copy: true}
		_, err := s.Node().Publish(t.Context(), options)
		check.Fails(t, err, "group cms's quota")
	})
}

func TestASourceWhoseRuleHasExpiredKeepsItsCopyWhileTheDestinationFails(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		source := m.joinWith(founder, "CH")
		destination := m.joinWith(founder, "DE")
		founder.publish(dataset, three)
		expiring := founder.rule(node.RuleOptions{Copies: 1, On: source.Name, Lifetime: time.Hour})
		founder.awaitRule(expiring, node.RuleOK)

		destination.Disk.SetFault(failing(simdisk.OpWrite, world.Root))
		id := founder.rule(node.RuleOptions{Copies: 1, On: destination.Name})
		source.configure(node.Settings{Quota: new(int64(1))})
		time.Sleep(3 * time.Hour)
		founder.awaitRule(id, node.RuleStuck)
		check.Equal(t, len(check.Must(founder.Node().Rules(t.Context()))), 1)
		check.That(t, source.has(world.Replica(dataset), three), "the source has deleted its copy")

		destination.Disk.SetFault(nil)
		founder.awaitRule(id, node.RuleOK)
		time.Sleep(2 * time.Hour)
		check.Equal(t, source.replicas(dataset), "")
	})
}

// clean cleans the site's files in place of all datasets in scope cms, and returns the result for the first dataset.
func (s site) clean(o node.CleanOptions) node.CleanResult {
	o.Pattern = "cms:*"
	return check.All(s.t, s.Node().Clean(s.t.Context(), o))[0]
}

func TestOriginalsAreNotCleanedWhileTheirDatasetIsToBeDestroyed(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		keeper := m.join(founder, node.RoleSite)
		founder.publish(dataset, three)
		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, On: keeper.Name}), node.RuleOK)

		check.Must(founder.Node().Destroy(t.Context(), node.DestroyOptions{Dataset: dataset, Wait: time.Hour}))
		wantWords(t, founder.clean(node.CleanOptions{}).Reason, "ordered it destroyed")
		check.That(t, founder.has(sourceFolder, three), "the originals have gone")

		check.Must(founder.Node().Destroy(t.Context(), node.DestroyOptions{Dataset: dataset, Undo: true}))
		check.Equal(t, founder.clean(node.CleanOptions{}).Files, 3)
	})
}

func TestABufferIsCleanedOfWhatIsSafeAndUnchanged(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		const buffer = "/src/" + string(dataset)
		others := m.sitesIn(founder, "CH", "DE")
		founder.publish(dataset, three)
		others[0].replicate()
		wantWords(t, founder.clean(node.CleanOptions{}).Reason, "no rule")

		id := founder.rule(node.RuleOptions{Copies: 2})
		founder.awaitRule(id, node.RuleOK) // The buffer is one of the two copies.
		others[1].Stop()
		time.Sleep(time.Hour)
		check.That(t, founder.has(buffer, three), "the buffer was emptied before the rule was met without it")
		wantWords(t, founder.clean(node.CleanOptions{}).Reason, "needs 2 copies")
		check.OK(t, others[1].Start())
		others[1].awaitReplica(dataset, three)

		time.Sleep(time.Minute)
		check.Equal(t, founder.clean(node.CleanOptions{DryRun: true}).Files, 3)
		founder.plant(buffer, files{"c": []byte("C"), "unpublished": nil})
		r := founder.clean(node.CleanOptions{})
		check.Equal(t, []int64{r.Files, r.Left}, []int64{2, 1})
		check.That(t, founder.has(buffer, files{"c": []byte("C"), "unpublished": nil}),
			"the clean has deleted a changed or unpublished file")
		founder.awaitRule(id, node.RuleOK)
		check.Equal(t, founder.replicas(dataset), "")
	})
}

func TestARetiringSiteMovesItsDataFirst(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		old := m.joinAs(founder, node.RoleSite)
		founder.publishCopy(three)
		old.subscribe().awaitReplica(dataset, three)
		check.OK(t, founder.drop())
		own := catalog.Name(old.Name + ":own")
		old.publish(own, tiny)
		id := founder.rule(node.RuleOptions{Pattern: catalog.Pattern(own), Copies: 1, On: "country"})
		founder.configure(node.Settings{Accept: &[]string{"none"}})

		check.Must(old.Node().Retire(t.Context(), true))
		time.Sleep(10 * time.Minute)
		r := old.Node().Retirement()
		check.That(t, !r.Done && r.Datasets == 2 && strings.Contains(r.Waiting[dataset], "the last copy"), "%+v", r)
		check.That(t, old.has(world.Replica(dataset), three), "the last copy was deleted")
		_, err := old.Node().Replicate(t.Context(), node.ReplicateOptions{Dataset: dataset})
		check.Fails(t, err, "is retiring")

		heir := m.joinWith(founder, "DE")
		old.Crash()
		check.OK(t, old.Start())
		old.awaitRetired()
		check.That(t, heir.has(world.Replica(dataset), three) && heir.has(world.Replica(own), tiny),
			"the data has not moved")
		check.Equal(t, old.replicas(dataset), "")
		old.Crash()
		founder.awaitRule(id, node.RuleOK)
	})
}
