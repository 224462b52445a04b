package node

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
)

// describe is called with the lock held.
func (t *task) describe() Progress {
	p := describeProgress(t.name, t.tracker.Progress())
	switch {
	case t.trouble != nil && len(p.Sources) == 0:
		p.Waiting = t.trouble.Error()
	case t.cancel == nil:
		p.Waiting = "queued behind other datasets"
	}
	return p
}

// progress describes up to limit of the tasks that match, the running ones first, and returns how
// many match and the trouble of those that are stuck.
func (r *reconciler) progress(pattern catalog.Pattern, limit int) (described []Progress, open int, stuck []error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	tasks := slices.DeleteFunc(slices.Collect(maps.Values(r.tasks)), func(t *task) bool { return !pattern.Match(t.name) })
	idle := func(t *task) int {
		if t.cancel == nil {
			return 1
		}
		return 0
	}
	slices.SortFunc(tasks, func(a, b *task) int { return cmp.Or(idle(a)-idle(b), cmp.Compare(a.name, b.name)) })
	for _, t := range tasks {
		if len(described) < limit {
			described = append(described, t.describe())
		}
		if t.stuck {
			stuck = append(stuck, errors.New(string(t.name)+": "+t.trouble.Error()))
		}
	}
	return described, len(tasks), stuck
}

// await calls look until it is content: at once, whenever a pass ends, and at intervals.
func (r *reconciler) await(ctx context.Context, look func() (content bool)) error {
	ticker := time.NewTicker(reportEvery)
	defer ticker.Stop()
	for {
		r.mu.Lock()
		passed := r.passed
		r.mu.Unlock()
		if look() {
			return nil
		}
		select {
		case <-passed:
		case <-ticker.C:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
