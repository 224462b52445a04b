package main

import (
	"bytes"
	"cmp"
	"fmt"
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

// A reader types the manual's examples into a shell, with each machine a home on this one.
type reader struct {
	t       *testing.T
	dir, at string
	// spelled leads from the manual's words to this machine's.
	spelled   map[string]string
	variables string
}

var (
	example     = regexp.MustCompile("(?s)```(sh|toml)\n(.*?)```")
	assignment  = regexp.MustCompile(`^[A-Z]=`)
	placeholder = regexp.MustCompile(`\bTOKEN\b|\bJOB\b|r-[0-9a-f]{12}|(http://)?127\.0\.0\.1:8080| /(data|store|frames)\b`)
	// These need root or minutes, or would run this test again.
	skipped = regexp.MustCompile(`^(sudo |go |bench/|packaging/|\.ci/|ferry sim run .*(outages|popularity|Geant|--repeat))`)
)

func newReader(t *testing.T) *reader {
	r := &reader{t: t, dir: t.TempDir(), at: "cern", spelled: map[string]string{"127.0.0.1:8080": "127.0.0.1:0"}}
	for _, top := range []string{"/data", "/store", "/frames"} {
		r.spelled[" "+top] = " " + r.dir + top
	}
	for path, data := range map[string]string{
		"data/run2026/events.root": "root", "data/run2025/a": "a", "data/old-mirror/a": "a", "adler32.txt": "00620062 a\n", "wanted.txt": "events.root\n", "draft/paper": "",
		"frames/L-R-1126259000-16.gwf": "", "quality.csv": "path,quality\nL-R-1126259000-16.gwf,good\n",
	} {
		write(t, filepath.Join(r.dir, path), []byte(data))
	}
	check.OK(t, os.Symlink(check.Must(filepath.Abs("../../examples")), r.dir+"/examples"))
	return r
}

func (r *reader) follow(page string) {
	for _, block := range example.FindAllStringSubmatch(string(check.Must(os.ReadFile(page))), -1) {
		if block[1] == "toml" {
			r.configure(block[2])
			continue
		}
		for line := range strings.Lines(strings.ReplaceAll(block[2], "\\\n", "")) {
			if place, moves := strings.CutPrefix(line, "# at "); moves {
				r.at = strings.Trim(strings.Fields(strings.TrimPrefix(place, "a "))[0], ",")
			} else if line, _, _ = strings.Cut(line, " # "); strings.TrimSpace(line) != "" {
				r.enter(strings.TrimSpace(line))
			}
		}
	}
}

// configure has a node load a piece of ferry.toml.
func (r *reader) configure(piece string) {
	m := &member{t: r.t, home: r.t.TempDir()}
	m.run("init", "--name", "a", "--listen", "none")
	write(r.t, m.home+"/ferry.toml", []byte("version = 1\n"+piece))
	m.run("status")
}

func (r *reader) enter(line string) {
	if skipped.MatchString(line) {
		r.checkFlags(strings.Fields(strings.TrimPrefix(line, "sudo -u ferry ")))
		return
	} else if strings.HasPrefix(line, "ferry init") || strings.HasPrefix(line, "ferry join") {
		line += " --listen 127.0.0.1:0 --tag tier=1 --tag country=" + r.at
	} else if strings.HasPrefix(line, "ferry mount") {
		needFUSE(r.t)
	}
	line = placeholder.ReplaceAllStringFunc(line, func(word string) string { return cmp.Or(r.spelled[word], r.spelled[word[:2]]) })
	line, stays := strings.CutSuffix(line, " &")
	if assignment.MatchString(line) {
		r.variables += line + "\n"
		return
	} else if _, err := exec.LookPath(strings.Fields(line)[0]); err != nil {
		r.t.Skip(err)
	}
	m := &member{t: r.t, home: filepath.Join(r.dir, r.at)}
	command := exec.Command("bash", "-ec", r.variables+"exec "+line) //nolint:noctx // it is ended below
	command.Dir, command.Env = r.dir, []string{"PATH=" + os.Getenv("PATH"), "HOME=" + r.dir, "FERRY_HOME=" + m.home}
	if stays {
		stop := check.Must(start(command, r.t.Output()))
		r.t.Cleanup(func() { stop(syscall.SIGTERM) })
		r.spelled["http://127.0.0.1:8080"] = cmp.Or(ask[node.Status](m, "status")[0].Gateway, r.spelled["http://127.0.0.1:8080"])
		return
	}
	out, err := command.CombinedOutput()
	check.That(r.t, err == nil, "at %s, %s: %v\n%s", r.at, line, err, out)
	for word, pattern := range map[string]string{"TOKEN": `ferry1-\w+`, "JOB": `\b[0-9a-f]{12}\b`, "r-": `r-[0-9a-f]{12}`} {
		r.spelled[word] = cmp.Or(regexp.MustCompile(pattern).FindString(string(out)), r.spelled[word])
	}
}

func (r *reader) checkFlags(words []string) {
	if words[0] != "ferry" {
		return
	}
	command, rest, err := new(app).commands().Find(words[1:])
	check.OK(r.t, cmp.Or(err, command.ParseFlags(rest), command.ValidateArgs(command.Flags().Args()), command.ValidateRequiredFlags()))
}

// Each page starts where the README ends.
func TestTheManualsExamplesWork(t *testing.T) {
	for _, page := range check.Must(filepath.Glob("../../docs/*.md")) {
		if testing.Short() || !example.Match(check.Must(os.ReadFile(page))) {
			continue
		}
		t.Run(filepath.Base(page), func(t *testing.T) {
			r := newReader(t)
			t.Parallel()
			r.follow("../../README.md")
			r.at = "cern"
			r.follow(page)
		})
	}
}

func TestTheManualsLinksLeadSomewhereAndItHasEveryCommand(t *testing.T) {
	for _, page := range append(check.Must(filepath.Glob("../../docs/*.md")), "../../README.md") {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`).FindAllStringSubmatch(string(check.Must(os.ReadFile(page))), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(link[1], filepath.Base(page)))
			_, err := os.Stat(target)
			check.OK(t, err)
			if link[2] != "" {
				headings := strings.NewReplacer(" ", "-", ",", "", "`", "").Replace(strings.ToLower(string(check.Must(os.ReadFile(target)))))
				check.That(t, strings.Contains(headings, "#-"+link[2]+"\n"), "%s links to %s", page, link[0])
			}
		}
	}
	reference := string(check.Must(os.ReadFile("../../docs/commands.md")))
	for _, command := range new(app).commands().Commands() {
		check.That(t, regexp.MustCompile("`"+command.Name()+"[ `]").MatchString(reference), "commands.md lacks %s", command.Name())
	}
}

func TestTheTestsThatTheManualCitesExist(t *testing.T) {
	var source []byte
	check.OK(t, filepath.WalkDir("../..", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") {
			source = append(source, check.Must(os.ReadFile(path))...)
		}
		return err
	}))
	cited := regexp.MustCompile("`(Test\\w+)`").FindAllSubmatch(check.Must(os.ReadFile("../../docs/reliability.md")), -1)
	check.That(t, len(cited) > 0, "it cites none")
	for _, name := range cited {
		check.That(t, bytes.Contains(source, fmt.Appendf(nil, "func %s(", name[1])), "there is no %s", name[1])
	}
}
