package node

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/policy"
	"github.com/ferrymesh/ferry/transfer"
)

// A dataset has one standing task for each priority at which it is subscribed to. One that is only held
// has a task of priority zero, which keeps up with what is replaced or withdrawn.
//
// All here is called with the reconciler's lock held.

func selectionOf(s policy.Subscription) (query.Selection, error) {
	return query.Select(glob.Filter{Include: s.Include, Exclude: s.Exclude}, s.Where)
}

// standing returns what a standing task wants, and what tells that from other wishes.
func (r *reconciler) standing(name catalog.Name, priority int) (want query.Selections, _ transfer.Standing) {
	var wish []byte
	for _, s := range policy.Matching(r.subscriptions, name) {
		if selection, err := selectionOf(s); s.Priority == priority && err == nil { // it was checked when it was made
			want, wish = append(want, selection), fmt.Appendf(wish, "%q %q %q\n", s.Include, s.Exclude, s.Where)
		}
	}
	if slices.ContainsFunc(want, func(s query.Selection) bool { return s.Where != nil }) { // which files inherit
		wish = append(wish, r.catalog.Attrs(name)...)
	}
	return want, transfer.Standing{Label: strconv.Itoa(priority), Wish: chunk.Sum(wish)}
}

func (r *reconciler) priorities(name catalog.Name) (all []int) {
	for _, s := range policy.Matching(r.subscriptions, name) {
		all = append(all, s.Priority)
	}
	if len(all) == 0 && !r.transient && r.catalog.HasHeld(name) {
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
		if _, standing := r.standing(name, priority); audit || !r.engine.Met(name, standing) {
			r.add(&task{name: name, group: r.groupFor(name), priority: priority, accepted: time.Now(), audit: audit})
		}
	}
}
