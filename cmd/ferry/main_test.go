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

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{Dir: "testdata", RequireExplicitExec: true, Setup: setUpScript, Cmds: map[string]func(*testscript.TestScript, bool, []string){
		// serve HOME [FLAG...] returns once the node is ready, and stops it when the script ends.
		"serve": func(ts *testscript.TestScript, _ bool, args []string) {
			var log bytes.Buffer
			stop, err := serve(ts.MkAbs(args[0]), &log, args[1:]...)
			if err != nil {
				ts.Fatalf("%v: %s", err, &log)
			}
			ts.Defer(func() { stop(syscall.SIGTERM) })
		},
		// exits STATUS ARG... runs ferry, and expects that exit status.
		"exits": func(ts *testscript.TestScript, _ bool, args []string) {
			if got := exitStatus(ts.Exec("ferry", args[1:]...)); strconv.Itoa(got) != args[0] {
				ts.Fatalf("exit status %d, want %s", got, args[0])
			}
		},
		// until PATTERN ARG... runs ferry again and again, until its output matches.
		"until": func(ts *testscript.TestScript, _ bool, args []string) {
			for start := time.Now(); ts.Exec("ferry", args[1:]...) != nil || !regexp.MustCompile("(?m)"+args[0]).MatchString(ts.ReadFile("stdout")); time.Sleep(200 * time.Millisecond) {
				if time.Since(start) > time.Minute {
					ts.Fatalf("it never matched")
				}
			}
		},
		// append FILE MORE adds one file to the end of another, with variables expanded.
		"append": func(ts *testscript.TestScript, _ bool, args []string) {
			ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(ts.ReadFile(args[0])+os.Expand(ts.ReadFile(args[1]), ts.Getenv)), 0o600))
		},
		// keep NAME [FIELD] puts the last output, or one JSON field of it, into a variable.
		"keep": func(ts *testscript.TestScript, _ bool, args []string) {
			value := strings.TrimSpace(ts.ReadFile("stdout"))
			if len(args) > 1 {
				var fields map[string]json.RawMessage
				ts.Check(json.Unmarshal([]byte(value), &fields))
				value = strings.Trim(string(fields[args[1]]), `[]"`)
			}
			ts.Setenv(args[0], value)
		},
	}})
}

func setUpScript(env *testscript.Env) error {
	examples, err := filepath.Abs("../../examples")
	env.Setenv("EXAMPLES", examples)
	env.Setenv("GID", strconv.Itoa(os.Getgid()))
	return err
}

func exitStatus(err error) int {
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	} else if err != nil {
		return -1
	}
	return 0
}

func ferry(home string, args ...string) *exec.Cmd {
	return exec.Command("ferry", append([]string{"--home", home}, args...)...) //nolint:noctx // each test ends its own
}

// serve returns what signals the node, waits, and gives its exit status.
func serve(home string, log io.Writer, flags ...string) (stop func(os.Signal) int, err error) {
	return start(ferry(home, append([]string{"serve"}, flags...)...), log)
}

func start(command *exec.Cmd, log io.Writer) (stop func(os.Signal) int, err error) {
	command.Stderr = log
	out, err := command.StdoutPipe()
	if err = errors.Join(err, command.Start()); err != nil {
		return nil, err
	}
	wait := sync.OnceValue(func() int { return exitStatus(command.Wait()) })
	stop = func(signal os.Signal) int {
		_ = command.Process.Signal(signal)
		return wait()
	}
	if line, _ := bufio.NewReader(out).ReadString('\n'); !strings.HasPrefix(line, "ready") {
		stop(os.Kill)
		return nil, errors.New("it did not become ready")
	}
	return stop, nil
}

// A member is a home, and the ferry processes that a test runs on it.
type member struct {
	t    *testing.T
	home string
	stop func(os.Signal) int
}

func founder(t *testing.T, flags ...string) *member {
	m := &member{t: t, home: t.TempDir()}
	m.run(append([]string{"init", "--name", "a", "--listen", "127.0.0.1:0"}, flags...)...)
	return m.serve()
}

func (m *member) admit(name, role string) *member {
	newcomer := &member{t: m.t, home: m.t.TempDir()}
	newcomer.run("join", m.run("invite", "--role", role), "--name", name, "--listen", "127.0.0.1:0")
	return newcomer
}

func (m *member) serve() *member {
	stop := check.Must(serve(m.home, m.t.Output()))
	m.t.Cleanup(func() { stop(syscall.SIGTERM) })
	m.stop = stop
	return m
}

func (m *member) run(args ...string) string {
	m.t.Helper()
	command := ferry(m.home, args...)
	command.Stderr = m.t.Output()
	out, err := command.Output()
	check.That(m.t, err == nil, "ferry %v: %v", args, err)
	return strings.TrimSpace(string(out))
}

func ask[T any](m *member, args ...string) (all []T) {
	m.t.Helper()
	for decoder := json.NewDecoder(strings.NewReader(m.run(append(args, "--json")...))); decoder.More(); {
		all = append(all, *new(T))
		check.OK(m.t, decoder.Decode(&all[len(all)-1]))
	}
	return all
}

func write(t *testing.T, path string, data []byte) {
	check.OK(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, data, 0o600)))
}

func same(t *testing.T, a, b string) {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "diff", "-r", a, b).CombinedOutput()
	check.That(t, err == nil && len(bytes.TrimSpace(out)) == 0, "diff -r: %v\n%s", err, out)
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(20 * time.Millisecond) {
		check.That(t, time.Since(start) < time.Minute, "it never came about that %s", what)
	}
}
