package placement

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/wire"
)

func TestARuleIsTakenUpByTheFirstSitesAndGivenBackWhenItIsRemoved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, 4)
		rule := m.addRule(ruleOf(2))
		check.Equal(t, m.assigned(), []int{0, 1})

		first := m.sites[0]
		assignments := first.service.Assignments(dataset)
		check.Equal(t, len(assignments), 1)
		check.Equal(t, assignments[0].Shards, decide.Whole())
		check.Equal(t, first.lacking.Load(), 1000)

		m.addRule(decide.Rule{Pattern: rule.Pattern, Ends: rule.ID})
		check.Equal(t, m.assigned(), nil)
		check.Equal(t, first.lacking.Load(), 0)
	})
}

func TestARuleIsGivenBackWhenItExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, 2)
		rule := ruleOf(1)
		rule.Expires = time.Now().Add(time.Hour).UnixMilli()
		m.addRule(rule)
		check.Equal(t, m.assigned(), []int{0})

		pass(time.Hour)
		check.Equal(t, m.assigned(), nil)
	})
}

func TestAnAbsentHolderIsReplacedOnlyAfterTheGracePeriod(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, 4)
		m.addRule(ruleOf(2))

		m.sites[0].stop()
		pass(grace - time.Second)
		check.Equal(t, m.assigned(), []int{1})

		// The absence counts from the first failed poll, which may come a quarter of the grace period late.
		pass(grace/4 + time.Minute)
		check.Equal(t, m.assigned(), []int{1, 2})

		// The holder's return leaves one copy too many, and the site that ranks last gives its share back.
		m.start(m.sites[0])
		pass(time.Hour)
		check.Equal(t, m.assigned(), []int{0, 1})
	})
}

func TestAHolderWhoseStorageStaysOfflineIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, 2)
		m.addRule(ruleOf(1))

		m.sites[0].offline.Store(true)
		pass(2 * grace)
		check.Equal(t, len(m.sites[1].service.Assignments(dataset)), 1)
	})
}

func TestARuleWithoutRoomIsStuckUntilASiteHasRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, 2)
		m.sites[0].full.Store(true)
		rule := m.addRule(ruleOf(2))
		check.Equal(t, m.assigned(), []int{1})
		reason := m.sites[1].service.Stuck()[rule.ID]
		check.That(t, strings.HasPrefix(reason, "cms:run: "), "the reason is %q", reason)

		m.sites[0].full.Store(false)
		m.sites[0].service.Invalidate()
		pass(grace)
		check.Equal(t, m.assigned(), []int{0, 1})
		check.Equal(t, len(m.sites[1].service.Stuck()), 0)
	})
}

func TestASiteStopsAskingOnceARuleIsPlacedElsewhere(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, 12)
		m.addRule(ruleOf(1))
		check.Equal(t, m.assigned(), []int{0})

		author := check.Must(peer.IDFromPrivateKey(m.founder.Key)) // The dataset's author is always asked.
		for _, site := range m.sites[1:] {
			site.requests.Store(0)
		}
		m.sites[11].service.Review(dataset)
		pass(time.Hour)
		for rank, site := range m.sites {
			if rank > 0 && site.service.Self != author {
				check.That(t, site.requests.Load() == 0, "the site of rank %d was asked", rank)
			}
		}
	})
}

func TestACensusTellsHoldersFromAbsentSites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, 3)
		m.addRule(ruleOf(1))
		m.sites[1].stop()

		asker := m.sites[2].service
		holder := m.sites[0].service.Self
		datasets := []catalog.Dataset{check.Must(asker.Catalog.Dataset(dataset))}
		absences := make([]string, 3)
		for _, site := range asker.Census(t.Context(), datasets)[0] {
			absences[m.rank(site.Subject)] = site.Absence
		}
		check.Equal(t, absences, []string{"", "cannot be reached", ""})

		check.Equal(t, asker.LackingWithout(t.Context(), holder, datasets), []catalog.Name{dataset})
		check.Equal(t, asker.LackingWithout(t.Context(), asker.Self, datasets), nil)

		_, answered := asker.HeldBy(t.Context(), m.sites[1].service.Self, []catalog.Name{dataset})
		check.Equal(t, answered, false)
	})
}

func TestARequestOverTheLimitIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newMesh(t, 1).sites[0].service
		var stream bytes.Buffer
		check.OK(t, wire.Send(&stream, request{Datasets: slices.Repeat([]catalog.Name{dataset}, batchLen+1)}))
		check.Fails(t, s.serve(s.Self, &stream), "over the limit")
	})
}

func TestTheChangeLogListsChangesOrSaysThatItCannot(t *testing.T) {
	log := newChangeLog()
	log.add("cms:a")
	cursor := log.header(nil).Cursor
	log.add("cms:b")
	check.Equal(t, log.header(&cursor).Changed, []catalog.Name{"cms:b"})

	for range maxChanges {
		log.add("cms:c")
	}
	check.That(t, log.header(&cursor).AllChanged, "a change that fell out of the log was not reported")

	cursor = log.header(nil).Cursor
	log.startEpoch()
	check.That(t, log.header(&cursor).AllChanged, "a cursor outlived its epoch")
}
