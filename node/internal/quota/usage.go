package quota

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/units"
)

// Usage returns the bytes that each group has on disk, or has been granted.
func (m *Manager) Usage() (decide.Usage, error) { return m.addStored(m.unusedGrants("")) }

// unusedGrants returns, by group, the borrowed bytes and the reserved bytes that have not been written yet. It leaves
// out the reservations of the dataset except.
func (m *Manager) unusedGrants(except catalog.Name) decide.Usage {
	m.mu.Lock()
	reservations := slices.Collect(maps.Keys(m.reservations))
	granted := maps.Clone(m.borrowed)
	m.mu.Unlock()

	for _, r := range reservations {
		if r.dataset == except {
			continue
		}
		usage, _ := m.Copies.Usage(r.dataset) // If the usage cannot be read, the whole ceiling counts.
		granted[r.dataset.Scope()] += max(r.ceiling-usage.Total(), 0)
	}
	return granted
}

// addStored returns the sum of some granted bytes and the bytes on disk, by group.
//
// The grants must be read before the disk usage. In the other order, a file that arrived between the two reads would
// count in neither.
func (m *Manager) addStored(granted decide.Usage) (decide.Usage, error) {
	stored, err := m.Copies.UsageByScope()
	used := maps.Clone(granted)
	for group, bytes := range stored {
		used[group] += bytes
	}
	return used, err
}

// Expect records that a dataset will soon need more bytes, because a rule has been assigned to this site.
// [Manager.Room] does not offer these bytes to other datasets. The figure stands until the next call of Expect or
// [Manager.Reserve] for the dataset.
func (m *Manager) Expect(name catalog.Name, bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()

	m.expectedByGroup[name.Scope()] += bytes - m.expected[name]
	if bytes == 0 {
		delete(m.expected, name)
	} else {
		m.expected[name] = bytes
	}
}

// promisedToOthers returns, by group, the bytes that are granted or expected for anything but one dataset.
func (m *Manager) promisedToOthers(name catalog.Name) decide.Usage {
	promised := m.unusedGrants(name)

	m.mu.Lock()
	defer m.mu.Unlock()
	for group, bytes := range m.expectedByGroup {
		promised[group] += bytes
	}
	promised[name.Scope()] -= m.expected[name]
	return promised
}

// Room returns how many more bytes of a dataset the site could take, within both its quotas and its free disk space.
//
// If the quotas leave less than wanted, the result includes the room that evicting unneeded copies would free. That
// takes a scan of all datasets, so Room skips it otherwise.
func (m *Manager) Room(name catalog.Name, wanted int64) (int64, error) {
	quota := m.Settings().Quota
	group := name.Scope()

	// Each read returns a usable value even if it fails, and Room returns its best estimate along with the error.
	promised := m.promisedToOthers(name)
	used, usedErr := m.addStored(promised)
	own, ownErr := m.Copies.Usage(name)
	free, freeErr := m.Copies.FreeFor(name)
	err := errors.Join(usedErr, ownErr, freeErr)

	// A transfer of the dataset would reuse the room of its unfinished files.
	used[group] -= own.Partial
	free += own.Partial - promised.Total()

	siteRoom, groupRoom := quota.Room(used, group)
	if err == nil && min(siteRoom, groupRoom) < min(wanted, free) {
		err = m.subtractEvictable(used, name)
		siteRoom, groupRoom = quota.Room(used, group)
	}
	return max(min(siteRoom, groupRoom, free), 0), err
}

// subtractEvictable takes the copies that this site does not need out of used. It leaves the dataset except in.
func (m *Manager) subtractEvictable(used decide.Usage, except catalog.Name) error {
	candidates, err := m.evictionCandidates()
	for _, c := range candidates {
		if c.Dataset != except && !m.Needed(c.Dataset) {
			used[c.Dataset.Scope()] -= evictableBytes(c)
		}
	}
	return err
}

// Excess returns an error if the site, or a group, has more bytes on disk than its quota allows.
func (m *Manager) Excess() error {
	quota := m.Settings().Quota
	if quota.Unbounded() {
		return nil
	}
	used, err := m.Copies.UsageByScope()
	if err != nil {
		return err
	}

	for _, group := range slices.Sorted(maps.Keys(quota.Groups)) {
		if _, groupRoom := quota.Room(used, group); groupRoom < 0 {
			return excessError(group, quota.Groups[group])
		}
	}
	if siteRoom, _ := quota.Room(used, ""); siteRoom < 0 {
		return excessError("the site", quota.Site)
	}
	return nil
}

func excessError(owner string, limit int64) error {
	return fmt.Errorf("%s has more than its quota of %s, and every file that remains is needed or is the last copy",
		owner, units.Size(limit))
}
