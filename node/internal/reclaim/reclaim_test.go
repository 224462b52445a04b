package reclaim_test

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/node/internal/sitetest"
)

const run catalog.Name = "cern:run"

var twoFiles = sitetest.Files{"a": "1234", "d/b": "123456"}

func newMesh(t *testing.T) (cern, fnal *sitetest.Site) {
	cern = sitetest.Found(t, sitetest.Config{Name: "cern"})
	return cern, cern.Join(sitetest.Config{Name: "fnal"})
}

// hasFiles reports whether a folder has any of twoFiles.
func hasFiles(folder string) bool {
	return sitetest.Exists(filepath.Join(folder, "a")) || sitetest.Exists(filepath.Join(folder, "d/b"))
}

func TestAReplicaIsDroppedOnlyOnceAnotherSiteHasACopy(t *testing.T) {
	cern, fnal := newMesh(t)
	folder := cern.PublishCopy(run, twoFiles)

	_, err := cern.Drop(t.Context(), run)
	check.Fails(t, err, "ferry replicate "+string(run)+" --to SITE")
	check.That(t, hasFiles(folder), "the last copy was dropped")

	fnal.Fetch(run)
	result, err := cern.Drop(t.Context(), run)
	check.OK(t, err)
	check.Equal(t, result, node.DropResult{Dataset: run, Files: 2, Bytes: 10, KeptAt: []string{"fnal"}})
	check.That(t, !hasFiles(folder), "the files are still there")

	_, err = cern.Drop(t.Context(), run)
	check.Fails(t, err, "there is nothing to drop")
}

func TestDropLeavesOriginalsAndSubscribedReplicas(t *testing.T) {
	cern, fnal := newMesh(t)
	originals := cern.PublishInPlace(run, twoFiles)
	replica := fnal.Fetch(run)

	_, err := cern.Drop(t.Context(), run)
	check.Fails(t, err, "only `ferry clean` deletes")
	check.That(t, hasFiles(originals), "the originals were dropped")

	check.OK(t, fnal.Subscribe(t.Context(), node.Subscription{Pattern: "cern:*"}))
	_, err = fnal.Drop(t.Context(), run)
	check.Fails(t, err, "subscri")
	check.That(t, hasFiles(replica), "a subscribed replica was dropped")
}

func TestCleanDeletesOriginalsOnlyOnceARuleHolds(t *testing.T) {
	cern, fnal := newMesh(t)
	originals := cern.PublishInPlace(run, twoFiles)
	fnal.Fetch(run)
	clean := func(dryRun bool) node.CleanResult {
		results := check.All(t, cern.Clean(t.Context(), node.CleanOptions{Pattern: "cern:*", DryRun: dryRun}))
		check.Equal(t, len(results), 1)
		return results[0]
	}

	withoutRule := clean(false)
	check.Equal(t, withoutRule.Left, 2)
	sitetest.Contains(t, withoutRule.Reason, "no rule says when its files are safe")

	check.Must(cern.AddRule(t.Context(), node.RuleOptions{Pattern: "cern:*", Copies: 1, On: "fnal"}))
	sitetest.Eventually(t, "a dry run would clean both files", func() bool { return clean(true).Files == 2 })
	check.That(t, hasFiles(originals), "a dry run deleted the originals")

	deleted := node.DropResult{Dataset: run, Files: 2, Bytes: 10, KeptAt: []string{"fnal"}}
	check.Equal(t, clean(false), node.CleanResult{DropResult: deleted})
	check.That(t, !hasFiles(originals), "the originals are still there")
}

func TestAQuotaEvictsAnUnwantedReplicaAndKeepsASubscribedOne(t *testing.T) {
	cern, fnal := newMesh(t)
	cern.PublishInPlace("cern:wanted", twoFiles)
	cern.PublishInPlace(run, twoFiles)
	wanted := fnal.Fetch("cern:wanted")
	unwanted := fnal.Fetch(run)
	check.OK(t, fnal.Subscribe(t.Context(), node.Subscription{Pattern: "cern:wanted"}))

	check.Must(fnal.Configure(t.Context(), node.Settings{Quota: new(int64(1))}))
	sitetest.Eventually(t, "the unwanted replica is evicted", func() bool { return !hasFiles(unwanted) })
	check.That(t, hasFiles(wanted), "a subscribed replica was evicted")
}

func TestPurgeDeletesAWithdrawnFileOnceItIsOldEnough(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	cern.PublishCopy(run, twoFiles)
	onlyA := node.Choice{Files: []node.Path{"a"}}
	check.Must(cern.Withdraw(t.Context(), node.WithdrawOptions{Dataset: run, Choice: onlyA}))
	sitetest.Eventually(t, "the file is set aside", func() bool { return len(check.All(t, cern.Asides("*"))) == 1 })
	aside := string(check.All(t, cern.Asides("*"))[0].Location)

	_, err := cern.Purge(t.Context(), node.PurgeOptions{Pattern: "*", OlderThan: -time.Hour})
	check.Fails(t, err, "must not be negative")
	check.Equal(t, check.Must(cern.Purge(t.Context(), node.PurgeOptions{Pattern: "*", OlderThan: time.Hour})).Files, 0)
	check.That(t, sitetest.Exists(aside), "the file was purged too early")

	result := check.Must(cern.Purge(t.Context(), node.PurgeOptions{Pattern: "*"}))
	check.Equal(t, result, node.PurgeResult{Files: 1, Bytes: 4})
	check.That(t, !sitetest.Exists(aside), "the file is still there")
}

func TestADestroyOrderStopsCleaningAndThenDeletesTheLastCopy(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	cern.PublishInPlace("cern:originals", twoFiles)
	check.Must(cern.Destroy(t.Context(), node.DestroyOptions{Dataset: "cern:originals"}))
	results := check.All(t, cern.Clean(t.Context(), node.CleanOptions{Pattern: "cern:originals"}))
	sitetest.Contains(t, results[0].Reason, "ordered it destroyed")

	folder := cern.PublishCopy(run, twoFiles)
	check.Must(cern.Destroy(t.Context(), node.DestroyOptions{Dataset: run, Wait: time.Second}))
	sitetest.Eventually(t, "the replica is deleted", func() bool { return !hasFiles(folder) })
}
