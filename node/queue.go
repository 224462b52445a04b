package node

import (
	"cmp"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// So many datasets are replicated at once to begin with, and at most unless that is set by hand.
	firstWidth, maxWidth = 4, 32
	// So many more may run: those that cannot get on, and those that go ahead of others.
	overflow = 32
	// The width is reviewed every widthEpoch, and a trial that did not pay rests for widthRest.
	widthEpoch, widthRest = 2 * time.Second, time.Minute
)

// A queue is the tasks that are ready.
type queue struct {
	// lines are by group, and in the order in which they start.
	lines map[string][]*task
	// Of tasks that are alike, only the first is in line, since it must start before the others can.
	alike map[likeness][]*task
}

type likeness struct {
	name     catalog.Name
	group    string
	priority int
}

func newQueue() queue { return queue{map[string][]*task{}, map[likeness][]*task{}} }

func (t *task) likeness() likeness { return likeness{t.name, t.group, t.priority} }

func (t *task) compare(u *task) int { return cmp.Or(u.priority-t.priority, t.queued.Compare(u.queued)) }

func (q queue) add(t *task) {
	like := t.likeness()
	q.alike[like] = append(q.alike[like], t)
	if len(q.alike[like]) == 1 {
		q.enter(t)
	}
}

func (q queue) remove(t *task) {
	like := t.likeness()
	all := q.alike[like]
	switch i := slices.Index(all, t); {
	case i > 0:
		q.alike[like] = slices.Delete(all, i, i+1)
	case i == 0:
		delete(q.alike, like)
		q.leave(t)
		if len(all) > 1 {
			q.alike[like] = all[1:]
			q.enter(all[1])
		}
	}
}

func (q queue) enter(t *task) {
	line := q.lines[t.group]
	i, _ := slices.BinarySearchFunc(line, t, func(u, t *task) int { return cmp.Or(u.compare(t), -1) })
	q.lines[t.group] = slices.Insert(line, i, t)
}

func (q queue) leave(t *task) {
	line := q.lines[t.group]
	copy(line[1:], line[:slices.Index(line, t)]) // it is nearly always the first
	q.lines[t.group] = line[1:]
	if len(line) == 1 {
		delete(q.lines, t.group)
	}
}

// starving returns a task of a group that has waited too long behind higher priorities, or nil.
func (q queue) starving(group string, free func(*task) bool) *task {
	for line := q.lines[group]; len(line) > 0; {
		oldest := line[0]
		if oldest.priority < q.lines[group][0].priority && time.Since(oldest.queued) > link.Starving && free(oldest) {
			return oldest
		}
		lower, _ := slices.BinarySearchFunc(line, oldest, func(u, t *task) int { return cmp.Or(t.priority-u.priority, -1) })
		line = line[lower:]
	}
	return nil
}

// next takes the task that should start now, or returns nil. It is called with the lock held.
func (r *reconciler) next() (best *task) {
	fixed := r.book.Settings().Concurrency
	width, moving := cmp.Or(fixed, r.width.now), 0
	atWork := map[string][]*task{}
	for _, t := range r.running {
		atWork[t.group] = append(atWork[t.group], t)
		if !t.blocked() {
			moving++
		}
	}
	if len(r.running) >= width+overflow {
		return nil
	}
	for group := range r.ready.lines {
		t := r.head(group, atWork[group])
		if t == nil {
			continue
		}
		// No group, and nothing urgent, waits for a free place: the links then share out what they carry.
		urgent := slices.ContainsFunc(atWork[group], func(other *task) bool { return other.priority < t.priority })
		if (moving < width || len(atWork[group]) == 0 && fixed == 0 || urgent && r.makeWay(t, atWork[group], fixed)) &&
			(best == nil || cmp.Or(len(atWork[group])-len(atWork[best.group]), t.queued.Compare(best.queued)) < 0) {
			best = t
		}
	}
	if best != nil {
		r.ready.remove(best)
		best.starved = time.Since(best.queued) > link.Starving
	}
	return best
}

// head returns a group's first task whose dataset is free, and interrupts passes that keep out a more
// urgent one.
func (r *reconciler) head(group string, atWork []*task) *task {
	free := func(t *task) bool { return r.running[t.name] == nil }
	if !slices.ContainsFunc(atWork, func(t *task) bool { return t.starved }) {
		if t := r.ready.starving(group, free); t != nil {
			return t
		}
	}
	for _, t := range r.ready.lines[group] {
		if free(t) {
			return t
		}
		if holder := r.running[t.name]; holder.priority < t.priority {
			holder.interrupt()
		}
	}
	return nil
}

// makeWay reports whether an urgent task may start beside the others. If their number is fixed, it
// interrupts the least urgent instead.
func (r *reconciler) makeWay(t *task, atWork []*task, fixed int) bool {
	last := slices.MaxFunc(atWork, (*task).compare)
	if fixed > 0 {
		last.interrupt()
	}
	return fixed == 0 && len(slices.DeleteFunc(slices.Clone(atWork), func(u *task) bool { return u.priority < t.priority })) < r.width.now
}

// interrupt has a running task make way. Starting again takes time, so each interruption earns it a longer run.
func (t *task) interrupt() {
	if !t.starved && (t.interruptions < 2 || time.Since(t.started) >= wake.Backoff(t.interruptions-1, 30*time.Second)) {
		t.cancel()
	}
}

// blocked reports whether a running task is getting nothing, and so takes nothing from the others.
func (t *task) blocked() bool {
	return time.Since(t.started) > widthEpoch && t.tracker.Progress().Waiting != ""
}

// A width is how many datasets are replicated at once. It doubles while that makes the site take in
// more, and halves when routes fail.
type width struct {
	now, before int
	baseline    float64 // bytes a second before the trial under way, or zero
	since, rest time.Time
	received    int64
}

// review is called while tasks wait for a place, with the bytes that the site has taken in.
func (w *width) review(now time.Time, received int64) {
	elapsed := now.Sub(w.since)
	if elapsed < widthEpoch {
		return
	}
	rate := float64(received-w.received) / elapsed.Seconds()
	w.since, w.received = now, received
	switch {
	case elapsed > 2*widthEpoch: // none waited for a while
		w.baseline = 0
	case w.baseline > 0 && rate < 1.1*w.baseline:
		w.now, w.baseline, w.rest = w.before, 0, now.Add(widthRest)
	case rate > 0 && now.After(w.rest):
		w.now, w.before, w.baseline = min(2*w.now, maxWidth), w.now, rate
	}
}

func (w *width) backOff(now time.Time) {
	w.now, w.baseline, w.rest = max(w.now/2, 2), 0, now.Add(2*widthEpoch)
}
