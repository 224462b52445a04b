// Package isolate runs each simulation in a process of its own.
//
// Go's virtual clock exists only inside a test, and the only way to start a test from a program
// ends that program. So the program starts itself again, and this package's init takes over there.
// That also lets a run be stopped at once, and its memory be measured.
package isolate

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"runtime/debug"
	"runtime/pprof"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/simulation/internal/engine"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
)

const (
	marker      = "FERRY_SIMULATION_PROCESS"
	reportEvery = 200 * time.Millisecond
	// stuckAfter is how long, in real time, a run may show no sign of life.
	stuckAfter = 5 * time.Minute
)

// A Job is one run.
type Job struct {
	Plan *scenario.Plan
	// Log and Profile, if set, name files for the nodes' log and for a CPU profile.
	Log, Profile string
}

// An Outcome is a result with what it cost.
type Outcome struct {
	*engine.Result
	Wall       time.Duration
	PeakMemory int64
}

type message struct {
	Progress *engine.Progress `json:",omitempty"`
	Result   *engine.Result   `json:",omitempty"`
	Error    string           `json:",omitempty"`
}

// Run runs a job, and tells progress of it now and then.
func Run(ctx context.Context, job Job, progress func(engine.Progress)) (Outcome, error) {
	self, err := os.Executable()
	if err != nil {
		return Outcome{}, err
	}
	var stderr bytes.Buffer
	child, start := exec.CommandContext(ctx, self), time.Now()
	child.Env, child.Stderr = append(os.Environ(), marker+"=1"), &stderr
	in, inErr := child.StdinPipe()
	out, outErr := child.StdoutPipe()
	if err := cmp.Or(inErr, outErr, child.Start()); err != nil {
		return Outcome{}, err
	}
	_ = json.NewEncoder(in).Encode(job) // if the process has died, its last words say why

	var last message
	for lines := bufio.NewReader(out); last.Result == nil && last.Error == ""; {
		line, err := lines.ReadBytes('\n')
		if err != nil {
			break
		}
		last = (message{})
		if json.Unmarshal(line, &last) == nil && last.Progress != nil {
			progress(*last.Progress)
		}
	}
	switch err := child.Wait(); {
	case ctx.Err() != nil:
		return Outcome{}, context.Cause(ctx)
	case last.Error != "":
		return Outcome{}, errors.New(last.Error)
	case last.Result == nil || err != nil:
		return Outcome{}, fmt.Errorf("the simulation's process ended (%w), perhaps for lack of memory\n%s", err, stderr.Next(4000))
	}
	return Outcome{last.Result, time.Since(start), peakMemory(child.ProcessState)}, nil
}

func init() {
	if os.Getenv(marker) == "" {
		return
	}
	var job Job
	if err := json.NewDecoder(os.Stdin).Decode(&job); err != nil {
		finish(message{Error: err.Error()})
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(1) // the parent has gone
	}()
	options, err := job.prepare()
	if err != nil {
		finish(message{Error: err.Error()})
	}
	// A large mesh runs out of memory sooner than of time, and a small one the other way round.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(min(max(8000/len(job.Plan.Sites), 40), 200))
	}
	var latest atomic.Pointer[engine.Progress]
	options.Progress = func(p engine.Progress) { latest.Store(&p) }
	go supervise(&latest)
	testing.Main(func(string, string) (bool, error) { return true, nil }, []testing.InternalTest{{Name: "simulation", F: func(t *testing.T) {
		synctest.Test(t, func(*testing.T) {
			result, err := engine.New(job.Plan, options).Run()
			if err != nil {
				finish(message{Error: err.Error()})
			}
			finish(message{Result: result})
		})
	}}}, nil, nil)
}

func (j Job) prepare() (options engine.Options, err error) {
	var file *os.File
	if j.Log != "" {
		if file, err = os.Create(j.Log); err != nil {
			return options, err
		}
		options.Log = slog.NewTextHandler(file, nil)
	}
	if j.Profile != "" {
		if file, err = os.Create(j.Profile); err == nil {
			err = pprof.StartCPUProfile(file)
		}
	}
	return options, err
}

// finish ends the process, and all the nodes with it.
func finish(last message) {
	pprof.StopCPUProfile()
	_ = json.NewEncoder(os.Stdout).Encode(last)
	os.Exit(0)
}

// supervise runs in real time.
func supervise(latest *atomic.Pointer[engine.Progress]) {
	var told *engine.Progress
	for alive := time.Now(); time.Since(alive) < stuckAfter; time.Sleep(reportEvery) {
		if now := latest.Load(); now != told {
			told, alive = now, time.Now()
			_ = json.NewEncoder(os.Stdout).Encode(message{Progress: now})
		}
	}
	_ = pprof.Lookup("goroutine").WriteTo(os.Stderr, 1)
	os.Exit(1)
}
