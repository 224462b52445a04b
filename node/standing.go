package node

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/transfer"
)

// A dataset has one standing task for each priority at which a subscription or a rule wants it. One that is only
// held has a task of priority zero, which keeps up with what is replaced or withdrawn.
//
// All here is called with the reconciler's lock held.

// A wish is what one subscription or pledge wants of a dataset.
type wish struct {
	selection query.Selection
	priority  int
	// spelled tells it from every other.
	spelled          string
	forRule, forTape bool
}

func selectionOf(s Subscription) (query.Selection, error) {
	return query.Select(glob.Filter{Include: s.Include, Exclude: s.Exclude}, s.Where)
}

func (r *reconciler) wishes(name catalog.Name) (all []wish) {
	for _, s := range subscriptionsTo(r.subscriptions, name) {
		if selection, err := selectionOf(s); err == nil { // it was checked when it was made
			all = append(all, wish{selection: selection, priority: s.Priority, spelled: fmt.Sprintf("%q %q %q\n", s.Include, s.Exclude, s.Where)})
		}
	}
	for _, p := range r.site.placement.Assignments(name) {
		w := wish{priority: p.Priority, spelled: fmt.Sprintln(p.Tape, p.Shards), forRule: true, forTape: p.Tape}
		if p.Tape || p.Shards.Len() < decide.ShardCount {
			w.selection.Also = func(e *manifest.Entry) bool {
				return p.Shards.Covers(decide.ShardOf(e.Path)) && (!p.Tape || !r.site.archive.Holds(name, e))
			}
		}
		all = append(all, w)
	}
	if len(all) > 0 && !r.mayFetch(name) {
		return nil
	}
	return all
}

func (r *reconciler) mayFetch(name catalog.Name) bool {
	return !r.site.quota.Settings().Retiring && r.site.mayRead(r.site.host.ID(), name) == nil
}

// standing returns the request of a standing task.
func (r *reconciler) standing(name catalog.Name, priority int) (request transfer.Request) {
	var spelled []byte
	wishes := slices.DeleteFunc(r.wishes(name), func(w wish) bool { return w.priority != priority })
	for _, w := range wishes {
		request.Want, spelled = append(request.Want, w.selection), append(spelled, w.spelled...)
	}
	if slices.ContainsFunc(request.Want, func(s query.Selection) bool { return s.Where != nil }) { // which files inherit
		spelled = append(spelled, r.catalog.Attrs(name)...)
	}
	request.Requester.Job = subscribed
	if len(wishes) > 0 && wishes[0].forRule {
		request.Requester.Job = pledged
	}
	request.Piecemeal = len(wishes) > 0 && !slices.ContainsFunc(wishes, func(w wish) bool { return !w.forTape })
	request.Sync = &transfer.Sync{Label: strconv.Itoa(priority), Want: chunk.Sum(spelled)}
	return request
}

func (r *reconciler) priorities(name catalog.Name) (all []int) {
	for _, w := range r.wishes(name) {
		all = append(all, w.priority)
	}
	if len(all) == 0 && !r.transient && r.copies.HasHeld(name) && r.mayFetch(name) {
		return []int{0}
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// markStanding gives a dataset the standing tasks that it should have.
func (r *reconciler) markStanding(name catalog.Name, audit bool) {
	priorities := r.priorities(name)
	for _, t := range slices.Clone(r.tasks[name]) {
		switch i := slices.Index(priorities, t.priority); {
		case t.job != "" || t.dropped:
		case i < 0:
			r.drop(t)
		default:
			r.mark(t, audit)
			priorities = slices.Delete(priorities, i, i+1)
		}
	}
	for _, priority := range priorities {
		if audit || !r.site.transfer.UpToDate(name, *r.standing(name, priority).Sync) {
			r.add(&task{name: name, group: r.site.groupFor(name), priority: priority, accepted: time.Now(), audit: audit})
		}
	}
}
