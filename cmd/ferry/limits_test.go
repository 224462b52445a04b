package main

import (
	"bytes"
	"fmt"
	"maps"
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

// A limitCase is one limit, with the way to test it.
type limitCase struct {
	limit int
	args  argsFunc
}

// An argsFunc returns the arguments of a command that uses n of some limited thing.
type argsFunc func(n int) []string

// A textFunc returns an argument, or a file's contents, that uses n of some limited thing.
type textFunc func(n int) string

// repeatFlag gives a flag n times, with n different values that format makes from the numbers below n.
func repeatFlag(n int, flag, format string) (args []string) {
	for i := range n {
		args = append(args, flag, fmt.Sprintf(format, i))
	}
	return args
}

// endingIn tests a limit on a command's last argument.
func endingIn(command string, argument textFunc) argsFunc {
	return func(n int) []string { return append(strings.Fields(command), argument(n)) }
}

// withFlags tests a limit on how often a flag is given.
func withFlags(command, flag, format string) argsFunc {
	return func(n int) []string { return append(strings.Fields(command), repeatFlag(n, flag, format)...) }
}

// padded makes a text of n bytes that starts with prefix.
func padded(prefix string) textFunc {
	return func(n int) string { return prefix + strings.Repeat("x", n-len(prefix)) }
}

// formatted puts n into a format.
func formatted(format string) textFunc {
	return func(n int) string { return fmt.Sprintf(format, n) }
}

// longSiteExpression returns a valid site expression of n bytes.
func longSiteExpression(n int) string { return "a" + strings.Repeat(" ", n-3) + "|a" }

// datasetLimits returns the limits on names, attributes and choices of files. dir contains the file x, which is also
// the only file of the dataset a:x.
func datasetLimits(t *testing.T, dir string) map[string]limitCase {
	publish := "publish " + dir + "/x --as"

	longPath := func(n int) string { return strings.Repeat("x/", n)[:n-1] + "x" }
	longAttribute := func(n int) string { return "k=" + strings.Repeat("v", n) }
	conditions := func(n int) string { return strings.Repeat(",k=1", n)[1:] }
	manyPaths := func(n int) []string {
		return append(strings.Fields("publish --as a:paths"), slices.Repeat([]string{dir + "/x"}, n)...)
	}
	// The first 127 attributes count for 2,050 bytes each, and the last attribute brings the total to n bytes.
	heavyAttributes := func(n int) []string {
		first := repeatFlag(127, "--attr", "k%03[1]d="+strings.Repeat("v", 2044))
		last := []string{"--attr", "last=" + strings.Repeat("v", n-127*2050-6)}
		return slices.Concat(strings.Fields(publish+" a:heavy"), first, last)
	}

	withList := func(contents textFunc) argsFunc {
		return func(n int) []string {
			write(t, dir+"/list", []byte(contents(n)))
			return []string{"locate", "a:x", "--files", dir + "/list"}
		}
	}
	manyLines := func(n int) string { return strings.Join(repeatFlag(n, "", "%d"), "\n") }
	oneLongLine := func(n int) string { return "x" + strings.Repeat(" ", n-1) }

	return map[string]limitCase{
		"dataset name":    {500, endingIn(publish, padded("a:"))},
		"path":            {4096, endingIn("locate a:x", longPath)},
		"attributes":      {256, withFlags(publish+" a:many", "--attr", "k%d=v")},
		"attribute":       {4096, endingIn("attr a:x --attr", longAttribute)},
		"all attributes":  {256 << 10, heavyAttributes},
		"message":         {1024, endingIn("attr a:x --attr m=1 -m", padded(""))},
		"filter":          {64 << 10, endingIn("ls --where", padded("k="))},
		"conditions":      {1024, endingIn("ls --where", conditions)},
		"globs":           {256, withFlags("files a:x", "--include", "g%d")},
		"glob":            {4096, endingIn("files a:x --include", padded(""))},
		"patterns":        {16, withFlags("attr a:x", "--attr-pattern", "(?P<k%d>x)")},
		"paths":           {10_000, manyPaths},
		"list of files":   {1_000_000, withList(manyLines)},
		"bytes of a list": {160 << 20, withList(oneLongLine)},
		"readers":         {256, withFlags("readers a:x", "--set", "g%d")},
		"wait":            {365 * 86400, endingIn("destroy a:doomed --after", formatted("%ds"))},
		"chunks":          {4096, endingIn("verify a:x --site a --chunks", strconv.Itoa)},
	}
}

// memberLimits returns the limits on invites, tokens, and what a new member says about itself.
func memberLimits(t *testing.T) map[string]limitCase {
	// inNewHome runs an init command in a home of its own.
	inNewHome := func(args argsFunc) argsFunc {
		return func(n int) []string { return append(args(n), "--home", t.TempDir()) }
	}
	const initSite = "init --name b --listen none"
	longTag := func(n int) string { return "k=" + strings.Repeat("v", n) }

	return map[string]limitCase{
		"group name":   {64, endingIn("invite --group", padded(""))},
		"groups":       {64, withFlags("invite", "--group", "g%d")},
		"uses":         {100_000, endingIn("invite --uses", strconv.Itoa)},
		"token's life": {366, endingIn("token --ttl", formatted("%dd"))},
		"tags":         {64, inNewHome(withFlags(initSite, "--tag", "k%d"))},
		"tag":          {256, inNewHome(endingIn(initSite+" --tag", longTag))},
		"addresses":    {16, inNewHome(withFlags(initSite, "--announce", "127.0.0.1:1%d"))},
	}
}

// settingLimits returns the limits on the settings of sites, links, subscriptions and rules.
func settingLimits() map[string]limitCase {
	const rule = "rule add a:x --dry-run"
	brackets := func(n int) string { return strings.Repeat("(", n) + "a" + strings.Repeat(")", n) }

	return map[string]limitCase{
		"priority":        {1000, endingIn("subscribe a:none --priority", strconv.Itoa)},
		"retries":         {1_000_000, endingIn("settings --retries", strconv.Itoa)},
		"backoff":         {86400, endingIn("settings --backoff", formatted("%ds"))},
		"lanes":           {64, endingIn("link set * --lanes", strconv.Itoa)},
		"concurrency":     {256, endingIn("link set * --concurrency", strconv.Itoa)},
		"weight":          {1_000_000, endingIn("link set * --reset --share", formatted("cms=%d"))},
		"shares":          {64, withFlags("link set * --reset", "--share", "g%d=1")},
		"cost":            {365 * 86400, endingIn("link set * --cost", strconv.Itoa)},
		"TCP buffer":      {1 << 30, endingIn("link set * --tcp-buffer", strconv.Itoa)},
		"site expression": {64 << 10, endingIn("settings --prefer", longSiteExpression)},
		"brackets":        {32, endingIn("settings --prefer", brackets)},
		"copies":          {1000, endingIn(rule+" --on a --copies", strconv.Itoa)},
		"rule's sites":    {4096, endingIn(rule+" --copies 1 --on", longSiteExpression)},
		"grace":           {365 * 86400, endingIn(rule+" --on a --copies 1 --grace", formatted("%ds"))},
		"quota":           {1024, endingIn("settings --quota", formatted("%dPiB"))},
		"quotas":          {1024, withFlags("settings", "--quota", "g%d=1GB")},
		"accepted groups": {1024, withFlags("settings", "--accept", "g%d")},
	}
}

// configLimits returns the limits on ferry.toml. Each case overwrites that file in the given home.
func configLimits(t *testing.T, home string) map[string]limitCase {
	const (
		hook    = "[[hook]]\non = 'alarm'\ncommand = ['true']\n"
		archive = "[archive]\narchive = ['true']\nrecall = ['true']\nstatus = ['true']\n"
	)
	withConfig := func(contents textFunc) argsFunc {
		return func(n int) []string {
			write(t, home+"/ferry.toml", []byte(contents(n)))
			return []string{"status", "--home", home}
		}
	}
	hooks := func(n int) string { return strings.Repeat(hook, n) }
	libraryID := func(n int) string { return archive + "batch = 1\nid = '" + strings.Repeat("i", n) + "'" }
	longURL := func(n int) string { return "[http]\nurl = '" + padded("https://")(n) + "'" }

	return map[string]limitCase{
		"ferry.toml":  {1 << 20, withConfig(padded("#"))},
		"hooks":       {256, withConfig(hooks)},
		"hook's time": {86400, withConfig(formatted(hook + "timeout = '%ds'"))},
		"batch":       {10_000, withConfig(formatted(archive + "batch = %d"))},
		"drives":      {64, withConfig(formatted(archive + "drives = %d"))},
		"library id":  {256, withConfig(libraryID)},
		"URL":         {512, withConfig(longURL)},
	}
}

// For each limit, a command must be refused by name just over the limit, and must work exactly at the limit.
func TestEachLimitIsExactUnderAMemoryCap(t *testing.T) {
	if _, err := exec.LookPath("prlimit"); err != nil || testing.Short() {
		t.Skip("this test needs prlimit, and cannot run under the race detector")
	}
	t.Parallel()

	a := &member{t: t, home: t.TempDir()}
	a.run("init", "--name", "a", "--listen", "127.0.0.1:0")
	b := &member{t: t, home: t.TempDir()}
	b.run("init", "--name", "b", "--listen", "none")

	capped := []string{"--data=1500000000", "ferry", "--home", a.home, "serve", "--log", "error"}
	stop := check.Must(start(exec.Command("prlimit", capped...), t.Output())) //nolint:noctx // stop ends the process
	defer stop(os.Kill)

	dir := t.TempDir()
	write(t, dir+"/x", []byte("x"))
	a.run("publish", dir+"/x", "--as", "a:x")
	a.run("publish", dir+"/x", "--as", "a:doomed")

	cases := datasetLimits(t, dir)
	maps.Copy(cases, memberLimits(t))
	maps.Copy(cases, settingLimits())
	maps.Copy(cases, configLimits(t, b.home))

	// Some commands fail for another reason, but only after their input has passed the limit.
	laterFailure := regexp.MustCompile("has no file|is this site")
	for what, c := range cases {
		for _, n := range []int{c.limit + 1, c.limit} {
			out, err := ferry(a.home, c.args(n)...).CombinedOutput()
			refused := err != nil && bytes.Contains(out, []byte("limit"))
			unexpectedFailure := err != nil && !refused && !laterFailure.Match(out) && what != "paths"
			if refused != (n > c.limit) || unexpectedFailure {
				t.Errorf("%s of %d: %v: %.300s", what, n, err, out)
			}
		}
	}
	check.Equal(t, stop(syscall.SIGTERM), 0)
}
