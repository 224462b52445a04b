// Package hook runs a site's own programs when things happen. Each gets one JSON object on its standard input,
// and nothing on its command line but what ferry.toml has.
package hook

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
)

// MaxHooks is the most that a site has.
const MaxHooks = 256

// atOnce is how many files' hooks run together after a transfer.
const atOnce = 4

// An Event is a kind of thing that happens.
type Event string

// The events. The first two hold up their file, and the others are queued.
const (
	Before      Event = "before-transfer"
	After       Event = "after-transfer"
	Publication Event = "publication"
	Replicated  Event = "replicated"
	Failure     Event = "failure"
	Alarm       Event = "alarm"
)

var events = []Event{Before, After, Publication, Replicated, Failure, Alarm}

// Config is one [[hook]] table of ferry.toml.
type Config struct {
	On      Event    `toml:"on"`
	Command []string `toml:"command"`
	// Datasets is a pattern, and Files a glob. Either may be empty.
	Datasets catalog.Pattern `toml:"datasets"`
	Files    string          `toml:"files"`
	Timeout  units.Period    `toml:"timeout"`
}

// Check checks the values.
func (c Config) Check() error {
	_, err := catalog.ParsePattern(string(cmp.Or(c.Datasets, "*")))
	switch {
	case !slices.Contains(events, c.On):
		return fmt.Errorf("on: %.40q is not one of %v", c.On, events)
	case len(c.Command) == 0 || c.Command[0] == "":
		return errors.New(`command is missing; write it as a list, as in ["/usr/local/bin/attach", "--quiet"]`)
	case c.On == Alarm && (c.Files != "" || c.Datasets != ""):
		return errors.New("an alarm is about no dataset or file")
	case c.Timeout.Duration > 24*time.Hour:
		return errors.New("timeout is over the limit of a day")
	default:
		return cmp.Or(err, c.filter().Check())
	}
}

func (c Config) filter() (f glob.Filter) {
	if c.Files != "" {
		f.Include = []string{c.Files}
	}
	return f
}

func (c Config) concerns(event Event, name catalog.Name) bool {
	return c.On == event && (c.Datasets == "" || c.Datasets.Match(name))
}

// input is what a hook reads.
type input struct {
	Event Event  `json:"event"`
	Site  string `json:"site"`
	Facts
	Files []file `json:"files"`
}

// Facts are the parts of a hook's input that depend on the event.
type Facts struct {
	Time    time.Time       `json:"time" cbor:"-"`
	Dataset catalog.Name    `json:"dataset,omitempty" cbor:"1,keyasint,omitempty"`
	Version catalog.Version `json:"version,omitempty" cbor:"2,keyasint,omitempty"`
	// By is the author of a publication, or the site that has a copy. Complete is set if that has all the files.
	By       string `json:"by,omitempty" cbor:"3,keyasint,omitempty"`
	Complete *bool  `json:"complete,omitempty" cbor:"4,keyasint,omitempty"`
	Job      string `json:"job,omitempty" cbor:"5,keyasint,omitempty"`
	// Kind is whose fault a failure is, or what an alarm is about.
	Kind   string `json:"kind,omitempty" cbor:"6,keyasint,omitempty"`
	Reason string `json:"reason,omitempty" cbor:"7,keyasint,omitempty"`
}

type file struct {
	Path     text.Path         `json:"path"`
	Location text.Path         `json:"location,omitempty"`
	Size     int64             `json:"size"`
	BLAKE3   string            `json:"blake3"`
	Adler32  string            `json:"adler32"`
	Attrs    map[string]string `json:"attrs"`
}

func describe(e *manifest.Entry, location string) file {
	return file{text.Path(e.Path), text.Path(location), e.Size, e.Hash.String(), fmt.Sprintf("%08x", e.Adler32), e.Attrs.Map()}
}

// Options configure a Runner.
type Options struct {
	Site     string
	DB       *kv.DB
	Catalog  *catalogdb.Catalog
	Root     posix.Root
	Commands machine.Commands
	// Published returns what a publication lists, and Location where this site has a file.
	Published func(context.Context, catalog.Name, chunk.Hash) ([]catalogdb.Part, error)
	Location  func(catalog.Name, manifest.Item) (path string, there bool)
	Log       *slog.Logger
}

// A Runner is safe for concurrent use.
type Runner struct {
	Options
	plan atomic.Pointer[hookSet]

	mu   sync.Mutex
	last int64 // the number of the latest notice
}

// A hookSet is one configuration's hooks.
type hookSet struct {
	hooks    []Config
	queues   []*queue
	replaced chan struct{}
}

// New returns a runner whose queues wait until it is run.
func New(o Options, hooks []Config) *Runner {
	r := &Runner{Options: o}
	r.Configure(hooks)
	return r
}

// Configure replaces the hooks. One that is running is let finish.
func (r *Runner) Configure(hooks []Config) {
	p := &hookSet{hooks: hooks, replaced: make(chan struct{})}
	for _, c := range hooks {
		q := newQueue(r, c)
		if c.On != Before && c.On != After && !slices.ContainsFunc(p.queues, func(twin *queue) bool { return twin.key == q.key }) {
			p.queues = append(p.queues, q)
		}
	}
	if old := r.plan.Swap(p); old != nil {
		close(old.replaced)
	}
}

// Has reports whether there is any hook on an event.
func (r *Runner) Has(event Event) bool {
	return slices.ContainsFunc(r.plan.Load().hooks, func(c Config) bool { return c.On == event })
}

// Gated returns globs for the files of a dataset that count only once a hook has passed them.
func (r *Runner) Gated(name catalog.Name) (globs []string) {
	for _, c := range r.plan.Load().hooks {
		if c.concerns(After, name) {
			globs = append(globs, cmp.Or(c.Files, "*"))
		}
	}
	return globs
}

func (r *Runner) run(ctx context.Context, c Config, facts Facts, files []file) error {
	data, err := json.Marshal(input{c.On, r.Site, facts, append([]file{}, files...)})
	if err == nil {
		_, err = machine.RunFor(ctx, r.Commands, cmp.Or(c.Timeout.Duration, time.Minute), c.Command, append(data, '\n'))
	}
	if err != nil {
		return fmt.Errorf("the %s hook failed: %w", c.On, err)
	}
	return nil
}

// Gate runs the hooks on a file of a replica, before or after its transfer, until one fails.
func (r *Runner) Gate(ctx context.Context, event Event, name catalog.Name, item manifest.Item) error {
	for _, c := range r.plan.Load().hooks {
		if !c.concerns(event, name) || !c.filter().Passes(item.Path) {
			continue
		}
		location := filepath.Join(r.Root.Folder(string(name)), item.Path)
		if err := r.run(ctx, c, Facts{Time: time.Now().UTC(), Dataset: name}, []file{describe(item.Entry, location)}); err != nil {
			return err
		}
	}
	return nil
}

// GateAll is Gate after the transfer of several files. It returns nil if there is no such hook.
func (r *Runner) GateAll(ctx context.Context, name catalog.Name, items []manifest.Item) []error {
	if len(r.Gated(name)) == 0 {
		return nil
	}
	each := make([]error, len(items))
	var group errgroup.Group
	group.SetLimit(atOnce)
	for i, item := range items {
		group.Go(func() error { each[i] = r.Gate(ctx, After, name, item); return nil })
	}
	_ = group.Wait()
	return each
}
