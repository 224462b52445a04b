package integrity_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/node/internal/sitetest"
)

const run catalog.Name = "cern:run"

var threeFiles = sitetest.Files{"a": "1234", "b": "12345", "c": "123456"}

func verify(t *testing.T, site *sitetest.Site, options node.VerifyOptions) node.VerifyResult {
	t.Helper()
	result, err := site.Verify(t.Context(), options)
	check.OK(t, err)
	return result
}

// verdicts returns the verdict on each path that has a finding.
func verdicts(result node.VerifyResult) map[node.Path]node.Verdict {
	byPath := map[node.Path]node.Verdict{}
	for _, finding := range result.Findings {
		byPath[finding.Path] = finding.Verdict
	}
	return byPath
}

// heldFiles returns how many files of the dataset run count as copies at a site that is alone in its mesh.
func heldFiles(t *testing.T, site *sitetest.Site) (files int64) {
	for _, replica := range check.Must(site.Locate(t.Context(), node.LocateOptions{Dataset: run})) {
		files += replica.Files
	}
	return files
}

func TestVerifyFindsAndRepairsDamagedCopies(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	fnal := cern.Join(sitetest.Config{Name: "fnal"})
	cern.PublishInPlace(run, threeFiles)
	fnal.RestartTransient()
	folder := fnal.Fetch(run)
	check.Equal(t, verify(t, fnal, node.VerifyOptions{Deep: true}),
		node.VerifyResult{Datasets: 1, Files: 3, Bytes: 15, Findings: []node.Finding{}})

	check.OK(t, os.Remove(filepath.Join(folder, "a")))
	sitetest.Rot(t, filepath.Join(folder, "b"))
	damaged := verify(t, fnal, node.VerifyOptions{Deep: true})
	check.Equal(t, damaged.Damaged, 2)
	check.Equal(t, verdicts(damaged)["a"], node.Missing)

	repaired := verify(t, fnal, node.VerifyOptions{Repair: true})
	check.That(t, repaired.Repaired == 2 && repaired.Damaged == 0, "result: %+v", repaired)
	for path, text := range threeFiles {
		check.Equal(t, string(check.Must(os.ReadFile(filepath.Join(folder, path)))), text)
	}
}

func TestARepairLeavesAnEditedOriginalAlone(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	folder := cern.PublishInPlace(run, threeFiles)
	sitetest.Write(t, folder, sitetest.Files{"a": "edited"})

	result := verify(t, cern, node.VerifyOptions{Repair: true})
	check.Equal(t, verdicts(result), map[node.Path]node.Verdict{"a": node.Changed})
	sitetest.Contains(t, result.Findings[0].Note, "ferry does not repair it")
	check.Equal(t, string(check.Must(os.ReadFile(filepath.Join(folder, "a")))), "edited")
	check.Equal(t, heldFiles(t, cern), 2)
}

func TestAStrayFileInAReplicaIsNamedAndIsNoDamage(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	sitetest.Write(t, cern.PublishCopy(run, threeFiles), sitetest.Files{"stray": "1"})

	result := verify(t, cern, node.VerifyOptions{})
	check.Equal(t, verdicts(result), map[node.Path]node.Verdict{"stray": node.Unknown})
	check.Equal(t, result.Damaged, 0)
}

func TestAnotherSiteIsCheckedByItsChunks(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	fnal := cern.Join(sitetest.Config{Name: "fnal"})
	cern.PublishCopy(run, threeFiles)

	result := verify(t, fnal, node.VerifyOptions{Pattern: "cern:run", Site: "cern"})
	check.Equal(t, result, node.VerifyResult{Datasets: 1, Files: 3, Bytes: 15, Findings: []node.Finding{}})

	_, err := fnal.Verify(t.Context(), node.VerifyOptions{Site: "fnal"})
	check.Fails(t, err, "fnal is this site")
	_, err = fnal.Verify(t.Context(), node.VerifyOptions{Pattern: "cern:run"})
	check.Fails(t, err, "this site holds none of it")
}

func TestTheScrubFindsDamageThatNobodyAskedAbout(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	sitetest.Rot(t, filepath.Join(cern.PublishCopy(run, threeFiles), "b"))

	check.Must(cern.Configure(t.Context(), node.Settings{ScrubEvery: new(time.Second)}))
	sitetest.Eventually(t, "the scrub raises an alarm", func() bool {
		return cern.HasAlarm(node.AlarmDamage, `the file "b" of cern:run`)
	})
}

func TestAfterALostDatabaseOnlyFilesThatHashRightCountAgain(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	folder := cern.PublishCopy(run, threeFiles)
	cern.LoseDatabase()
	sitetest.Rot(t, filepath.Join(folder, "b"))

	cern.RestartTransient()
	check.That(t, cern.HasAlarm(node.AlarmStorage, "is recovering 1 dataset"), "alarms: %v", cern.Status().Alarms)
	check.Equal(t, heldFiles(t, cern), 0)

	cern.Restart()
	sitetest.Eventually(t, "the rebuild ends", func() bool {
		return !cern.HasAlarm(node.AlarmStorage, "is recovering")
	})
	check.Equal(t, heldFiles(t, cern), 2)
}
