package node

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/query"
)

// What the rest of the node asks of the reconciler about a dataset's wishes, and tells it.

// unwanted fails if a subscription or a job would bring a dataset back.
func (r *reconciler) unwanted(name catalog.Name) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if matching := subscriptionsTo(r.subscriptions, name); len(matching) > 0 && r.mayFetch(name) {
		return fmt.Errorf("this site subscribes to %s; first run `ferry unsubscribe`", matching[0].Pattern)
	}
	if jobs := r.jobs(name); len(jobs) > 0 {
		return fmt.Errorf("job %s is fetching it; first run `ferry job cancel`", jobs[0])
	}
	return nil
}

// jobs is called with the lock held.
func (r *reconciler) jobs(name catalog.Name) (ids []string) {
	for _, t := range r.tasks[name] {
		if t.job != "" && !t.dropped {
			ids = append(ids, t.job)
		}
	}
	return ids
}

// wants returns which of a dataset's files the site needs on disk, and whether that is all.
func (r *reconciler) wants(name catalog.Name) (want query.Selections, all bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, w := range r.wishes(name) {
		want = append(want, w.selection)
	}
	return want, want.PassesAll() || len(r.jobs(name)) > 0
}

// needs reports whether the site will go on needing any of a dataset on disk.
func (r *reconciler) needs(name catalog.Name) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.jobs(name)) > 0 || slices.ContainsFunc(r.wishes(name), func(w wish) bool { return !w.forTape })
}

// repledged is told that other rules fall on the site for a dataset. It stops fetching for those that no longer do.
func (r *reconciler) repledged(name catalog.Name) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, t := range slices.Clone(r.tasks[name]) {
		if t.job == "" && len(subscriptionsTo(r.subscriptions, name)) == 0 {
			r.drop(t)
		}
	}
	if !r.transient {
		r.markStanding(name, false)
	}
}

// audit has what stands for a dataset look on the disk for its files, unless that is under way or has just failed.
func (r *reconciler) audit(name catalog.Name) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.transient && !r.hasStanding(name) {
		r.markStanding(name, true)
	}
}

// roomMayBeFree has the tasks that a quota kept out try again.
func (r *reconciler) roomMayBeFree() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for t := range r.resting {
		if t.noRoom && !t.paced {
			r.enqueue(t)
		}
	}
}

// trouble returns what keeps a dataset's standing wishes from being met, and for how long that has been this
// site's own fault.
func (r *reconciler) trouble(name catalog.Name) (failing time.Duration, _ error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, t := range r.tasks[name] {
		switch {
		case t.job != "" || t.trouble == nil || t.inLine || t.cancel != nil && t.tracker.Progress().Fetched > 0:
		case !t.failingSince.IsZero():
			return max(time.Since(t.failingSince), time.Millisecond), t.trouble
		case t.failures > 1:
			return 0, t.trouble
		}
	}
	return 0, nil
}

// awaitIdle returns once no pass is at work on a dataset.
func (r *reconciler) awaitIdle(ctx context.Context, name catalog.Name) error {
	return r.await(ctx, func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return r.running[name] == nil
	})
}

// cancelAll ends all work on a dataset that nothing may want any more.
func (r *reconciler) cancelAll(ctx context.Context, name catalog.Name) error {
	r.mu.Lock()
	jobs := r.jobs(name)
	for _, t := range slices.Clone(r.tasks[name]) {
		if t.job == "" {
			r.drop(t)
		}
	}
	r.mu.Unlock()
	for _, id := range jobs {
		if _, err := r.decide(ctx, id, cancel); err != nil {
			return err
		}
	}
	return r.awaitIdle(ctx, name)
}
