package jobs

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/transfer"
)

// A sync task has no job, so the transfer log shows one of these words in place of a job's ID.
const (
	forSubscription = "subscription"
	forRule         = "rule"
)

// A want is the files of a dataset that one subscription or one assignment asks for.
type want struct {
	selection query.Selection
	priority  int
	// key differs between wants that choose different files. Its hash is stored, so its form must not change.
	key     string
	forRule bool
	forTape bool
}

// wants returns what this site's subscriptions and assignments ask for of a dataset. It is called with the lock held,
// like the other unexported methods in this file.
func (s *Scheduler) wants(name catalog.Name) (all []want) {
	for _, subscription := range matching(s.subscriptions, name) {
		selection, err := subscription.selection()
		if err != nil { // This does not happen, since Subscribe has checked the selection.
			continue
		}
		key := fmt.Sprintf("%q %q %q\n", subscription.Include, subscription.Exclude, subscription.Where)
		all = append(all, want{selection: selection, priority: subscription.Priority, key: key})
	}

	for _, a := range s.Site.Assignments(name) {
		w := want{priority: a.Priority, key: fmt.Sprintln(a.Tape, a.Shards), forRule: true, forTape: a.Tape}
		if a.Tape || a.Shards.Len() < decide.ShardCount {
			w.selection.Also = func(entry *manifest.Entry) bool {
				if !a.Shards.Covers(decide.ShardOf(entry.Path)) {
					return false
				}
				return !a.Tape || !s.Site.IsOnTape(name, entry)
			}
		}
		all = append(all, w)
	}

	if len(all) > 0 && !s.Site.MayFetch(name) {
		return nil
	}
	return all
}

// syncRequest returns the request for a pass of a dataset's sync task at one priority.
func (s *Scheduler) syncRequest(name catalog.Name, priority int) (request transfer.Request) {
	wants := slices.DeleteFunc(s.wants(name), func(w want) bool { return w.priority != priority })

	var key []byte
	hasFilter, onlyForTape := false, len(wants) > 0
	for _, w := range wants {
		request.Want = append(request.Want, w.selection)
		key = append(key, w.key...)
		hasFilter = hasFilter || w.selection.Where != nil
		onlyForTape = onlyForTape && w.forTape
	}
	if hasFilter { // Files inherit the dataset's attributes, so a change of those can change what a filter chooses.
		key = append(key, s.Catalog.Attrs(name)...)
	}

	request.Requester.Job = forSubscription
	if len(wants) > 0 && wants[0].forRule {
		request.Requester.Job = forRule
	}
	request.Piecemeal = onlyForTape
	request.Sync = &transfer.Sync{Label: strconv.Itoa(priority), Want: chunk.Sum(key)}
	return request
}

// syncPriorities returns the priorities at which a dataset needs a sync task. A dataset that is held and that nothing
// asks for gets a task of priority zero, which keeps up with the files that are replaced or withdrawn.
func (s *Scheduler) syncPriorities(name catalog.Name) (priorities []int) {
	for _, w := range s.wants(name) {
		priorities = append(priorities, w.priority)
	}
	if len(priorities) == 0 && !s.Transient && s.Copies.HasHeld(name) && s.Site.MayFetch(name) {
		return []int{0}
	}
	slices.Sort(priorities)
	return slices.Compact(priorities)
}

// updateSyncTasks drops the sync tasks that a dataset no longer needs, runs the others again, and adds the missing
// ones.
func (s *Scheduler) updateSyncTasks(name catalog.Name, audit bool) {
	missing := s.syncPriorities(name)
	for _, t := range slices.Clone(s.tasks[name]) {
		if !t.isSync() || t.dropped {
			continue
		}
		if i := slices.Index(missing, t.priority); i >= 0 {
			s.runAgain(t, audit)
			missing = slices.Delete(missing, i, i+1)
		} else {
			s.drop(t)
		}
	}

	for _, priority := range missing {
		if !audit && s.Fetcher.UpToDate(name, *s.syncRequest(name, priority).Sync) {
			continue
		}
		group := s.Site.DefaultGroup(name)
		s.add(&task{name: name, group: group, priority: priority, accepted: time.Now(), audit: audit})
	}
}

// Wanted returns which of a dataset's files the site wants on disk, and whether that is all of them.
func (s *Scheduler) Wanted(name catalog.Name) (files query.Selections, all bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.wants(name) {
		files = append(files, w.selection)
	}
	return files, files.PassesAll() || len(s.activeJobs(name)) > 0
}

// NeedsOnDisk reports whether the site wants to keep any of a dataset on disk. Files that only pass through the disk on
// their way to tape do not count.
func (s *Scheduler) NeedsOnDisk(name catalog.Name) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.activeJobs(name)) > 0 || slices.ContainsFunc(s.wants(name), func(w want) bool { return !w.forTape })
}

// CheckUnwanted fails if a subscription or a job would fetch a dataset again after it was dropped.
func (s *Scheduler) CheckUnwanted(name catalog.Name) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if subscriptions := matching(s.subscriptions, name); len(subscriptions) > 0 && s.Site.MayFetch(name) {
		return fmt.Errorf("this site subscribes to %s; first run `ferry unsubscribe '%[1]s'`", subscriptions[0].Pattern)
	}
	if ids := s.activeJobs(name); len(ids) > 0 {
		return fmt.Errorf("job %s is fetching it; first run `ferry job cancel %[1]s`", ids[0])
	}
	return nil
}
