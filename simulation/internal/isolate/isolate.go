// Package isolate runs each simulation in a child process.
//
// Go's virtual clock, testing/synctest, exists only inside a test, and the only way for a program to start a test ends
// that program. So [Run] starts the program's own executable again, with an environment variable that makes this
// package's init function take over before main. The parent sends a [Job] to the child's standard input, and the child
// answers with lines of JSON: reports of progress, and then a result or an error.
//
// A separate process also lets a run be stopped at once, and lets its memory be measured.
package isolate

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"time"

	"github.com/ferrymesh/ferry/simulation/internal/engine"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
)

const (
	// childVariable is the environment variable that marks a process as a simulation's child.
	childVariable = "FERRY_SIMULATION_PROCESS"
	// maxStderr is how many bytes of the child's standard error go into an error message.
	maxStderr = 4000
)

// A Job describes one run.
type Job struct {
	Plan *scenario.Plan
	// Log, if set, is the path to which the nodes' log is written.
	Log string
	// Profile, if set, is the path to which a CPU profile is written.
	Profile string
}

// An Outcome is a run's result, with the real time and the memory that the run took.
type Outcome struct {
	*engine.Result
	Wall       time.Duration
	PeakMemory int64 // bytes
}

// A message is one line from the child to the parent. Exactly one of its fields is set.
type message struct {
	Progress *engine.Progress `json:",omitempty"`
	Result   *engine.Result   `json:",omitempty"`
	Error    string           `json:",omitempty"`
}

// Run runs a job in a child process, and calls progress several times a second meanwhile.
func Run(ctx context.Context, job Job, progress func(engine.Progress)) (Outcome, error) {
	self, err := os.Executable()
	if err != nil {
		return Outcome{}, err
	}

	var stderr bytes.Buffer
	child := exec.CommandContext(ctx, self)
	child.Env = append(os.Environ(), childVariable+"=1")
	child.Stderr = &stderr
	stdin, err := child.StdinPipe()
	if err != nil {
		return Outcome{}, err
	}
	stdout, err := child.StdoutPipe()
	if err != nil {
		return Outcome{}, err
	}

	start := time.Now()
	if err := child.Start(); err != nil {
		return Outcome{}, err
	}
	// This fails only if the child has died, and then its standard error says why. The pipe stays open, because the
	// child exits when the pipe closes.
	_ = json.NewEncoder(stdin).Encode(job)
	final := readMessages(stdout, progress)
	err = child.Wait()

	switch {
	case ctx.Err() != nil:
		return Outcome{}, context.Cause(ctx)
	case final.Error != "":
		return Outcome{}, errors.New(final.Error)
	case final.Result == nil || err != nil:
		const format = "the simulation's process ended (%w), perhaps for lack of memory\n%s"
		return Outcome{}, fmt.Errorf(format, err, stderr.Next(maxStderr))
	}
	return Outcome{Result: final.Result, Wall: time.Since(start), PeakMemory: peakMemory(child.ProcessState)}, nil
}

// readMessages passes on the child's reports of progress, and returns its final message. That message is empty if the
// child ended without sending it.
func readMessages(stdout io.Reader, progress func(engine.Progress)) message {
	lines := bufio.NewReader(stdout)
	for {
		line, err := lines.ReadBytes('\n')
		if err != nil {
			return message{}
		}

		var m message
		if err := json.Unmarshal(line, &m); err != nil {
			continue // Package testing, for one, prints lines of its own.
		}
		if m.Result != nil || m.Error != "" {
			return m
		}
		if m.Progress != nil {
			progress(*m.Progress)
		}
	}
}
