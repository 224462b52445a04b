// Package quota keeps a site's storage within its quotas.
//
// A site may have a quota for all its data, and a quota for each group. A dataset counts for the group that has the
// same name as the dataset's scope.
//
// A writer asks the [Manager] for room before it writes: [Manager.Reserve] for the files of a replica, and
// [Manager.Borrow] for temporary files, such as files recalled from tape. If there is too little room, the manager
// evicts copies, least recently used first. The manager only chooses the order. The deletion is done by
// [Options.Evict], which refuses to delete a file that is needed or is the last copy.
//
// [Manager.Room] tells placement how much more the site could take, and [Manager.Trim] enforces a quota that has been
// lowered.
package quota

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/units"
)

// ErrNoRoom is wrapped by the error for a request that would exceed a quota.
var ErrNoRoom = errors.New("there is no room")

// Options configure a Manager.
type Options struct {
	DB     *kv.DB
	Copies *replica.Store
	// Needed reports whether a job, subscription or rule at this site wants any of a dataset on disk.
	Needed func(catalog.Name) bool
	// Evict deletes the files of a dataset that are not needed and are safe to delete. It returns an error if it had
	// to leave files that are not needed.
	Evict func(context.Context, catalog.Name) error
	// FreeBorrowed deletes the temporary files that are no longer in use, and gives their borrowed room back.
	FreeBorrowed func()
}

// A Manager grants room within the site's quotas. It is safe for concurrent use.
type Manager struct {
	Options
	settings atomic.Pointer[Settings]
	// grantLock is held from reading the usage until the grant is recorded, so that no room is granted twice.
	grantLock chan struct{}
	// evictLock admits one eviction at a time.
	evictLock chan struct{}

	mu           sync.Mutex
	reservations map[*reservation]bool
	borrowed     decide.Usage
	// expected has the bytes that each dataset will soon reserve, and expectedByGroup their sums. See [Manager.Expect].
	expected        map[catalog.Name]int64
	expectedByGroup decide.Usage
	// evictionFailures has the datasets that could not be evicted at the last attempt.
	evictionFailures map[catalog.Name]evictionFailure
	reads            map[catalog.Name]lastRead
}

// A reservation lets a dataset's disk usage grow to a ceiling. As files arrive, they count as usage instead, so the
// reserved room shrinks without any bookkeeping.
type reservation struct {
	dataset catalog.Name
	ceiling int64
}

// Open returns a Manager with the settings that are stored in the database.
func Open(o Options) (*Manager, error) {
	m := &Manager{
		Options:          o,
		grantLock:        make(chan struct{}, 1),
		evictLock:        make(chan struct{}, 1),
		reservations:     map[*reservation]bool{},
		borrowed:         decide.Usage{},
		expected:         map[catalog.Name]int64{},
		expectedByGroup:  decide.Usage{},
		evictionFailures: map[catalog.Name]evictionFailure{},
		reads:            map[catalog.Name]lastRead{},
	}
	settings, _, err := settingsRows.Get(o.DB, settingsKey)
	m.settings.Store(&settings)
	return m, err
}

// Reserve sets aside room for more bytes of a replica, until release is called.
//
// If allowPartial is set, Reserve may grant fewer bytes than were asked for. It then returns the reason as an error,
// and the caller must still call release.
func (m *Manager) Reserve(
	ctx context.Context, name catalog.Name, bytes int64, allowPartial bool,
) (granted int64, release func(), err error) {
	if m.Settings().Retiring {
		return 0, nil, errors.New("this site is retiring; `ferry retire --undo` calls that off")
	}
	m.Expect(name, 0)

	// The request includes the bytes of the replica's unfinished files, which must not count twice.
	if err := m.Copies.UncountUnfinished(name); err != nil {
		return 0, nil, err
	}

	r := &reservation{dataset: name}
	record := func(granted int64) {
		usage, _ := m.Copies.Usage(name)
		m.mu.Lock()
		defer m.mu.Unlock()
		r.ceiling = usage.Total() + granted
		m.reservations[r] = true
	}
	release = func() {
		_ = m.Copies.CountUnfinished(name) // If this fails, the next pass counts the unfinished files.
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.reservations, r)
	}

	req := request{group: name.Scope(), bytes: bytes, allowPartial: allowPartial, record: record}
	granted, err = m.grantOrEvict(ctx, req)
	if err != nil && granted == 0 {
		release()
	}
	return granted, release, err
}

// Borrow sets aside room for temporary files that belong to no replica. If it grants fewer bytes than were asked for,
// the error says why. The caller must return the granted bytes with [Manager.GiveBack].
func (m *Manager) Borrow(ctx context.Context, group string, bytes int64) (granted int64, _ error) {
	record := func(granted int64) { m.addBorrowed(group, granted) }
	return m.grantOrEvict(ctx, request{group: group, bytes: bytes, allowPartial: true, record: record})
}

// GiveBack returns bytes that [Manager.Borrow] granted.
func (m *Manager) GiveBack(group string, bytes int64) { m.addBorrowed(group, -bytes) }

func (m *Manager) addBorrowed(group string, bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.borrowed[group] += bytes
}

// A request asks for room for one group.
type request struct {
	group string
	bytes int64
	// allowPartial is set if fewer bytes are better than none.
	allowPartial bool
	// record makes the granted bytes count as used. It is called with grantLock held.
	record func(granted int64)
}

// grantOrEvict grants a request. If there is too little room, it first evicts copies.
func (m *Manager) grantOrEvict(ctx context.Context, req request) (int64, error) {
	inFull := req
	inFull.allowPartial = false
	if granted, err := m.grant(inFull); !errors.Is(err, ErrNoRoom) {
		return granted, err
	}

	unlock, err := m.lockEviction(ctx)
	if err != nil {
		return 0, err
	}
	defer unlock()

	evictErr := m.makeRoom(ctx, req.group, req.bytes, req.allowPartial)
	granted, err := m.grant(req)
	if err != nil && evictErr != nil {
		// Callers must classify this as a lack of room, whatever kind of error stopped the eviction.
		err = fmt.Errorf("%w; %s", err, evictErr.Error())
	}
	return granted, err
}

// grant grants a request from the room that is free now.
func (m *Manager) grant(req request) (int64, error) {
	m.grantLock <- struct{}{}
	defer func() { <-m.grantLock }()

	quota := m.Settings().Quota
	if quota.Unbounded() || req.bytes == 0 {
		req.record(req.bytes)
		return req.bytes, nil
	}

	used, err := m.Usage()
	if err != nil {
		return 0, err
	}
	siteRoom, groupRoom := quota.Room(used, req.group)
	room := max(min(siteRoom, groupRoom), 0)
	if room >= req.bytes {
		req.record(req.bytes)
		return req.bytes, nil
	}

	whose := "the site's"
	limit := quota.Site
	if groupRoom < siteRoom {
		whose = "group " + req.group + "'s"
		limit = quota.Groups[req.group]
	}
	err = fmt.Errorf("%w for %s: %s of %s quota of %s is left",
		ErrNoRoom, units.Size(req.bytes), units.Size(room), whose, units.Size(limit))

	if !req.allowPartial || room == 0 {
		return 0, err
	}
	req.record(room)
	return room, err
}
