package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
)

// attempt runs a command that may fail, and returns its standard error and exit status. It fails the test if the
// command prints a stack trace, or claims that nothing is lost.
func (m *member) attempt(args ...string) (stderr string, status int) {
	var output bytes.Buffer
	command := ferry(m.home, args...)
	command.Stderr = &output
	status = exitStatus(command.Run())

	for _, forbidden := range []string{"goroutine", ".go:", "nothing is lost"} {
		check.That(m.t, !strings.Contains(output.String(), forbidden), "ferry %v said: %s", args, &output)
	}
	return output.String(), status
}

// databaseAlarm returns the member's alarm about its database, or "" if there is no such alarm.
func (m *member) databaseAlarm() string {
	for _, alarm := range ask[node.Status](m, "status")[0].Alarms {
		if alarm.Kind == node.AlarmDatabase {
			return alarm.Message
		}
	}
	return ""
}

// flipInLargest flips a bit in the middle of the largest file in the home that matches a pattern.
func (m *member) flipInLargest(pattern string) {
	size := func(path string) int64 { return check.Must(os.Stat(path)).Size() }
	paths := check.Must(filepath.Glob(filepath.Join(m.home, pattern)))
	path := slices.MaxFunc(paths, func(a, b string) int { return int(size(a) - size(b)) })

	file := check.Must(os.OpenFile(path, os.O_RDWR, 0))
	defer file.Close()

	b := make([]byte, 1)
	check.Must(file.ReadAt(b, size(path)/2))
	b[0] ^= 1
	check.Must(file.WriteAt(b, size(path)/2))
}

// newSiteWithBigTable returns a site that is not serving, and most of whose database lies in a single .sst file.
func newSiteWithBigTable(t *testing.T) *member {
	m := &member{t: t, home: t.TempDir()}
	m.run("init", "--name", "a", "--listen", "127.0.0.1:0")
	m.run("subscribe", "a:other*")

	source := t.TempDir()
	for i := range 1000 {
		write(t, fmt.Sprintf("%s/f%d", source, i), fmt.Append(nil, i))
	}
	m.run("publish", source, "--as", "a:d")
	return m
}

func TestADamagedLogIsNamedAndWhatFollowsTheDamageIsSaved(t *testing.T) {
	t.Parallel()
	m := founder(t)
	source := t.TempDir()
	write(t, source+"/f", []byte("content"))
	m.run("subscribe", "a:other*")
	for i := range 8 {
		m.run("publish", source, "--as", fmt.Sprint("a:d", i))
	}
	m.stop(os.Kill)
	m.flipInLargest("db/*.log")

	said, _ := m.attempt("ls")
	check.That(t, strings.Contains(said, ".log has changed since it was written"), "it said: %s", said)
	check.That(t, strings.Count(m.run("ls"), "a:d") >= 7, "too few datasets are left")
	check.That(t, strings.Contains(m.run("doctor"), "Saved: 1 subscription"), "the doctor does not say what was saved")

	said, _ = m.attempt("verify")
	check.That(t, strings.Contains(said, "were not checked"), "verify said: %s", said)

	said, status := m.attempt("backup", t.TempDir()+"/b.zip")
	check.That(t, status == 0 && strings.Contains(said, "keep the earlier backups"), "backup said: %s", said)

	check.OK(t, os.RemoveAll(check.Must(filepath.Glob(m.home + "/db.damaged-*"))[0]))
	check.Equal(t, m.databaseAlarm(), "")
}

func TestABackupOfADamagedTableFailsAndTheNextCommandRecovers(t *testing.T) {
	t.Parallel()
	m := newSiteWithBigTable(t)
	backup := t.TempDir() + "/b.zip"
	m.flipInLargest("db/*.sst")

	said, status := m.attempt("backup", backup)
	if status == 0 { // The damage was found while the node started.
		check.That(t, strings.Contains(said, "keep the earlier backups"), "backup said: %s", said)
	} else {
		check.That(t, strings.Contains(said, "is damaged"), "backup said: %s", said)
		check.Equal(t, len(check.Must(os.ReadDir(filepath.Dir(backup)))), 0)
	}

	check.That(t, strings.Contains(m.databaseAlarm(), ".sst"), "the alarm does not name the table")
	check.Equal(t, len(ask[node.Status](m, "status")[0].Subscriptions), 1)
}

func TestAServerGoesOnAfterItFindsATableDamaged(t *testing.T) {
	t.Parallel()
	m := newSiteWithBigTable(t)
	// The damage comes first, because a running node may already have the block in its cache, and not read it again.
	m.flipInLargest("db/*.sst")
	m.serve()
	m.attempt("doctor")

	eventually(t, "it serves again", func() bool { return ask[node.Status](m, "status")[0].Online })
	check.That(t, strings.Contains(m.databaseAlarm(), "was damaged"), "there is no alarm")
	check.Equal(t, m.stop(syscall.SIGTERM), 0)
}

func TestTheFirstReleasesHomeIsMirroredOnceOpened(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	check.Tool(t, "tar", "-xzf", releases+"/1/homes.tar.gz", "--no-same-owner", "-C", dir)
	m := &member{t: t, home: dir + "/a"}

	before := ask[node.Status](m, "status")[0]
	settings := m.run("settings")
	check.Equal(t, m.databaseAlarm(), "")
	check.That(t, len(before.Subscriptions) > 0, "the release's home has no subscription")

	check.OK(t, os.RemoveAll(m.home+"/db"))
	check.That(t, strings.Contains(m.databaseAlarm(), "was missing"), "there is no alarm")
	check.Equal(t, ask[node.Status](m, "status")[0].Subscriptions, before.Subscriptions)
	check.Equal(t, m.run("settings"), settings)
}
