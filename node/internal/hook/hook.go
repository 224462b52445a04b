// Package hook runs a site's own programs when events happen.
//
// The admin configures each hook in ferry.toml (see [Config]). A hook gets one JSON object on its standard input.
// Nothing from an event is ever put on its command line.
//
// A [Runner] runs hooks in two ways:
//
//   - A gate hook runs before or after the transfer of a file, and the file waits for it. If the hook fails, so does
//     the file. See [Runner.Gate].
//   - A queued hook runs in the background. Each event is stored as a [Notice], and the hook is retried, across
//     restarts, until it succeeds or the notice is a week old. A hook may therefore see an event more than once. See
//     [Runner.Post] and [Runner.Run].
package hook

import (
	"cmp"
	"context"
	"encoding/json"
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
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

// maxParallelGates is how many files go through their after-transfer hooks at the same time.
const maxParallelGates = 4

// Options configure a Runner.
type Options struct {
	// Site is this site's name.
	Site     string
	DB       *kv.DB
	Catalog  *catalogdb.Catalog
	Root     posix.Root
	Commands machine.Commands
	// Published returns the files that a publication lists, given the publication's ID.
	Published func(context.Context, catalog.Name, chunk.Hash) ([]catalogdb.Part, error)
	// Location returns the path of this site's copy of a file.
	Location func(catalog.Name, manifest.Item) (path string, found bool)
	Log      *slog.Logger
}

// A Runner runs one site's hooks. It is safe for concurrent use.
type Runner struct {
	Options
	current atomic.Pointer[hookSet]

	mu         sync.Mutex
	lastQueued int64 // The Queued time of the latest notice.
}

// A hookSet is the hooks of one version of ferry.toml.
type hookSet struct {
	hooks []Config
	// queues has one queue for each distinct hook that is not a gate.
	queues []*queue
	// replaced is closed when a newer set takes over.
	replaced chan struct{}
}

// New returns a Runner. Gates work at once, and queued hooks wait for [Runner.Run].
func New(o Options, hooks []Config) *Runner {
	r := &Runner{Options: o}
	r.Configure(hooks)
	return r
}

// Configure replaces the hooks. A hook that is running is allowed to finish.
func (r *Runner) Configure(hooks []Config) {
	set := &hookSet{hooks: hooks, replaced: make(chan struct{})}
	seen := map[string]bool{}
	for _, c := range hooks {
		if c.On.isGate() {
			continue
		}
		if q := newQueue(r, c); !seen[q.key] {
			seen[q.key] = true
			set.queues = append(set.queues, q)
		}
	}

	if old := r.current.Swap(set); old != nil {
		close(old.replaced)
	}
}

// Has reports whether any hook is configured for an event.
func (r *Runner) Has(event Event) bool {
	return slices.ContainsFunc(r.current.Load().hooks, func(c Config) bool { return c.On == event })
}

// Gated returns globs for the files of a dataset that must pass an after-transfer hook before they count as copies.
func (r *Runner) Gated(name catalog.Name) []string {
	var globs []string
	for _, c := range r.current.Load().hooks {
		if c.matches(After, name) {
			globs = append(globs, cmp.Or(c.Files, "*"))
		}
	}
	return globs
}

// Gate runs the hooks of the event Before or After for one file of a replica. It runs them in the order of ferry.toml,
// and stops at the first hook that fails.
func (r *Runner) Gate(ctx context.Context, event Event, name catalog.Name, item manifest.Item) error {
	for _, c := range r.current.Load().hooks {
		if !c.matches(event, name) || !c.fileFilter().Passes(item.Path) {
			continue
		}

		location := filepath.Join(r.Root.Folder(string(name)), item.Path)
		facts := Facts{Time: time.Now().UTC(), Dataset: name}
		if err := r.runHook(ctx, c, facts, []file{describeFile(item.Entry, location)}); err != nil {
			return err
		}
	}
	return nil
}

// GateAll runs the after-transfer hooks for several files, and returns the result of each file. It returns nil if the
// dataset has no such hook.
func (r *Runner) GateAll(ctx context.Context, name catalog.Name, items []manifest.Item) []error {
	if len(r.Gated(name)) == 0 {
		return nil
	}

	results := make([]error, len(items))
	var group errgroup.Group
	group.SetLimit(maxParallelGates)
	for i, item := range items {
		group.Go(func() error {
			results[i] = r.Gate(ctx, After, name, item)
			return nil
		})
	}
	_ = group.Wait() // The errors are in results.
	return results
}

// runHook runs a hook's command once.
func (r *Runner) runHook(ctx context.Context, c Config, facts Facts, files []file) error {
	if files == nil {
		files = []file{} // Hooks are promised a list, and nil would be encoded as null.
	}
	data, err := json.Marshal(input{Event: c.On, Site: r.Site, Facts: facts, Files: files})
	if err != nil {
		return fmt.Errorf("the %s hook failed: %w", c.On, err)
	}

	timeout := cmp.Or(c.Timeout.Duration, defaultTimeout)
	if _, err := machine.RunFor(ctx, r.Commands, timeout, c.Command, append(data, '\n')); err != nil {
		return fmt.Errorf("the %s hook failed: %w", c.On, err)
	}
	return nil
}
