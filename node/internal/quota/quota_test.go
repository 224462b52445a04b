package quota

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// A fixture is a Manager and a fake of the rest of its node. Its datasets exist only as unfinished files, which count
// towards a quota like any others, and need no catalog.
type fixture struct {
	*Manager
	t *testing.T
	// unfinished has the bytes of each dataset.
	unfinished map[catalog.Name]int64
	// needed marks the datasets that the site wants, and lastCopy the datasets that are not safe to delete.
	needed, lastCopy map[catalog.Name]bool
	// attempts lists the datasets that the manager has tried to evict.
	attempts []catalog.Name
}

// fakePool is a pool with plenty of free space. The methods that are not faked panic.
type fakePool struct {
	pool.Pool
	unfinished map[catalog.Name]int64
}

type fakeReplica struct {
	pool.Replica
	unfinished int64
}

func (p fakePool) Replica(name string) pool.Replica {
	return fakeReplica{unfinished: p.unfinished[catalog.Name(name)]}
}

func (r fakeReplica) Free() (int64, error)      { return 1 << 40, nil }
func (r fakeReplica) Unfinished() (int64, bool) { return r.unfinished, r.unfinished > 0 }

func newFixture(t *testing.T, quota decide.Quota) *fixture {
	f := &fixture{
		t:          t,
		unfinished: map[catalog.Name]int64{},
		needed:     map[catalog.Name]bool{},
		lastCopy:   map[catalog.Name]bool{},
	}
	db := check.Must(kv.Open(datastore.NewMapDatastore()))
	copies := replica.New(replica.Options{DB: db, Catalog: catalogdb.New(db), Pool: fakePool{unfinished: f.unfinished}})
	f.Manager = check.Must(Open(Options{
		DB:           db,
		Copies:       copies,
		Needed:       func(name catalog.Name) bool { return f.needed[name] },
		Evict:        f.evict,
		FreeBorrowed: func() {},
	}))
	check.OK(t, f.Configure(Settings{Quota: quota}))
	return f
}

func (f *fixture) evict(_ context.Context, name catalog.Name) error {
	f.attempts = append(f.attempts, name)
	if f.needed[name] {
		return nil
	}
	if f.lastCopy[name] {
		return errors.New("it is the last copy")
	}
	f.setSize(name, 0)
	return nil
}

func (f *fixture) setSize(name catalog.Name, bytes int64) {
	f.unfinished[name] = bytes
	check.OK(f.t, f.Copies.CountUnfinished(name))
}

// store gives each dataset 30 bytes. The first dataset is the least recently used. It needs a synctest bubble.
func (f *fixture) store(names ...catalog.Name) {
	for _, name := range names {
		f.setSize(name, 30)
		f.RecordRead(name)
		time.Sleep(time.Second)
	}
}

// reserve asks for all or nothing, and does not release a reservation that it gets.
func (f *fixture) reserve(name catalog.Name, bytes int64) error {
	_, _, err := f.Reserve(f.t.Context(), name, bytes, false)
	return err
}

func TestRoomIsNotGrantedTwice(t *testing.T) {
	f := newFixture(t, decide.Quota{Site: 100})
	_, release, err := f.Reserve(t.Context(), "cms:a", 60, false)
	check.OK(t, err)

	// Bytes that arrive under a reservation do not count a second time.
	f.setSize("cms:a", 20)
	f.needed["cms:a"] = true
	check.Equal(t, check.Must(f.Usage()).Total(), 60)
	err = f.reserve("cms:b", 60)
	check.That(t, errors.Is(err, ErrNoRoom), "the second reservation gave %v", err)

	release()
	check.OK(t, f.reserve("cms:b", 80))
}

func TestBorrowingGetsWhatIsLeftOfAGroupsQuota(t *testing.T) {
	f := newFixture(t, decide.Quota{Site: 100, Groups: map[string]int64{"cms": 30}})
	granted, err := f.Borrow(t.Context(), "cms", 50)
	check.Equal(t, granted, 30)
	check.Fails(t, err, "group cms's quota")

	f.GiveBack("cms", granted)
	check.Equal(t, check.Must(f.Borrow(t.Context(), "atlas", 100)), 100)
}

func TestTheLeastRecentlyUsedCopyIsEvictedAndNoMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, decide.Quota{Site: 90})
		f.store("cms:a", "cms:b", "cms:c")
		f.RecordRead("cms:a")

		check.OK(t, f.reserve("cms:new", 30))
		check.Equal(t, f.attempts, []catalog.Name{"cms:b"})
	})
}

func TestEvictionMovesOnPastCopiesThatMustStay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, decide.Quota{Site: 90})
		f.store("cms:needed", "cms:last", "cms:spare")
		f.needed["cms:needed"] = true
		f.lastCopy["cms:last"] = true

		check.OK(t, f.reserve("cms:new", 30))
		check.Equal(t, f.unfinished["cms:spare"], 0)
		check.Fails(t, f.reserve("cms:more", 30), "no room", "cms:last cannot be evicted: it is the last copy")
	})
}

func TestNothingIsEvictedIfThatCouldNotMakeEnoughRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, decide.Quota{Site: 90})
		f.store("cms:a")

		check.Fails(t, f.reserve("cms:new", 91), "no room")
		check.Equal(t, f.attempts, nil)
	})
}

func TestAFailedEvictionIsRetriedAfterAPauseOrOnRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, decide.Quota{Site: 30})
		f.store("cms:last")
		f.lastCopy["cms:last"] = true
		attemptsAfterARequest := func() int {
			check.Fails(t, f.reserve("cms:new", 30), "last copy")
			return len(f.attempts)
		}

		check.Equal(t, attemptsAfterARequest(), 1)
		check.Equal(t, attemptsAfterARequest(), 1)
		time.Sleep(minEvictionPause)
		check.Equal(t, attemptsAfterARequest(), 2)
		f.Reconsider("cms:last")
		check.Equal(t, attemptsAfterARequest(), 3)
	})
}

func TestRoomCountsUnneededCopiesAndNotRoomOwedToOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, decide.Quota{Site: 100})
		f.store("cms:needed", "cms:spare")
		f.needed["cms:needed"] = true
		check.Equal(t, check.Must(f.Room("cms:new", 100)), 70)

		f.Expect("cms:coming", 25)
		check.Equal(t, check.Must(f.Room("cms:new", 100)), 45)
		check.Equal(t, check.Must(f.Room("cms:coming", 100)), 70)
	})
}

func TestTrimEnforcesALoweredQuota(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, decide.Quota{})
		f.store("atlas:a", "cms:a", "cms:b")

		check.OK(t, f.Configure(Settings{Quota: decide.Quota{Groups: map[string]int64{"cms": 30}}}))
		check.Fails(t, f.Excess(), "cms has more than its quota")
		check.OK(t, f.Trim(t.Context()))
		check.Equal(t, f.attempts, []catalog.Name{"cms:a"})

		f.lastCopy["cms:b"] = true
		check.OK(t, f.Configure(Settings{Quota: decide.Quota{Site: 10}}))
		check.Fails(t, f.Trim(t.Context()), "the site has more than its quota")
	})
}

func TestSettingsAreCheckedAndSurviveARestart(t *testing.T) {
	f := newFixture(t, decide.Quota{})
	check.Fails(t, f.Configure(Settings{Quota: decide.Quota{Site: -1}}), "a quota must be")
	check.OK(t, f.Configure(Settings{Retiring: true}))

	f.Manager = check.Must(Open(f.Options))
	check.Fails(t, f.reserve("cms:a", 1), "retiring")
}
