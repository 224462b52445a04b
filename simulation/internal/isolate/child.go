package isolate

import (
	"encoding/json"
	"io"
	"log/slog"
	"os"
	"runtime/debug"
	"runtime/pprof"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/simulation/internal/engine"
)

// These times are real, not virtual.
const (
	// progressInterval is how often the child reports its progress.
	progressInterval = 200 * time.Millisecond
	// hangTimeout is how long the engine may report no progress before the child gives up.
	hangTimeout = 5 * time.Minute
)

func init() {
	if os.Getenv(childVariable) != "" {
		runChild()
	}
}

// runChild reads a job from the parent, runs it, and ends the process.
func runChild() {
	var job Job
	if err := json.NewDecoder(os.Stdin).Decode(&job); err != nil {
		finish(message{Error: err.Error()})
	}
	go exitWithParent()

	options, err := job.startLogAndProfile()
	if err != nil {
		finish(message{Error: err.Error()})
	}
	// A large mesh is short of memory, so it collects garbage often. A small mesh is faster if it collects seldom.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(min(max(8000/len(job.Plan.Sites), 40), 200))
	}

	var latest atomic.Pointer[engine.Progress]
	options.Progress = func(p engine.Progress) { latest.Store(&p) }
	go reportProgress(&latest)

	runInVirtualTime(func() {
		result, err := engine.New(job.Plan, options).Run()
		if err != nil {
			finish(message{Error: err.Error()})
		}
		finish(message{Result: result})
	})
}

// exitWithParent ends the process when its standard input closes, which means that the parent has gone.
func exitWithParent() {
	_, _ = io.Copy(io.Discard, os.Stdin)
	os.Exit(1)
}

// runInVirtualTime runs a function as a test, in a synctest bubble. It never returns.
func runInVirtualTime(f func()) {
	test := testing.InternalTest{
		Name: "simulation",
		F:    func(t *testing.T) { synctest.Test(t, func(*testing.T) { f() }) },
	}
	matchAll := func(string, string) (bool, error) { return true, nil }
	testing.Main(matchAll, []testing.InternalTest{test}, nil, nil)
}

// startLogAndProfile creates the files that the job asks for, and starts the profile. It returns the engine's options.
func (j Job) startLogAndProfile() (engine.Options, error) {
	var options engine.Options
	if j.Log != "" {
		file, err := os.Create(j.Log)
		if err != nil {
			return options, err
		}
		options.Log = slog.NewTextHandler(file, nil)
	}

	if j.Profile == "" {
		return options, nil
	}
	file, err := os.Create(j.Profile)
	if err != nil {
		return options, err
	}
	return options, pprof.StartCPUProfile(file)
}

// finish sends the final message to the parent, and ends the process without stopping the nodes.
func finish(final message) {
	pprof.StopCPUProfile()
	_ = json.NewEncoder(os.Stdout).Encode(final)
	os.Exit(0)
}

// reportProgress sends each new report of progress to the parent. It runs outside the bubble, in real time. If the
// reports stop, the simulation has hung: reportProgress then prints the stacks of all goroutines, and ends the process.
func reportProgress(latest *atomic.Pointer[engine.Progress]) {
	var sent *engine.Progress
	lastChange := time.Now()
	for time.Since(lastChange) < hangTimeout {
		if current := latest.Load(); current != sent {
			sent = current
			lastChange = time.Now()
			_ = json.NewEncoder(os.Stdout).Encode(message{Progress: current})
		}
		time.Sleep(progressInterval)
	}

	_ = pprof.Lookup("goroutine").WriteTo(os.Stderr, 1)
	os.Exit(1)
}
