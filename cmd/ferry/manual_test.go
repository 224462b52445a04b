package main

// These tests keep the manual true: they run its examples, follow its links, and look up the tests and the messages
// that it cites. The tutorial has a test of its own, in tutorial_test.go.

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
)

const (
	repositoryDir = "../.."
	docsDir       = repositoryDir + "/docs"
	readmePath    = repositoryDir + "/README.md"

	// The manual's examples open the HTTP port at manualHTTPAddress, and reach it at manualGatewayURL.
	manualHTTPAddress = "127.0.0.1:8080"
	manualGatewayURL  = "http://" + manualHTTPAddress

	// firstMachine is the machine at which a page's examples run until a comment such as "# at fnal" names another.
	firstMachine = "cern"
)

var (
	// exampleBlock matches a fenced block of shell commands or of ferry.toml, and captures its language and its text.
	exampleBlock = regexp.MustCompile("(?s)```(sh|toml)\n(.*?)```")

	// machineComment matches a comment such as "# at fnal" or "# at a laptop", and captures the machine's name.
	machineComment = regexp.MustCompile(`^# at (?:a )?(\w+)`)

	// shellAssignment matches a line that sets a one-letter shell variable for later lines.
	shellAssignment = regexp.MustCompile(`^[A-Z]=`)

	// exampleRuleID matches the ID of a rule. In an example, any such ID stands for the rule that was added last.
	exampleRuleID = regexp.MustCompile(`r-[0-9a-f]{12}`)

	// examplePlaceholder matches the other words in an example that the test must replace with real values.
	examplePlaceholder = regexp.MustCompile(`\bTOKEN\b|\bJOB\b|(http://)?127\.0\.0\.1:8080| /(data|store|frames)\b`)

	// printedValues says how to find the real value of a placeholder in a command's output.
	printedValues = map[string]*regexp.Regexp{
		"TOKEN": regexp.MustCompile(`ferry1-\w+`),
		"JOB":   regexp.MustCompile(`\b[0-9a-f]{12}\b`),
		"RULE":  exampleRuleID,
	}

	// unrunnableExample matches commands that need root or a checkout, or that would run this test again.
	unrunnableExample = regexp.MustCompile(`^(FERRY_\w+=\S+ )?(sudo |go |bench/|packaging/|\.ci/)`)

	// slowExample matches simulations that take minutes, or that need a topology file.
	slowExample = regexp.MustCompile(`^ferry sim run .*(outages|popularity|scaling|--topology)`)

	// standaloneExample matches the README's commands that play no part in setting up its mesh.
	standaloneExample = regexp.MustCompile(`^ferry (demo|sim)\b`)
)

// exampleFiles are the files that the manual's examples expect to exist, with their contents.
var exampleFiles = map[string]string{
	"adler32.txt":                  "00620062 a\n",
	"data/old-mirror/a":            "a",
	"data/run2025/a":               "a",
	"data/run2026/events.root":     "root",
	"draft/paper":                  "",
	"frames/L-R-1126259000-16.gwf": "",
	"quality.csv":                  "path,quality\nL-R-1126259000-16.gwf,good\n",
	"wanted.txt":                   "events.root\n",
}

// An exampleRunner types the manual's examples into a shell, as a reader would. Each machine that the manual names is
// a separate home on this machine.
type exampleRunner struct {
	t *testing.T
	// dir is the working folder of every command. It contains the example files and the machines' homes.
	dir string
	// machine names the machine at which the next command runs.
	machine string
	// values maps each placeholder in the manual to its real value.
	values map[string]string
	// assignments has the shell assignments seen so far, which are repeated before each command.
	assignments string
}

func newExampleRunner(t *testing.T) *exampleRunner {
	r := &exampleRunner{
		t:      t,
		dir:    t.TempDir(),
		values: map[string]string{manualHTTPAddress: "127.0.0.1:0"},
	}

	for _, folder := range []string{"/data", "/store", "/frames"} {
		r.values[" "+folder] = " " + r.dir + folder
	}
	for path, contents := range exampleFiles {
		write(t, filepath.Join(r.dir, path), []byte(contents))
	}
	return r
}

// runPage runs the examples of one page in order. It leaves out the commands that match omit, unless omit is nil.
func (r *exampleRunner) runPage(page string, omit *regexp.Regexp) {
	r.machine = firstMachine

	for _, block := range exampleBlock.FindAllStringSubmatch(readPage(page), -1) {
		language, text := block[1], block[2]
		if language == "toml" {
			r.checkSettings(text)
		} else {
			r.runBlock(text, omit)
		}
	}
}

// runBlock runs one block of shell commands, except the commands that match omit.
func (r *exampleRunner) runBlock(text string, omit *regexp.Regexp) {
	joined := strings.ReplaceAll(text, "\\\n", "")

	for line := range strings.Lines(joined) {
		if match := machineComment.FindStringSubmatch(line); match != nil {
			r.machine = match[1]
			continue
		}

		line, _, _ = strings.Cut(" "+line, " # ")
		line = strings.TrimSpace(line)
		switch {
		case line == "", omit != nil && omit.MatchString(line):
			continue
		case unrunnableExample.MatchString(line), slowExample.MatchString(line):
			r.checkUsage(line)
		case shellAssignment.MatchString(line):
			r.assignments += r.fillIn(line) + "\n"
		default:
			r.runCommand(line)
		}
	}
}

// checkSettings checks that a node accepts a piece of ferry.toml.
func (r *exampleRunner) checkSettings(piece string) {
	m := &member{t: r.t, home: r.t.TempDir()}
	m.run("init", "--name", "a", "--listen", "none")

	write(r.t, m.home+"/ferry.toml", []byte("version = 1\n"+piece))
	m.run("status")
}

// checkUsage checks the flags and arguments of a ferry command without running it. It ignores other programs.
func (r *exampleRunner) checkUsage(line string) {
	words := strings.Fields(strings.TrimPrefix(line, "sudo -u ferry "))
	if words[0] != "ferry" {
		return
	}

	command, rest, err := new(app).commands().Find(words[1:])
	check.OK(r.t, err)
	check.OK(r.t, command.ParseFlags(rest))
	check.OK(r.t, command.ValidateArgs(command.Flags().Args()))
	check.OK(r.t, command.ValidateRequiredFlags())
}

// fillIn replaces the placeholders in a line with their real values.
func (r *exampleRunner) fillIn(line string) string {
	line = exampleRuleID.ReplaceAllLiteralString(line, r.values["RULE"])
	return examplePlaceholder.ReplaceAllStringFunc(line, func(placeholder string) string {
		return r.values[placeholder]
	})
}

// runCommand runs one command at the current machine, and fails the test if the command fails. It skips the rest of
// the test if the command needs a program that is not installed.
func (r *exampleRunner) runCommand(line string) {
	if _, err := exec.LookPath(strings.Fields(line)[0]); err != nil {
		r.t.Skip(err)
	}
	if strings.HasPrefix(line, "ferry mount") {
		needFUSE(r.t)
	}
	if strings.HasPrefix(line, "ferry init") || strings.HasPrefix(line, "ferry join") {
		// Keep the site on loopback, and give it the tags that the examples of rules use.
		line += " --listen 127.0.0.1:0 --tag tier=1 --tag country=" + r.machine
	}

	line, inBackground := strings.CutSuffix(r.fillIn(line), " &")
	home := filepath.Join(r.dir, r.machine)
	command := bashCommand(r.dir, r.assignments+"exec "+line)
	command.Env = append(command.Env, "FERRY_HOME="+home)
	if inBackground {
		r.startInBackground(command, home)
		return
	}

	output, err := command.CombinedOutput()
	check.That(r.t, err == nil, "at %s, %s: %v\n%s", r.machine, line, err, output)

	for placeholder, pattern := range printedValues {
		if value := pattern.Find(output); value != nil {
			r.values[placeholder] = string(value)
		}
	}
}

// startInBackground starts a daemon or a mount, which runs until the test ends. If the node on that home has a gateway,
// later examples use that gateway.
func (r *exampleRunner) startInBackground(command *exec.Cmd, home string) {
	stop := check.Must(start(command, r.t.Output()))
	r.t.Cleanup(func() { stop(syscall.SIGTERM) })

	status := ask[node.Status](&member{t: r.t, home: home}, "status")[0]
	if status.Gateway != "" {
		r.values[manualGatewayURL] = status.Gateway
	}
}

// bashCommand returns a command that runs a script in dir. The folder is also the user's home, so that the script
// cannot touch the real user's files.
func bashCommand(dir, script string) *exec.Cmd {
	command := exec.Command("bash", "-ec", script) //nolint:noctx // the caller waits for the command, or stops it
	command.Dir = dir
	command.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir}
	return command
}

// docsPages returns the paths of all the pages under docs.
func docsPages() []string {
	return check.Must(filepath.Glob(docsDir + "/*.md"))
}

func readPage(path string) string {
	return string(check.Must(os.ReadFile(path)))
}

// goSource returns the text of all the repository's test files, or of all its other Go files.
func goSource(t *testing.T, testFiles bool) string {
	var source strings.Builder
	err := filepath.WalkDir(repositoryDir, func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".go") && strings.HasSuffix(path, "_test.go") == testFiles {
			source.Write(check.Must(os.ReadFile(path)))
		}
		return err
	})
	check.OK(t, err)
	return source.String()
}

// The examples on each page run in the mesh that the README's examples set up. All of them run in an empty folder, so
// none can depend on a checkout.
func TestTheManualsExamplesWork(t *testing.T) {
	if testing.Short() {
		t.Skip("it starts many processes")
	}

	t.Run("README.md", func(t *testing.T) {
		t.Parallel()
		newExampleRunner(t).runPage(readmePath, nil)
	})

	for _, page := range docsPages() {
		if !exampleBlock.MatchString(readPage(page)) {
			continue
		}

		t.Run(filepath.Base(page), func(t *testing.T) {
			t.Parallel()
			r := newExampleRunner(t)
			r.runPage(readmePath, standaloneExample)
			r.runPage(page, nil)
		})
	}
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	// A relative link has a path, an anchor, or both. A link with a colon is a URL, and is not checked.
	relativeLink := regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`)

	for _, page := range append(docsPages(), readmePath, repositoryDir+"/CONTRIBUTING.md") {
		for _, link := range relativeLink.FindAllStringSubmatch(readPage(page), -1) {
			path, anchor := link[1], link[2]
			target := page
			if path != "" {
				target = filepath.Join(filepath.Dir(page), path)
			}

			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s has a broken link: %v", page, err)
			} else if anchor != "" && !headingAnchors(target)[anchor] {
				t.Errorf("%s links to #%s, but %s has no such heading", page, anchor, target)
			}
		}
	}
}

// headingAnchors returns the set of anchors that GitHub gives to a page's headings.
func headingAnchors(page string) map[string]bool {
	heading := regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation := regexp.MustCompile(`[^\w -]`)

	anchors := map[string]bool{}
	for _, match := range heading.FindAllStringSubmatch(readPage(page), -1) {
		words := punctuation.ReplaceAllString(strings.ToLower(match[1]), "")
		anchors[strings.ReplaceAll(words, " ", "-")] = true
	}
	return anchors
}

func TestTheManualListsEveryCommand(t *testing.T) {
	reference := readPage(docsDir + "/commands.md")

	for _, command := range new(app).commands().Commands() {
		mention := regexp.MustCompile("`" + command.Name() + "[ `]")
		check.That(t, mention.MatchString(reference), "commands.md does not list the command %s", command.Name())
	}
}

func TestTheTestsThatTheManualCitesExist(t *testing.T) {
	source := goSource(t, true)
	citations := regexp.MustCompile("`(Test\\w+)`").FindAllStringSubmatch(readPage(docsDir+"/reliability.md"), -1)
	check.That(t, len(citations) > 0, "reliability.md cites no tests")

	for _, citation := range citations {
		if !strings.Contains(source, "func "+citation[1]+"(") {
			t.Errorf("reliability.md cites %s, which does not exist", citation[1])
		}
	}
}

// troubleshooting.md quotes a message in the first cell of a table's row, with a word in capitals for each value that
// varies. The text between those words must occur in the source code.
func TestTheMessagesThatTheManualQuotesExist(t *testing.T) {
	quotedMessage := regexp.MustCompile("(?m)^\\| `([^`]+)` \\|")
	variablePart := regexp.MustCompile(`\b[A-Z]+\b`)

	// The source breaks long messages into several string literals, joined by a plus sign.
	source := regexp.MustCompile(`"\s*\+\s*"`).ReplaceAllString(goSource(t, false), "")

	messages := quotedMessage.FindAllStringSubmatch(readPage(docsDir+"/troubleshooting.md"), -1)
	check.That(t, len(messages) > 0, "troubleshooting.md quotes no messages")

	for _, message := range messages {
		for _, piece := range variablePart.Split(message[1], -1) {
			if !strings.Contains(source, strings.TrimSpace(piece)) {
				t.Errorf("troubleshooting.md quotes %q, but no message contains %q", message[1], piece)
			}
		}
	}
}
