package lookup_test

import (
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/nodetest"
)

const dataset catalog.Name = "cms:run"

func TestALookupCatchesUpOnOneDataset(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		guest := mesh.AddGuest("alice")
		mesh.Founder.Publish(dataset, "a", "b")
		mesh.Founder.Publish("cms:other", "c")

		check.Equal(t, check.Must(guest.Lookup.Dataset(t.Context(), dataset)).Files, 2)
		check.Equal(t, guest.Catalog.Has("cms:other"), false)
	})
}

func TestAPatternCatchesUpOnItsScope(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		guest := mesh.AddGuest("alice")
		mesh.Founder.Publish(dataset, "a")
		mesh.Founder.Publish("atlas:run", "a")
		known := func() []catalog.Name { return check.All(t, guest.Catalog.Names("*", nil)) }

		check.Must(guest.Lookup.SyncPattern(t.Context(), "cms:*"))
		check.Equal(t, known(), []catalog.Name{dataset})
		check.Must(guest.Lookup.SyncPattern(t.Context(), "*"))
		check.Equal(t, known(), []catalog.Name{"atlas:run", dataset})
	})
}

func TestAMisspeltNameGetsASuggestion(t *testing.T) {
	for _, misspelt := range []catalog.Name{"cms:rum", "cns:run"} {
		nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
			mesh.Founder.Publish(dataset, "a")

			_, err := mesh.AddGuest("alice").Lookup.Dataset(t.Context(), misspelt)
			nodetest.IsKind(t, err, errkind.ErrNotFound, string(dataset))
		})
	}
}

func TestALookupWithNobodyInReachUsesTheStoredRecords(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		guest := mesh.AddGuest("alice")
		mesh.Deliver(mesh.Founder.Publish(dataset, "a"))
		mesh.Founder.Stop()

		check.Equal(t, check.Must(guest.Lookup.Dataset(t.Context(), dataset)).Files, 1)
		_, err := guest.Lookup.Dataset(t.Context(), "cms:other")
		nodetest.IsKind(t, err, errkind.ErrNotFound, "no other site can be reached")
	})
}

func TestAnyMemberMayKnowOfADatasetButOnlyReadersGetItsFiles(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		outsider := mesh.AddGuest("alice").Lookup
		mesh.Founder.Publish(dataset, "a")
		mesh.Founder.SetReaders(dataset, "cms")

		_, err := outsider.Dataset(t.Context(), dataset)
		check.OK(t, err)
		_, err = outsider.Readable(t.Context(), dataset)
		nodetest.IsKind(t, err, errkind.ErrDenied)
		_, err = outsider.Fetchable(t.Context(), dataset, "")
		nodetest.IsKind(t, err, errkind.ErrDenied)
		_, err = outsider.Cached(t.Context(), dataset, false)
		nodetest.IsKind(t, err, errkind.ErrDenied)
	})
}

func TestAWithdrawnDatasetCanBeFetchedOnlyByVersion(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		site := mesh.Founder
		site.Publish(dataset, "a")
		version := check.Must(site.Catalog.Dataset(dataset)).Version
		site.Withdraw(dataset)

		_, err := site.Lookup.Fetchable(t.Context(), dataset, version)
		check.OK(t, err)
		_, err = site.Lookup.Fetchable(t.Context(), dataset, "")
		nodetest.IsKind(t, err, errkind.ErrNotFound, "withdrawn")
		_, err = site.Lookup.Cached(t.Context(), dataset, false)
		nodetest.IsKind(t, err, errkind.ErrNotFound, "withdrawn")
	})
}

// cachedFiles returns the number of files that a member's cached lookup finds in the dataset.
func cachedFiles(t *testing.T, member *nodetest.Member, pathMissing bool) int64 {
	return check.Must(member.Lookup.Cached(t.Context(), dataset, pathMissing)).Files
}

func TestANodeWithoutGossipTrustsItsRecordsForFiveSeconds(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		guest := mesh.AddGuest("alice")
		mesh.Deliver(mesh.Founder.Publish(dataset, "a"))
		check.Equal(t, cachedFiles(t, guest, false), 1)

		mesh.Founder.Publish(dataset, "b")
		time.Sleep(4 * time.Second)
		check.Equal(t, cachedFiles(t, guest, false), 1)
		time.Sleep(time.Second)
		check.Equal(t, cachedFiles(t, guest, false), 2)
	})
}

func TestASiteAsksOnlyForAMissingPathAndAtMostOnceASecond(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		site := mesh.AddSite("cern")
		mesh.Deliver(mesh.Founder.Publish(dataset, "a"))
		mesh.Founder.Publish(dataset, "b")
		check.Equal(t, cachedFiles(t, site, false), 1)
		check.Equal(t, cachedFiles(t, site, true), 2)

		mesh.Founder.Publish(dataset, "c")
		check.Equal(t, cachedFiles(t, site, true), 2)
		time.Sleep(time.Second)
		check.Equal(t, cachedFiles(t, site, true), 3)
	})
}
