package retire_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/node/internal/sitetest"
)

const run catalog.Name = "cern:run"

var oneFile = sitetest.Files{"a": "1234"}

// retireUntilWaiting starts to retire a site, and waits until a round gives a reason for name that has the given words.
func retireUntilWaiting(t *testing.T, site *sitetest.Site, name catalog.Name, words string) (state node.Retirement) {
	t.Helper()
	check.Must(site.Retire(t.Context(), true))
	sitetest.Eventually(t, "a round has ended", func() bool {
		state = site.Retirement()
		return state.Done || len(state.Waiting) > 0
	})

	check.That(t, !state.Done, "the site has retired")
	sitetest.Contains(t, state.Waiting[name], words)
	return state
}

func TestALoneSiteDoesNotFinishRetiring(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	folder := cern.PublishCopy(run, oneFile)

	state := retireUntilWaiting(t, cern, run, "no other site has room for it or accepts it")
	check.That(t, state.Datasets == 1 && state.Files == 1 && state.Bytes == 4, "state: %+v", state)
	check.That(t, sitetest.Exists(filepath.Join(folder, "a")), "the last copy was deleted")

	stopped := check.Must(cern.Retire(t.Context(), false))
	check.Equal(t, stopped, node.Retirement{Waiting: map[catalog.Name]string{}})
}

func TestARetiringSiteHandsItsDatasetsOverAndKeepsItsOriginals(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	fnal := cern.Join(sitetest.Config{Name: "fnal"})
	replica := cern.PublishCopy(run, oneFile)
	originals := cern.PublishInPlace("cern:originals", oneFile)

	check.Must(cern.Retire(t.Context(), true))
	sitetest.Eventually(t, "the site has retired", func() bool { return cern.Retirement().Done })

	check.That(t, !sitetest.Exists(filepath.Join(replica, "a")), "the replica is still there")
	check.That(t, sitetest.Exists(filepath.Join(originals, "a")), "the original was deleted")
	for _, name := range []catalog.Name{run, "cern:originals"} {
		check.Equal(t, string(check.Must(os.ReadFile(filepath.Join(fnal.ReplicaFolder(name), "a")))), "1234")
	}
}

func TestARetiredSiteThatPublishesAgainIsNoLongerRetired(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	check.Must(cern.Retire(t.Context(), true))
	sitetest.Eventually(t, "the empty site has retired", func() bool { return cern.Retirement().Done })

	cern.PublishInPlace(run, oneFile)
	retireUntilWaiting(t, cern, run, "last copy")
}

func TestASiteWhoseRootIsOfflineDoesNotRetire(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	mount := cern.UnmountRoot()
	defer mount()
	retireUntilWaiting(t, cern, "*", "is offline")
}

func TestADamagedLastCopyKeepsASiteFromRetiring(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	folder := cern.PublishInPlace(run, oneFile)
	sitetest.Write(t, folder, sitetest.Files{"a": "edited"})
	check.Equal(t, check.Must(cern.Verify(t.Context(), node.VerifyOptions{})).Damaged, 1)

	retireUntilWaiting(t, cern, run, `"a" is damaged or missing here`)
}

func TestARuleThatOnlyTheRetiringSiteMatchesIsNamed(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	cern.PublishCopy(run, oneFile)
	rule := check.Must(cern.AddRule(t.Context(), node.RuleOptions{Pattern: "cern:*", Copies: 1, On: "cern"}))

	retireUntilWaiting(t, cern, run, "ferry rule rm "+string(rule.ID))
}
