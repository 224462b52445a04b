package node

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
)

// beatEvery is the longest that a stream of events is silent.
const beatEvery = 30 * time.Second

// An EventKind says what has happened.
type EventKind string

// The kinds. More may be added.
const (
	// EventBeat starts a stream, and then only shows that it is alive.
	EventBeat        EventKind = "beat"
	EventPublication EventKind = "publication"
	// EventFiles is that this site has more of a dataset.
	EventFiles EventKind = "files"
	// EventJob is that one has ended, as the Message says.
	EventJob   EventKind = "job"
	EventAlarm EventKind = "alarm"
)

// An Event is something that has happened at this site.
type Event struct {
	Kind    EventKind       `json:"kind"`
	Time    time.Time       `json:"time"`
	Dataset catalog.Name    `json:"dataset,omitempty"`
	Version catalog.Version `json:"version,omitempty"`
	By      string          `json:"by,omitempty"`
	Job     JobID           `json:"job,omitempty"`
	Message string          `json:"message,omitempty"`
}

// Events yields the alarms that stand, and then what happens, until ctx ends. It keeps no history, and fails rather
// than leave anything out; hooks are for what must not be missed.
func (n *Node) Events(ctx context.Context) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()
		news, stop := n.bus.Subscribe()
		defer stop()
		looks := time.NewTicker(alarmEvery)
		defer looks.Stop()
		var told []Alarm
		var said time.Time
		tell := func(e Event) bool { e.Time, said = time.Now().UTC(), time.Now(); return yield(e, nil) }
		for more := tell(Event{Kind: EventBeat}); more; {
			select {
			case <-ctx.Done():
				yield(Event{}, context.Cause(ctx))
				return
			case e, open := <-news:
				if !open {
					yield(Event{}, errors.New("the node is stopping, or events came faster than they were read"))
					return
				}
				more = tell(e)
			case <-looks.C:
				standing := n.alarms()
				for _, a := range standing {
					more = more && (slices.ContainsFunc(told, func(old Alarm) bool { return old.key() == a.key() }) || tell(Event{Kind: EventAlarm, Message: a.Message}))
				}
				told, more = standing, more && (time.Since(said) < beatEvery || tell(Event{Kind: EventBeat}))
			}
		}
	}
}
