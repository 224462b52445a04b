package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

// flags gives a flag so many different values.
func repeatFlag(n int, flag, format string) (args []string) {
	for i := range n {
		args = append(args, flag, fmt.Sprintf(format, i))
	}
	return args
}

func TestEachLimitIsExactUnderAMemoryCap(t *testing.T) {
	if _, err := exec.LookPath("prlimit"); err != nil || testing.Short() {
		t.Skip("it needs prlimit, and no race detector")
	}
	t.Parallel()
	a, dir := &member{t: t, home: t.TempDir()}, t.TempDir()
	a.run("init", "--name", "a", "--listen", "127.0.0.1:0")
	b := &member{t: t, home: t.TempDir()}
	b.run("init", "--name", "b", "--listen", "none")
	stop := check.Must(start(exec.Command("prlimit", "--data=1500000000", "ferry", "--home", a.home, "serve", "--log", "error"), t.Output())) //nolint:noctx // it is ended below
	defer stop(os.Kill)
	write(t, dir+"/x", []byte("x"))
	a.run("publish", dir+"/x", "--as", "a:x")
	x, cat, number := strings.Repeat, slices.Concat[[]string], strconv.Itoa
	words := strings.Fields
	last := func(command string, spell func(int) string) func(int) []string {
		return func(n int) []string { return append(words(command), spell(n)) }
	}
	long := func(prefix string) func(int) string {
		return func(n int) string { return prefix + x("x", n-len(prefix)) }
	}
	with := func(format string) func(int) string { return func(n int) string { return fmt.Sprintf(format, n) } }
	many := func(command, flag, format string) func(int) []string {
		return func(n int) []string { return cat(words(command), repeatFlag(n, flag, format)) }
	}
	file := func(command string, contents func(int) string) func(int) []string {
		return func(n int) []string {
			write(t, dir+"/list", []byte(contents(n)))
			return append(words(command), dir+"/list")
		}
	}
	config := func(contents func(int) string) func(int) []string {
		return func(n int) []string {
			write(t, b.home+"/ferry.toml", []byte(contents(n)))
			return words("status --home " + b.home)
		}
	}
	const hook, archive = "[[hook]]\non = 'alarm'\ncommand = ['true']\n", "[archive]\narchive = ['true']\nrecall = ['true']\nstatus = ['true']\n"
	publish, rule := "publish "+dir+"/x --as", "rule add a:x --dry-run"
	for what, c := range map[string]struct {
		limit int
		args  func(int) []string
	}{
		"dataset name": {500, last(publish, long("a:"))},
		"path":         {4096, last("locate a:x", func(n int) string { return x("x/", n)[:n-1] + "x" })},
		"group name":   {64, last("invite --group", long(""))},
		"groups":       {64, many("invite", "--group", "g%d")},
		"uses":         {100_000, last("invite --uses", number)},
		"attributes":   {256, many(publish+" a:many", "--attr", "k%d=v")},
		"attribute":    {4096, last("attr a:x --attr", func(n int) string { return "k=" + x("v", n) })},
		"message":      {1024, last("attr a:x --attr m=1 -m", long(""))},
		"filter":       {64 << 10, last("ls --where", long("k="))},
		"conditions":   {1024, last("ls --where", func(n int) string { return x(",k=1", n)[1:] })},
		"globs":        {256, many("files a:x", "--include", "g%d")},
		"glob":         {4096, last("files a:x --include", long(""))},
		"patterns":     {16, many("attr a:x", "--attr-pattern", "(?P<k%d>x)")},
		"paths": {10_000, func(n int) []string {
			return cat(words("publish --as a:paths"), slices.Repeat([]string{dir + "/x"}, n))
		}},
		"list of files":   {1_000_000, file("locate a:x --files", func(n int) string { return strings.Join(repeatFlag(n, "", "%d"), "\n") })},
		"priority":        {1000, last("subscribe a:none --priority", number)},
		"retries":         {1_000_000, last("settings --retries", number)},
		"backoff":         {86400, last("settings --backoff", with("%ds"))},
		"lanes":           {64, last("link set * --lanes", number)},
		"concurrency":     {256, last("link set * --concurrency", number)},
		"weight":          {1_000_000, last("link set * --reset --share", with("cms=%d"))},
		"shares":          {64, many("link set * --reset", "--share", "g%d=1")},
		"cost":            {365 * 86400, last("link set * --cost", number)},
		"TCP buffer":      {1 << 30, last("link set * --tcp-buffer", number)},
		"site expression": {64 << 10, last("settings --prefer", func(n int) string { return "a" + x(" ", n-3) + "|a" })},
		"brackets":        {32, last("settings --prefer", func(n int) string { return x("(", n) + "a" + x(")", n) })},
		"copies":          {1000, last(rule+" --on a --copies", number)},
		"rule's sites":    {4096, last(rule+" --copies 1 --on", func(n int) string { return "a" + x(" ", n-3) + "|a" })},
		"grace":           {365 * 86400, last(rule+" --on a --copies 1 --grace", with("%ds"))},
		"readers":         {256, many("readers a:x", "--set", "g%d")},
		"wait":            {365 * 86400, last("destroy a:doomed --after", with("%ds"))},
		"quota":           {1024, last("settings --quota", with("%dPiB"))},
		"quotas":          {1024, many("settings", "--quota", "g%d=1GB")},
		"accepted groups": {1024, many("settings", "--accept", "g%d")},
		"token's life":    {366, last("token --ttl", with("%dd"))},
		"chunks":          {4096, last("verify a:x --site a --chunks", number)},
		"ferry.toml":      {1 << 20, config(long("#"))},
		"hooks":           {256, config(func(n int) string { return x(hook, n) })},
		"hook's time":     {86400, config(with(hook + "timeout = '%ds'"))},
		"batch":           {10_000, config(with(archive + "batch = %d"))},
		"drives":          {64, config(with(archive + "drives = %d"))},
		"library id":      {256, config(func(n int) string { return with(archive+"batch = %d\n")(1) + "id = '" + x("i", n) + "'" })},
		"URL":             {512, config(func(n int) string { return "[http]\nurl = '" + long("https://")(n) + "'" })},
		"bytes of a list": {160 << 20, file("locate a:x --files", func(n int) string { return "x" + x(" ", n-1) })},
		"all attributes": {256 << 10, func(n int) []string {
			value := "k%03[1]d=" + x("v", 2044)
			return cat(words(publish+" a:heavy"), repeatFlag(127, "--attr", value), []string{"--attr", "last=" + x("v", n-127*2050-6)})
		}},
		"tags": {64, func(n int) []string {
			return many("init --name b --listen none --home "+t.TempDir(), "--tag", "k%d")(n)
		}},
		"tag": {256, func(n int) []string {
			return words("init --name b --listen none --home " + t.TempDir() + " --tag k=" + x("v", n))
		}},
		"addresses": {16, func(n int) []string {
			return many("init --name b --listen none --home "+t.TempDir(), "--announce", "127.0.0.1:1%d")(n)
		}},
	} {
		if what == "wait" {
			a.run("publish", dir+"/x", "--as", "a:doomed")
		}
		for n := c.limit + 1; n >= c.limit; n-- {
			out, err := ferry(a.home, c.args(n)...).CombinedOutput()
			// These complaints come after the limit has been checked.
			later := regexp.MustCompile("has no file|is this site").Match(out) || what == "paths"
			if refused := err != nil && bytes.Contains(out, []byte("limit")); refused != (n > c.limit) || err != nil && !refused && !later {
				t.Errorf("%s of %d: %v: %.300s", what, n, err, out)
			}
		}
	}
	check.Equal(t, stop(syscall.SIGTERM), 0)
}
