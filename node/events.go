package node

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node/internal/health"
)

// beatEvery is the longest that a stream of events stays silent.
const beatEvery = 30 * time.Second

// An EventKind says what has happened.
type EventKind string

// The kinds of event. More may be added.
const (
	// EventBeat is the first event of a stream. After that, it only shows that the stream is alive.
	EventBeat        EventKind = "beat"
	EventPublication EventKind = "publication"
	// EventFiles means that this site has gained files of a dataset.
	EventFiles EventKind = "files"
	// EventJob means that a job has ended. The event's Message is the job's last state.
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

// Events yields the present alarms, and then each event as it happens, until ctx ends. The node keeps no history of
// events, and the sequence fails if its reader falls too far behind. Use hooks for events that must not be missed.
func (n *Node) Events(ctx context.Context) iter.Seq2[Event, error] {
	return produce(ctx, n.life, func(ctx context.Context, emit func(Event) error) error {
		happened, unsubscribe := n.bus.Subscribe()
		defer unsubscribe()
		ticker := time.NewTicker(health.CheckEvery)
		defer ticker.Stop()

		feed := eventFeed{emit: emit}
		err := feed.send(Event{Kind: EventBeat})
		for err == nil {
			select {
			case <-ctx.Done():
				return context.Cause(ctx)
			case e, open := <-happened:
				if !open {
					return errors.New("the node is stopping, or events came faster than they were read")
				}
				err = feed.send(e)
			case <-ticker.C:
				err = feed.sendAlarmsOrBeat(n.alarms.Alarms())
			}
		}
		return err
	})
}

// An eventFeed is the state of one call of Events.
type eventFeed struct {
	emit     func(Event) error
	lastSent time.Time
	// knownAlarms has the keys of the present alarms that the reader has been sent.
	knownAlarms map[string]bool
}

func (f *eventFeed) send(e Event) error {
	f.lastSent = time.Now()
	e.Time = f.lastSent.UTC()
	return f.emit(e)
}

// sendAlarmsOrBeat sends the alarms that are new to the reader, and a beat if the stream has been silent for too long.
func (f *eventFeed) sendAlarmsOrBeat(present []health.Alarm) error {
	before := f.knownAlarms
	f.knownAlarms = map[string]bool{}
	for _, alarm := range present {
		f.knownAlarms[alarm.Key()] = true
		if before[alarm.Key()] {
			continue
		}
		if err := f.send(Event{Kind: EventAlarm, Message: alarm.Message}); err != nil {
			return err
		}
	}

	if time.Since(f.lastSent) < beatEvery {
		return nil
	}
	return f.send(Event{Kind: EventBeat})
}
