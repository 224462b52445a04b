package simnet

import (
	"container/heap"
	"sync"
	"time"
)

// An alarm calls a function at a set time, with the network's lock held.
type alarm struct {
	fire     func()
	at       time.Time
	position int // in the clock's heap, counted from 1; zero if the alarm is not set
}

func (a *alarm) isSet() bool { return a.position > 0 }

// A clock keeps all the network's alarms behind one timer. A timer for each alarm would be slow: the runtime searches
// all its timers whenever a timer is brought forward, which a network does at every write.
type clock struct {
	mu     *sync.Mutex // the network's lock
	alarms alarmHeap
	timer  *time.Timer
	armed  time.Time // when the timer will fire; zero if the timer is not running
}

// set sets an alarm, or moves it if it is set already.
func (c *clock) set(a *alarm, at time.Time) {
	a.at = at
	if !a.isSet() {
		heap.Push(&c.alarms, a)
	} else {
		heap.Fix(&c.alarms, a.position-1)
	}
	c.arm()
}

func (c *clock) cancel(a *alarm) {
	if a.isSet() {
		heap.Remove(&c.alarms, a.position-1)
	}
}

// arm makes sure that the timer fires no later than the earliest alarm.
func (c *clock) arm() {
	if len(c.alarms) == 0 {
		return
	}
	if !c.armed.IsZero() && !c.alarms[0].at.Before(c.armed) {
		return
	}

	if c.timer != nil {
		c.timer.Stop()
	}
	c.armed = c.alarms[0].at
	c.timer = time.AfterFunc(time.Until(c.armed), c.tick)
}

// tick fires the alarms that are due.
func (c *clock) tick() {
	c.mu.Lock()
	defer c.mu.Unlock()

	now := time.Now()
	c.armed = now // An alarm that sets another alarm must not restart the timer.
	for len(c.alarms) > 0 && !c.alarms[0].at.After(now) {
		heap.Pop(&c.alarms).(*alarm).fire()
	}
	c.armed = time.Time{}
	c.arm()
}

// An alarmHeap is a [heap.Interface] that has the earliest alarm first.
type alarmHeap []*alarm

func (h *alarmHeap) Len() int           { return len(*h) }
func (h *alarmHeap) Less(i, j int) bool { return (*h)[i].at.Before((*h)[j].at) }

func (h *alarmHeap) Swap(i, j int) {
	(*h)[i], (*h)[j] = (*h)[j], (*h)[i]
	(*h)[i].position = i + 1
	(*h)[j].position = j + 1
}

func (h *alarmHeap) Push(a any) {
	*h = append(*h, a.(*alarm))
	a.(*alarm).position = len(*h)
}

func (h *alarmHeap) Pop() any {
	last := (*h)[len(*h)-1]
	last.position = 0
	(*h)[len(*h)-1] = nil
	*h = (*h)[:len(*h)-1]
	return last
}
