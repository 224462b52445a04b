package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/ferrymesh/ferry/internal/check"
)

// TestMain puts this binary on the PATH as ferry, so that the tests run real processes.
func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"ferry": main}) }

// TestScripts runs the scripts in testdata/*.txtar. Besides testscript's own commands, they can use those listed here.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup:               setUpScript,
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"serve":  scriptServe,
			"exits":  scriptExits,
			"until":  scriptUntil,
			"append": scriptAppend,
			"keep":   scriptKeep,
		},
	})
}

// scriptServe is `serve HOME [FLAG...]`. It returns once the node is ready, and stops the node when the script ends.
func scriptServe(ts *testscript.TestScript, _ bool, args []string) {
	var log bytes.Buffer
	stop, err := serve(ts.MkAbs(args[0]), &log, args[1:]...)
	if err != nil {
		ts.Fatalf("%v: %s", err, &log)
	}
	ts.Defer(func() { stop(syscall.SIGTERM) })
}

// scriptExits is `exits STATUS ARG...`. It runs ferry, and expects that exit status.
func scriptExits(ts *testscript.TestScript, _ bool, args []string) {
	if got := exitStatus(ts.Exec("ferry", args[1:]...)); strconv.Itoa(got) != args[0] {
		ts.Fatalf("exit status %d, want %s", got, args[0])
	}
}

// scriptUntil is `until PATTERN ARG...`. It runs ferry again and again, until ferry succeeds and its output matches.
func scriptUntil(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile("(?m)" + args[0])
	start := time.Now()
	for {
		err := ts.Exec("ferry", args[1:]...)
		if err == nil && pattern.MatchString(ts.ReadFile("stdout")) {
			return
		}
		if time.Since(start) > time.Minute {
			ts.Fatalf("the output never matched")
		}
		time.Sleep(200 * time.Millisecond)
	}
}

// scriptAppend is `append FILE MORE`. It adds the file MORE to the end of FILE, with variables expanded.
func scriptAppend(ts *testscript.TestScript, _ bool, args []string) {
	contents := ts.ReadFile(args[0]) + os.Expand(ts.ReadFile(args[1]), ts.Getenv)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(contents), 0o600))
}

// scriptKeep is `keep NAME [FIELD]`. It puts the last output, or one JSON field of that output, into the variable NAME.
func scriptKeep(ts *testscript.TestScript, _ bool, args []string) {
	value := strings.TrimSpace(ts.ReadFile("stdout"))
	if len(args) > 1 {
		var fields map[string]json.RawMessage
		ts.Check(json.Unmarshal([]byte(value), &fields))
		value = strings.Trim(string(fields[args[1]]), `[]"`)
	}
	ts.Setenv(args[0], value)
}

func setUpScript(env *testscript.Env) error {
	examples, err := filepath.Abs("../../examples")
	env.Setenv("EXAMPLES", examples)
	env.Setenv("GID", strconv.Itoa(os.Getgid()))
	return err
}

// exitStatus returns the exit status of a process that ended with err, or -1 if the process could not be run.
func exitStatus(err error) int {
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	}
	if err != nil {
		return -1
	}
	return 0
}

// ferry returns a ferry command for a home, without starting it.
func ferry(home string, args ...string) *exec.Cmd {
	args = append([]string{"--home", home}, args...)
	return exec.Command("ferry", args...) //nolint:noctx // each test ends the processes that it starts
}

// serve starts `ferry serve` on a home; see start.
func serve(home string, log io.Writer, flags ...string) (stop func(os.Signal) int, err error) {
	return start(ferry(home, append([]string{"serve"}, flags...)...), log)
}

// start starts a daemon or a mount, and waits until it prints that it is ready. stop sends a signal to the process,
// waits for the process to end, and returns its exit status. stop may be called more than once.
func start(command *exec.Cmd, log io.Writer) (stop func(os.Signal) int, err error) {
	command.Stderr = log
	out, err := command.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := command.Start(); err != nil {
		return nil, err
	}

	wait := sync.OnceValue(func() int { return exitStatus(command.Wait()) })
	stop = func(signal os.Signal) int {
		_ = command.Process.Signal(signal)
		return wait()
	}

	if line, _ := bufio.NewReader(out).ReadString('\n'); !strings.HasPrefix(line, "ready") {
		stop(os.Kill)
		return nil, errors.New("the process did not become ready")
	}
	return stop, nil
}

// A member is a home, on which a test runs ferry processes.
type member struct {
	t    *testing.T
	home string
	// stop stops the member's daemon; see start. It is nil until serve has been called.
	stop func(os.Signal) int
}

// founder returns the serving founder of a new mesh. Its name is "a", and the flags go to `ferry init`.
func founder(t *testing.T, flags ...string) *member {
	m := &member{t: t, home: t.TempDir()}
	m.run(append([]string{"init", "--name", "a", "--listen", "127.0.0.1:0"}, flags...)...)
	return m.serve()
}

// admit returns a new member that has joined with an invite from m, and is not serving.
func (m *member) admit(name, role string) *member {
	newcomer := &member{t: m.t, home: m.t.TempDir()}
	newcomer.run("join", m.run("invite", "--role", role), "--name", name, "--listen", "127.0.0.1:0")
	return newcomer
}

// serve starts the member's daemon, which runs until the test ends. It returns m.
func (m *member) serve() *member {
	stop := check.Must(serve(m.home, m.t.Output()))
	m.t.Cleanup(func() { stop(syscall.SIGTERM) })
	m.stop = stop
	return m
}

// run runs a command that must succeed, and returns its standard output.
func (m *member) run(args ...string) string {
	m.t.Helper()
	command := ferry(m.home, args...)
	command.Stderr = m.t.Output()
	out, err := command.Output()
	check.That(m.t, err == nil, "ferry %v: %v", args, err)
	return strings.TrimSpace(string(out))
}

// ask runs a command with --json, and returns the values that the command prints.
func ask[T any](m *member, args ...string) []T {
	m.t.Helper()
	return decodeAll[T](m.t, m.run(append(args, "--json")...))
}

// decodeAll decodes a series of JSON values.
func decodeAll[T any](t *testing.T, text string) []T {
	t.Helper()
	var all []T
	decoder := json.NewDecoder(strings.NewReader(text))
	for decoder.More() {
		var value T
		check.OK(t, decoder.Decode(&value))
		all = append(all, value)
	}
	return all
}

// write writes a file, and creates any missing folders above it.
func write(t *testing.T, path string, data []byte) {
	check.OK(t, os.MkdirAll(filepath.Dir(path), 0o700))
	check.OK(t, os.WriteFile(path, data, 0o600))
}

// same fails the test unless two folders have the same files with the same contents.
func same(t *testing.T, a, b string) {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "diff", "-r", a, b).CombinedOutput()
	check.That(t, err == nil && len(bytes.TrimSpace(out)) == 0, "diff -r: %v\n%s", err, out)
}

// eventually polls until a condition holds, and fails the test after a minute. what describes the condition.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	start := time.Now()
	for !holds() {
		check.That(t, time.Since(start) < time.Minute, "timed out waiting until %s", what)
		time.Sleep(20 * time.Millisecond)
	}
}
