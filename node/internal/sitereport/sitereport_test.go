package sitereport_test

import (
	"os"
	"testing"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/node/internal/sitetest"
)

// These tests read a site's report through its effect: how another site says that a rule would be placed.

const run catalog.Name = "cern:run"

// newMesh returns two sites, of which only the first has the dataset run. The dataset has ten bytes in two files.
func newMesh(t *testing.T) (cern, fnal *sitetest.Site) {
	cern = sitetest.Found(t, sitetest.Config{Name: "cern"})
	fnal = cern.Join(sitetest.Config{Name: "fnal"})
	cern.PublishInPlace(run, sitetest.Files{"a": "1234", "b": "123456"})
	sitetest.Eventually(t, "cern has a report from fnal", func() bool { return len(plan(t, cern).Shares) == 1 })
	return cern, fnal
}

var oneCopyAtFnal = node.RuleOptions{Pattern: "cern:run", Copies: 1, On: "fnal"}

// plan asks a site how the rule oneCopyAtFnal would be placed.
func plan(t *testing.T, asker *sitetest.Site) node.Placement {
	placements := check.All(t, asker.PlanRule(t.Context(), oneCopyAtFnal))
	check.Equal(t, len(placements), 1)
	return placements[0]
}

func TestAReportCountsOnlyAWholeCopyThatIsOnTheDisk(t *testing.T) {
	cern, fnal := newMesh(t)
	check.Equal(t, plan(t, cern).Shares, []node.Share{{Site: "fnal", Bytes: 10, Whole: true, Lacking: 10}})

	onlyA := node.ReplicateOptions{Dataset: run, Choice: node.Choice{Files: []node.Path{"a"}}}
	job := check.Must(fnal.Replicate(t.Context(), onlyA))
	check.Must(fnal.WaitJob(t.Context(), job.ID, nil))
	check.Equal(t, plan(t, cern).State, node.RuleReplicating)
	check.Equal(t, plan(t, cern).Shares[0].Lacking, 6)

	folder := fnal.Fetch(run)
	check.Equal(t, plan(t, cern).State, node.RuleOK)

	// With the originals gone too, fnal cannot repair its replica before it is asked.
	originals := check.Must(cern.Locate(t.Context(), node.LocateOptions{Dataset: run}))[0].Folder
	check.OK(t, os.RemoveAll(string(originals)))
	check.OK(t, os.RemoveAll(folder))
	check.That(t, plan(t, cern).State != node.RuleOK, "a replica that has been deleted still counts")
}

func TestASiteThatDoesNotAcceptAScopeTakesNoShare(t *testing.T) {
	cern, fnal := newMesh(t)
	check.Must(fnal.Configure(t.Context(), node.Settings{Accept: &[]string{"fnal"}}))

	placement := plan(t, cern)
	check.Equal(t, placement.State, node.RuleStuck)
	sitetest.Contains(t, placement.Reason, "accept")
}

func TestASiteWithTooSmallAQuotaCannotSatisfyARule(t *testing.T) {
	cern, fnal := newMesh(t)
	check.Must(fnal.Configure(t.Context(), node.Settings{Quota: new(int64(3))}))
	check.Equal(t, plan(t, cern).State, node.RuleStuck)

	check.Must(fnal.Configure(t.Context(), node.Settings{Quota: new(int64(1000))}))
	check.Equal(t, plan(t, cern).State, node.RuleReplicating)
}

func TestASiteTakesNoShareOfARuleWhoseAuthorItDenies(t *testing.T) {
	cern, fnal := newMesh(t)
	check.Must(fnal.Configure(t.Context(), node.Settings{Deny: new("cern")}))
	rule := check.Must(cern.AddRule(t.Context(), oneCopyAtFnal))
	sitetest.Eventually(t, "fnal has the rule", func() bool { return len(check.Must(fnal.Rules(t.Context()))) == 1 })

	placement := check.All(t, fnal.Placements(t.Context(), rule.ID))[0]
	check.Equal(t, placement.State, node.RuleStuck)
	sitetest.Contains(t, placement.Reason, "denies cern")
}

func TestOriginalsWhoseFolderHasGoneDoNotCount(t *testing.T) {
	fnal := sitetest.Found(t, sitetest.Config{Name: "fnal"})
	fnal.RestartTransient() // A serving node would also notice the loss by itself.
	folder := fnal.PublishInPlace(run, sitetest.Files{"a": "1234"})
	check.Equal(t, plan(t, fnal).State, node.RuleOK)

	check.OK(t, os.Rename(folder, folder+".moved"))
	check.That(t, plan(t, fnal).State != node.RuleOK, "originals that are out of reach still count")
}
