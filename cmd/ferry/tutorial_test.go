package main

// This test runs docs/tutorial.md, and compares the output on the page with what the commands really print.
//
// After you change what one of those commands prints, put the new output on the page with:
//
//	go test ./cmd/ferry -run Tutorial -update

import (
	"bufio"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
)

const (
	tutorialPath = docsDir + "/tutorial.md"

	// tutorialDir is the folder in which the page tells the reader to work. The test uses a temporary folder instead.
	tutorialDir = "/tmp/ferry-tutorial"

	// tutorialStop is the command with which the reader stops both daemons. It needs an interactive shell's job
	// control, so the test sends the signals itself.
	tutorialStop = "kill %1 %2"

	// tutorialTimeout is how long the test repeats a query whose output is not yet the output on the page.
	tutorialTimeout = time.Minute
)

var (
	// tutorialStep matches one step of a console block. It captures the command after the prompt, and the lines of
	// output up to the next prompt or the end of the block.
	tutorialStep = regexp.MustCompile("(?m)^\\$ (.*)\n((?:[^$`\n].*\n|\n)*)")

	// tutorialQuery matches the commands that change nothing, and whose output depends on work in the background.
	tutorialQuery = regexp.MustCompile(`^ferry --home \w+ (sites|ls|locate|rule ls)\b`)
)

// tutorialMasks match the only parts of the output that differ from run to run: IDs, ports, times and rates.
var tutorialMasks = []struct {
	pattern *regexp.Regexp
	mask    string
}{
	{exampleRuleID, "RULE"},
	{regexp.MustCompile(`\b[0-9a-f]{16}([^…0-9a-f])`), "VERSION$1"}, // a file's hash ends in "…", and is not masked
	{regexp.MustCompile(`127\.0\.0\.1:\d+`), "127.0.0.1:PORT"},
	{regexp.MustCompile(` in [\d.]+ s\b`), " in TIME"},
	{regexp.MustCompile(`[\d.]+ [kMG]?B/s`), "RATE"},
}

func maskTutorialOutput(output string) string {
	for _, m := range tutorialMasks {
		output = m.pattern.ReplaceAllString(output, m.mask)
	}
	return output
}

func sameTutorialOutput(a, b string) bool {
	return maskTutorialOutput(a) == maskTutorialOutput(b)
}

// A tutorialShell runs the tutorial's commands, as the reader's shell would.
type tutorialShell struct {
	t *testing.T
	// dir takes the place of tutorialDir.
	dir string
	// ruleID is the real ID of the rule that the tutorial has added. It takes the place of the ID on the page.
	ruleID string
	// daemons are the commands that are running in the background.
	daemons []*exec.Cmd
}

// runStep runs one command of the tutorial, and returns what the command printed. It repeats a query until the output
// matches the output shown on the page, as the page tells the reader to do.
func (s *tutorialShell) runStep(line, shown string) string {
	if line == tutorialStop {
		s.stopDaemons()
		return ""
	}
	if foreground, ok := strings.CutSuffix(line, " &"); ok {
		return s.startDaemon(foreground)
	}

	deadline := time.Now().Add(tutorialTimeout)
	printed := s.run(line)
	for tutorialQuery.MatchString(line) && !sameTutorialOutput(printed, shown) && time.Now().Before(deadline) {
		time.Sleep(100 * time.Millisecond)
		printed = s.run(line)
	}
	return printed
}

// run runs a command, and returns its standard output and standard error together. A command that fails is not an
// error here, because the page shows a refusal too, and any other failure shows in the output.
func (s *tutorialShell) run(line string) string {
	line = strings.ReplaceAll(line, tutorialDir, s.dir)
	line = exampleRuleID.ReplaceAllLiteralString(line, s.ruleID)

	output, err := bashCommand(s.dir, line).CombinedOutput()
	if _, exited := errors.AsType[*exec.ExitError](err); !exited {
		check.OK(s.t, err)
	}

	if id := exampleRuleID.Find(output); id != nil {
		s.ruleID = string(id)
	}
	return strings.ReplaceAll(string(output), s.dir, tutorialDir)
}

// startDaemon starts a command in the background, and returns the first line that the command prints.
func (s *tutorialShell) startDaemon(line string) string {
	daemon := bashCommand(s.dir, "exec "+line)
	output := check.Must(daemon.StdoutPipe())
	check.OK(s.t, daemon.Start())
	s.daemons = append(s.daemons, daemon)

	firstLine, err := bufio.NewReader(output).ReadString('\n')
	check.That(s.t, err == nil, "%s printed no line: %v", line, err)
	return firstLine
}

// stopDaemons stops the daemons, and checks that each exits cleanly.
func (s *tutorialShell) stopDaemons() {
	for _, daemon := range s.daemons {
		signalErr := daemon.Process.Signal(syscall.SIGTERM)
		if err := errors.Join(signalErr, daemon.Wait()); err != nil {
			s.t.Errorf("stop %v: %v", daemon.Args, err)
		}
	}
	s.daemons = nil
}

func TestTheTutorialShowsWhatItsCommandsPrint(t *testing.T) {
	t.Parallel()

	// ferry prints paths with their symbolic links resolved.
	shell := &tutorialShell{t: t, dir: check.Must(filepath.EvalSymlinks(t.TempDir()))}
	t.Cleanup(shell.stopDaemons)

	page := readPage(tutorialPath)
	check.That(t, tutorialStep.MatchString(page), "the tutorial has no commands")

	stale := false
	currentPage := tutorialStep.ReplaceAllStringFunc(page, func(step string) string {
		match := tutorialStep.FindStringSubmatch(step)
		line, shown := match[1], match[2]

		printed := shell.runStep(line, shown)
		if !sameTutorialOutput(printed, shown) {
			check.That(t, *update, "$ %s\nprints:\n%s\nbut the tutorial shows:\n%s", line, printed, shown)
			stale = true
		}
		return "$ " + exampleRuleID.ReplaceAllLiteralString(line, shell.ruleID) + "\n" + printed
	})

	// All the output is replaced together, so that the IDs and ports on the page come from one run.
	if stale {
		check.OK(t, os.WriteFile(tutorialPath, []byte(currentPage), 0o600))
	}
}
