package receipts_test

import (
	"maps"
	"slices"
	"testing"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node/internal/sitetest"
)

const run catalog.Name = "cern:run"

// filesReportedBy returns the sorted paths that a publisher's hook is told one site has fetched. It waits until that
// site has said that its replica is complete, and has named at least the wanted number of files.
func filesReportedBy(t *testing.T, publisher *sitetest.Site, site string, wanted int) []string {
	paths := map[string]bool{}
	complete := false
	for !complete || len(paths) < wanted {
		input := publisher.NextHookInput()
		check.Equal(t, input.Event, "replicated")
		check.Equal(t, input.Dataset, run)
		if input.By != site {
			continue
		}

		complete = input.Complete
		for _, file := range input.Files {
			paths[file.Path] = true
		}
	}
	return slices.Sorted(maps.Keys(paths))
}

func TestAPublishersHookIsToldOfTheFilesThatASiteHasFetched(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern", HookOn: "replicated"})
	fnal := cern.Join(sitetest.Config{Name: "fnal"})
	cern.PublishInPlace(run, sitetest.Files{"a": "1", "d/b": "2"})

	fnal.Fetch(run)
	check.Equal(t, filesReportedBy(t, cern, "fnal", 2), []string{"a", "d/b"})
}

func TestAReceiptSurvivesARestartOfItsSender(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern", HookOn: "replicated"})
	fnal := cern.Join(sitetest.Config{Name: "fnal"})
	cern.PublishInPlace(run, sitetest.Files{"a": "1"})

	// A transient node stores receipts and sends none.
	fnal.RestartTransient()
	fnal.Fetch(run)

	fnal.Restart()
	check.Equal(t, filesReportedBy(t, cern, "fnal", 1), []string{"a"})
}
