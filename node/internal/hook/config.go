package hook

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/units"
)

// MaxHooks is the most hooks that a site may configure.
const MaxHooks = 256

const (
	defaultTimeout = time.Minute
	maxTimeout     = 24 * time.Hour
)

// An Event is an occasion on which hooks run.
type Event string

// The events. Before and After are gates: a file waits for their hooks. The other events are queued.
const (
	// Before comes before a file of a replica is transferred.
	Before Event = "before-transfer"
	// After comes when a file has been transferred, before it counts as a copy.
	After Event = "after-transfer"
	// Publication comes when the site learns of a publication.
	Publication Event = "publication"
	// Replicated comes when another site reports that it has copied files that this site published.
	Replicated Event = "replicated"
	// Failure comes when the work on a replica starts to fail, and when a job fails for good.
	Failure Event = "failure"
	// Alarm comes when the site raises an alarm.
	Alarm Event = "alarm"
)

var events = []Event{Before, After, Publication, Replicated, Failure, Alarm}

func (e Event) isGate() bool { return e == Before || e == After }

// Config is one [[hook]] table of ferry.toml.
type Config struct {
	On Event `toml:"on"`
	// Command is a program and its arguments.
	Command []string `toml:"command"`
	// Datasets, if set, limits the hook to the datasets that match this pattern.
	Datasets catalog.Pattern `toml:"datasets"`
	// Files, if set, limits the hook to the files that match this glob.
	Files string `toml:"files"`
	// Timeout limits each run. Zero means a minute.
	Timeout units.Period `toml:"timeout"`
}

// Check returns an error if the hook is incomplete, or a value is invalid.
func (c Config) Check() error {
	switch {
	case !slices.Contains(events, c.On):
		return fmt.Errorf("on: %.40q is not one of %v", c.On, events)
	case len(c.Command) == 0 || c.Command[0] == "":
		return errors.New(`command is missing; write it as a list, as in ["/usr/local/bin/attach", "--quiet"]`)
	case c.On == Alarm && (c.Files != "" || c.Datasets != ""):
		return errors.New("an alarm hook cannot have datasets or files, because an alarm is about the whole site")
	case c.Timeout.Duration > maxTimeout:
		return errors.New("timeout is over the limit of a day")
	}

	if c.Datasets != "" {
		if _, err := catalog.ParsePattern(string(c.Datasets)); err != nil {
			return err
		}
	}
	return c.fileFilter().Check()
}

func (c Config) fileFilter() glob.Filter {
	if c.Files == "" {
		return glob.Filter{}
	}
	return glob.Filter{Include: []string{c.Files}}
}

// matches reports whether the hook is for an event on a dataset.
func (c Config) matches(event Event, name catalog.Name) bool {
	return c.On == event && (c.Datasets == "" || c.Datasets.Match(name))
}
