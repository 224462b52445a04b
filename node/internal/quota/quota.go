// Package quota holds a site to its quotas. It reserves room before anything is written, and makes room by
// evicting copies that nothing here needs.
package quota

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/units"
)

// ErrNoRoom is the cause when a quota keeps something out.
var ErrNoRoom = errors.New("there is no room")

// Options configure a Book.
type Options struct {
	DB     *kv.DB
	Copies *replica.Store
	// Needed reports whether anything at the site wants some of a dataset on disk.
	Needed func(catalog.Name) bool
	// Evict deletes what is not needed of a dataset as far as that is safe, and fails if it is not wholly so.
	Evict func(context.Context, catalog.Name) error
	// Shed deletes what has been borrowed for and is no longer in use.
	Shed func()
}

// A Manager is safe for concurrent use.
type Manager struct {
	Options
	settings atomic.Pointer[Settings]
	granting chan struct{} // held from reading the usage until a grant is entered
	evicting chan struct{}

	mu       sync.Mutex
	ceilings map[*catalog.Name]int64 // that the stocks of datasets being written may reach
	borrowed decide.Usage
	owed     map[catalog.Name]int64
	owedSums decide.Usage
	pins     map[catalog.Name]evictionFailure
	used     map[catalog.Name]use
}

// Open reads the settings.
func Open(o Options) (*Manager, error) {
	b := &Manager{
		Options: o, granting: make(chan struct{}, 1), evicting: make(chan struct{}, 1), ceilings: map[*catalog.Name]int64{}, borrowed: decide.Usage{},
		owed: map[catalog.Name]int64{}, owedSums: decide.Usage{}, pins: map[catalog.Name]evictionFailure{}, used: map[catalog.Name]use{},
	}
	settings, _, err := settingsRows.Get(o.DB, settingsKey)
	b.settings.Store(&settings)
	return b, err
}

// reserved returns what has been granted and is not in the stocks yet, but for one dataset's.
func (b *Manager) reserved(except catalog.Name) decide.Usage {
	b.mu.Lock()
	ceilings, reserved := maps.Clone(b.ceilings), maps.Clone(b.borrowed)
	b.mu.Unlock()
	for name, ceiling := range ceilings {
		if *name != except {
			stock, _ := b.Copies.Usage(*name) // without it, the whole ceiling counts
			reserved[name.Scope()] += max(ceiling-stock.Total(), 0)
		}
	}
	return reserved
}

// Usage returns the bytes that each group has or has been granted.
func (b *Manager) Usage() (decide.Usage, error) { return b.usage(b.reserved("")) }

// usage must be given what was reserved before it is called, or a file that arrives meanwhile would count in neither.
func (b *Manager) usage(reserved decide.Usage) (decide.Usage, error) {
	stocks, err := b.Copies.UsageByScope()
	used := maps.Clone(reserved)
	for group, bytes := range stocks {
		used[group] += bytes
	}
	return used, err
}

// Reserve sets aside room for so many more bytes of a replica, until release is called. If piecemeal is set it may
// grant fewer, and then returns the reason too.
func (b *Manager) Reserve(ctx context.Context, name catalog.Name, bytes int64, piecemeal bool) (granted int64, release func(), err error) {
	if b.Settings().Retiring {
		return 0, nil, errors.New("this site is retiring; `ferry retire --undo` calls that off")
	}
	b.Owe(name, 0)
	// Its unfinished files are among the bytes that are asked for.
	if err := b.Copies.UncountUnfinished(name); err != nil {
		return 0, nil, err
	}
	release = func() {
		_ = b.Copies.CountUnfinished(name) // If this fails, the next pass counts them.
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.ceilings, &name)
	}
	granted, err = b.obtain(ctx, name.Scope(), bytes, piecemeal, func(granted int64) {
		stock, _ := b.Copies.Usage(name)
		b.mu.Lock()
		defer b.mu.Unlock()
		b.ceilings[&name] = stock.Total() + granted
	})
	if err != nil && granted == 0 {
		release()
	}
	return granted, release, err
}

// Borrow is a piecemeal Reserve for files that are no replica's. What is granted must be given back.
func (b *Manager) Borrow(ctx context.Context, group string, bytes int64) (granted int64, _ error) {
	return b.obtain(ctx, group, bytes, true, func(granted int64) { b.GiveBack(group, -granted) })
}

// GiveBack returns borrowed bytes.
func (b *Manager) GiveBack(group string, bytes int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.borrowed[group] -= bytes
}

func (b *Manager) obtain(ctx context.Context, group string, bytes int64, piecemeal bool, enter func(granted int64)) (int64, error) {
	if granted, err := b.grant(group, bytes, false, enter); !errors.Is(err, ErrNoRoom) {
		return granted, err
	}
	select {
	case b.evicting <- struct{}{}:
		defer func() { <-b.evicting }()
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	}
	obstacle := b.makeRoom(ctx, group, bytes, piecemeal)
	granted, err := b.grant(group, bytes, piecemeal, enter)
	if err != nil && obstacle != nil {
		err = fmt.Errorf("%w; %v", err, obstacle) //nolint:errorlint // the fault is the quota's, whatever the obstacle's was
	}
	return granted, err
}

func (b *Manager) grant(group string, bytes int64, piecemeal bool, enter func(granted int64)) (int64, error) {
	b.granting <- struct{}{}
	defer func() { <-b.granting }()
	quota := b.Settings().Quota
	if quota.Unbounded() || bytes == 0 {
		enter(bytes)
		return bytes, nil
	}
	used, err := b.Usage()
	site, own := quota.Room(used, group)
	room := max(min(site, own), 0)
	if err != nil || room >= bytes {
		if err == nil {
			enter(bytes)
			return bytes, nil
		}
		return 0, err
	}
	whose, limit := "the site's", quota.Site
	if own < site {
		whose, limit = "group "+group+"'s", quota.Groups[group]
	}
	err = fmt.Errorf("%w for %s: %s of %s quota of %s is left", ErrNoRoom, units.Size(bytes), units.Size(room), whose, units.Size(limit))
	if !piecemeal || room == 0 {
		return 0, err
	}
	enter(room)
	return room, err
}

// Owe notes that a dataset is going to need so many more bytes, which are then offered to no other.
func (b *Manager) Owe(name catalog.Name, bytes int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.owedSums[name.Scope()] += bytes - b.owed[name]
	b.owed[name] = bytes
	if bytes == 0 {
		delete(b.owed, name)
	}
}

// Room returns how many more bytes of a dataset the site could take. It counts what could be evicted only if
// there is less than is wanted otherwise.
func (b *Manager) Room(name catalog.Name, wanted int64) (int64, error) {
	coming := b.reserved(name)
	b.mu.Lock()
	for group, bytes := range b.owedSums {
		coming[group] += bytes
	}
	coming[name.Scope()] -= b.owed[name]
	b.mu.Unlock()
	quota, group := b.Settings().Quota, name.Scope()
	used, usageErr := b.usage(coming)
	stock, stockErr := b.Copies.Usage(name)
	free, err := b.Copies.FreeFor(name)
	used[group], free = used[group]-stock.Partial, free+stock.Partial-coming.Total()
	site, own := quota.Room(used, group)
	if err = cmp.Or(usageErr, stockErr, err); err == nil && min(site, own) < min(wanted, free) {
		var spare []replica.DiskUsage
		spare, err = b.spare()
		for _, s := range spare {
			if s.Dataset != name && !b.Needed(s.Dataset) {
				used[s.Dataset.Scope()] -= s.Replica + s.Partial
			}
		}
		site, own = quota.Room(used, group)
	}
	return max(min(site, own, free), 0), err
}

// Used is told that a copy has been read. The database hears of it at most once a minute.
func (b *Manager) Used(name catalog.Name) {
	now := time.Now()
	b.mu.Lock()
	u := b.used[name]
	stale := now.Sub(u.noted) > time.Minute
	u.at = now
	if stale {
		u.noted = now
	}
	b.used[name] = u
	b.mu.Unlock()
	if stale {
		_ = b.Copies.NoteUse(name, now) // it only orders evictions
	}
}

type use struct{ at, noted time.Time }
