// Package sitetest runs real nodes for the tests of the services that need a whole site.
//
// [Found] starts a mesh of one [Site], and [Site.Join] adds a member to it. Each node lives in a temporary folder,
// listens on loopback, and stops when its test ends. Package node imports the services, so only a service's external
// test package can import this package.
package sitetest

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/node"
)

const (
	// timeout ends a wait that would otherwise hang a failing test. It is far longer than any passing test needs.
	timeout   = time.Minute
	pollEvery = 20 * time.Millisecond
)

// Config describes a new member. Only Name is required.
type Config struct {
	Name string
	Tags map[string]string
	// Root is the storage root. The default is a new temporary folder.
	Root string
	// HookOn names an event for which the site has a hook. [Site.NextHookInput] returns what that hook reads.
	HookOn string
	// Clock replaces the machine's time of day.
	Clock func() time.Time
}

// A Site is one member of a test's mesh. Its methods, unlike those of the embedded node, stop the test if they fail.
type Site struct {
	*node.Node
	// Root is the path of the storage root.
	Root string

	t          *testing.T
	options    node.Options
	hookInputs hookRecorder
}

// Found starts the first site of a new mesh.
func Found(t *testing.T, config Config) *Site {
	t.Helper()
	return newSite(t, config, node.Init)
}

// Join starts another site in this site's mesh. This site must be the founder, and must be serving.
func (s *Site) Join(config Config) *Site {
	s.t.Helper()
	invite, err := s.Invite(s.t.Context(), node.InviteOptions{})
	check.OK(s.t, err)

	member := newSite(s.t, config, func(options node.Options, setup node.Setup) (node.Status, error) {
		return node.Join(s.t.Context(), options, invite.Token, setup)
	})
	Eventually(s.t, "the new member connects", func() bool { return member.Status().Peers > 0 })
	return member
}

// newSite has prepare fill a new home, and then starts the node in that home.
func newSite(t *testing.T, config Config, prepare func(node.Options, node.Setup) (node.Status, error)) *Site {
	t.Helper()
	s := &Site{Root: config.Root, t: t, hookInputs: make(hookRecorder)}
	if s.Root == "" {
		s.Root = TempDir(t)
	}
	s.options = node.Options{Home: TempDir(t), Machine: machine.Real()}
	s.options.Machine.Commands = s.hookInputs
	if config.Clock != nil {
		s.options.Machine.Clock = config.Clock
	}

	_, err := prepare(s.options, node.Setup{Name: config.Name, Root: s.Root, Listen: "127.0.0.1:0", Tags: config.Tags})
	check.OK(t, err)
	if config.HookOn != "" {
		s.addHook(config.HookOn)
	}

	s.Restart()
	t.Cleanup(s.Stop)
	return s
}

// Stop closes the site's node, if it is running.
func (s *Site) Stop() {
	s.t.Helper()
	if s.Node != nil {
		check.OK(s.t, s.Close())
	}
}

// Restart stops the site's node, and opens it again as a serving node.
func (s *Site) Restart() {
	s.t.Helper()
	s.reopen(false)
}

// RestartTransient stops the site's node, and opens it again as a transient node. Such a node does nothing in the
// background, so it does not repair the damage that a test has done.
func (s *Site) RestartTransient() {
	s.t.Helper()
	s.reopen(true)
}

func (s *Site) reopen(transient bool) {
	s.t.Helper()
	s.Stop()

	options := s.options
	options.Transient = transient
	n, err := node.Open(options)
	check.OK(s.t, err)
	s.Node = n
}

// Home returns the path of the site's home.
func (s *Site) Home() string { return s.options.Home }

// LoseDatabase stops the site's node and deletes its database.
func (s *Site) LoseDatabase() {
	s.t.Helper()
	s.Stop()
	database := filepath.Join(s.options.Home, "db")
	check.That(s.t, Exists(database), "there is no database at %s", database)
	check.OK(s.t, os.RemoveAll(database))
}

// UnmountRoot makes the storage root go offline. The returned function brings the root back.
func (s *Site) UnmountRoot() (mount func()) {
	s.t.Helper()
	away := s.Root + ".away"
	check.OK(s.t, os.Rename(s.Root, away))
	return func() { check.OK(s.t, os.Rename(away, s.Root)) }
}

// HasAlarm reports whether the site has an alarm of a kind whose message contains the given words.
func (s *Site) HasAlarm(kind node.AlarmKind, words string) bool {
	return slices.ContainsFunc(s.Status().Alarms, func(alarm node.Alarm) bool {
		return alarm.Kind == kind && strings.Contains(alarm.Message, words)
	})
}

// Diagnosis runs the doctor, and returns the result of the check with the given name.
func (s *Site) Diagnosis(name string) node.Diagnosis {
	s.t.Helper()
	all, err := s.Doctor(s.t.Context())
	check.OK(s.t, err)

	i := slices.IndexFunc(all, func(d node.Diagnosis) bool { return d.Check == name })
	check.That(s.t, i >= 0, "the doctor has no check %q: %+v", name, all)
	return all[i]
}

// Eventually waits until a condition holds. The text in expectation says what the test was waiting for, if it fails.
func Eventually(t *testing.T, expectation string, condition func() bool) {
	t.Helper()
	deadline := time.Now().Add(timeout)
	for !condition() {
		check.That(t, time.Now().Before(deadline), "gave up waiting until %s", expectation)
		time.Sleep(pollEvery)
	}
}

// Contains stops the test unless text contains the given words.
func Contains(t *testing.T, text, words string) {
	t.Helper()
	check.That(t, strings.Contains(text, words), "%q does not contain %q", text, words)
}
