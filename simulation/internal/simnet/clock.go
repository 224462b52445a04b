package simnet

import (
	"container/heap"
	"sync"
	"time"
)

// An alarm calls ring at its time, with the network's lock held.
type alarm struct {
	ring  func()
	at    time.Time
	place int // in the clock's heap, from 1; zero if it is not set
}

// A clock keeps all the network's alarms behind one timer. The runtime looks through all its
// timers whenever one has been brought forward, which a network does at every write.
type clock struct {
	mu     *sync.Mutex
	alarms alarms
	timer  *time.Timer
	armed  time.Time // zero if the timer is not running
}

func (c *clock) set(a *alarm, at time.Time) {
	a.at = at
	if a.place == 0 {
		heap.Push(&c.alarms, a)
	} else {
		heap.Fix(&c.alarms, a.place-1)
	}
	c.arm()
}

func (c *clock) cancel(a *alarm) {
	if a.place > 0 {
		heap.Remove(&c.alarms, a.place-1)
	}
}

func (c *clock) arm() {
	if len(c.alarms) == 0 || !c.armed.IsZero() && !c.alarms[0].at.Before(c.armed) {
		return
	}
	if c.timer != nil {
		c.timer.Stop()
	}
	c.armed = c.alarms[0].at
	c.timer = time.AfterFunc(time.Until(c.armed), c.tick)
}

func (c *clock) tick() {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	for c.armed = now; len(c.alarms) > 0 && !c.alarms[0].at.After(now); {
		heap.Pop(&c.alarms).(*alarm).ring()
	}
	c.armed = time.Time{}
	c.arm()
}

type alarms []*alarm

func (h *alarms) Len() int           { return len(*h) }
func (h *alarms) Less(i, j int) bool { return (*h)[i].at.Before((*h)[j].at) }

func (h *alarms) Swap(i, j int) {
	(*h)[i], (*h)[j] = (*h)[j], (*h)[i]
	(*h)[i].place, (*h)[j].place = i+1, j+1
}

func (h *alarms) Push(a any) {
	*h = append(*h, a.(*alarm))
	a.(*alarm).place = len(*h)
}

func (h *alarms) Pop() any {
	last := (*h)[len(*h)-1]
	(*h)[len(*h)-1], *h, last.place = nil, (*h)[:len(*h)-1], 0
	return last
}
