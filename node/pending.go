package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/transfer"
)

// describe and state are called with the lock held.
func (r *reconciler) describe(t *task) Progress {
	p := describeProgress(t.name, t.tracker.Progress())
	switch holder := r.running[t.name]; {
	case t.cancel != nil && (t.trouble == nil || len(p.Sources) > 0 || p.Waiting != ""):
	case t.trouble != nil && (t.cancel != nil || r.resting[t]):
		p.Waiting = t.trouble.Error()
	case holder != nil && holder.job != "":
		p.Waiting = "queued behind job " + holder.job + ", which is for the same dataset" + soonest(holder)
	case holder != nil:
		p.Waiting = "queued behind a subscription or a rule for the same dataset" + soonest(holder)
	default:
		p.Waiting = fmt.Sprintf("queued behind %s under way", units.Count(int64(len(r.running)), "transfer")) + soonest(slices.Collect(maps.Values(r.running))...)
	}
	return p
}

func soonest(tasks ...*task) string {
	var left time.Duration
	for _, t := range tasks {
		if own := t.tracker.Progress().Left; own > 0 {
			left = min(cmp.Or(left, own), own)
		}
	}
	if left == 0 {
		return ""
	}
	return "; a place should be free in " + roughly(left)
}

func roughly(d time.Duration) string {
	return "about " + max(d.Round(time.Second), time.Second).String()
}

func (r *reconciler) state(t *task) JobState {
	switch {
	case t.cancel != nil && t.tracker.Progress().Queued:
		return JobQueued
	case t.cancel != nil:
		return JobActive
	case !r.resting[t] || t.inLine:
		return JobQueued
	case t.stuck:
		return JobStuck
	default:
		return JobWaiting
	}
}

// progress describes up to limit of the tasks that match, the running ones first, and returns how
// many match and the trouble of those that are stuck.
func (r *reconciler) progress(match func(*task) bool, limit int) (described []Progress, open int, stuck []error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var tasks []*task
	for _, each := range r.tasks {
		tasks = append(tasks, each...)
	}
	tasks = slices.DeleteFunc(tasks, func(t *task) bool { return !match(t) })
	idle := func(t *task) int {
		if t.cancel == nil {
			return 1
		}
		return 0
	}
	slices.SortFunc(tasks, func(a, b *task) int { return cmp.Or(idle(a)-idle(b), cmp.Compare(a.name, b.name)) })
	for _, t := range tasks {
		if len(described) < limit {
			described = append(described, r.describe(t))
		}
		if t.stuck && r.resting[t] {
			stuck = append(stuck, errors.New(string(t.name)+": "+t.trouble.Error()))
		}
	}
	return described, len(tasks), stuck
}

// follow lets a plain copy be asked about until stop is called.
func (r *reconciler) follow(name catalog.Name, tracker *transfer.Tracker) (stop func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.gets[tracker] = name
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.gets, tracker)
	}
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
