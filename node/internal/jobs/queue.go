package jobs

import (
	"cmp"
	"slices"
	"sort"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/link"
)

// A queue holds the tasks that are ready to run. Each group has its own line, so that no group waits behind another.
type queue struct {
	// lines has each group's tasks in the order in which they start: by priority, and then by time.
	lines map[string][]*task
	// alike has the tasks that share a dataset, a group and a priority, in the order in which they came. Only the first
	// of them is in its group's line, since they must run one after another. That keeps the lines short when thousands
	// of jobs are for one dataset.
	alike map[queueKey][]*task
}

type queueKey struct {
	name     catalog.Name
	group    string
	priority int
}

func newQueue() queue { return queue{lines: map[string][]*task{}, alike: map[queueKey][]*task{}} }

func (t *task) queueKey() queueKey { return queueKey{t.name, t.group, t.priority} }

// compareTasks orders tasks as they start: the highest priority first, and then the one that was queued first.
func compareTasks(a, b *task) int { return cmp.Or(b.priority-a.priority, a.queued.Compare(b.queued)) }

func (q queue) isEmpty() bool { return len(q.lines) == 0 }

func (q queue) add(t *task) {
	key := t.queueKey()
	q.alike[key] = append(q.alike[key], t)
	if len(q.alike[key]) == 1 {
		q.enterLine(t)
	}
}

// remove takes a task out of the queue, if it is there.
func (q queue) remove(t *task) {
	key := t.queueKey()
	alike := q.alike[key]
	switch i := slices.Index(alike, t); {
	case i > 0:
		q.alike[key] = slices.Delete(alike, i, i+1)
	case i == 0:
		delete(q.alike, key)
		q.leaveLine(t)
		if len(alike) > 1 {
			q.alike[key] = alike[1:]
			q.enterLine(alike[1])
		}
	}
}

// enterLine puts a task in its group's line, behind any task that compares equal to it.
func (q queue) enterLine(t *task) {
	line := q.lines[t.group]
	i := sort.Search(len(line), func(i int) bool { return compareTasks(line[i], t) > 0 })
	q.lines[t.group] = slices.Insert(line, i, t)
}

func (q queue) leaveLine(t *task) {
	// The task is nearly always at the front, so it is cheapest to move the tasks ahead of it back by one place.
	line := q.lines[t.group]
	copy(line[1:], line[:slices.Index(line, t)])
	line = line[1:]

	if len(line) == 0 {
		delete(q.lines, t.group)
	} else {
		q.lines[t.group] = line
	}
}

// starving returns a task of a group that can start, and that has waited too long behind tasks of higher priority. It
// returns nil if there is none.
func (q queue) starving(group string, canStart func(*task) bool) *task {
	line := q.lines[group]
	for {
		// Skip to the oldest task of the next lower priority.
		lower := sort.Search(len(line), func(i int) bool { return line[i].priority < line[0].priority })
		line = line[lower:]
		if len(line) == 0 {
			return nil
		}
		if oldest := line[0]; time.Since(oldest.queued) > link.StarvationTimeout && canStart(oldest) {
			return oldest
		}
	}
}
