package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
)

// firstReleaseVariable names the environment variable with the path of the first release's binary. .ci/run sets it.
const firstReleaseVariable = "FERRY_FIRST_RELEASE"

// firstRelease returns the path of the first release's binary, and skips the test if there is none.
func firstRelease(t *testing.T) string {
	binary := os.Getenv(firstReleaseVariable)
	if binary == "" {
		t.Skipf("%s does not name a binary of the first release", firstReleaseVariable)
	}
	return binary
}

// A mixedSite is a site in a mesh of mixed releases. Its daemon and all its commands run the same binary.
type mixedSite struct {
	t                  *testing.T
	name, binary, home string
}

func TestAMeshOfThisReleaseAndTheFirst(t *testing.T) {
	first := firstRelease(t)
	t.Parallel()

	binaries := map[string]string{"old": first, "new": "ferry"}
	for founderName, joinerName := range map[string]string{"old": "new", "new": "old"} {
		t.Run(founderName+" founder", func(t *testing.T) {
			t.Parallel()
			founder := mixedSite{t, founderName, binaries[founderName], t.TempDir()}
			joiner := mixedSite{t, joinerName, binaries[joinerName], t.TempDir()}
			founder.must("init", "--name", founder.name, "--listen", "127.0.0.1:0")
			founder.serve()
			token := founder.must("invite", "--group", "cms")
			joiner.must("join", token, "--name", joiner.name, "--listen", "127.0.0.1:0")
			joiner.serve()

			for actor, other := range map[mixedSite]mixedSite{founder: joiner, joiner: founder} {
				actor.publishesAndClosesFor(other)
				actor.dropsWithKeeper(other)
				actor.cleansWithKeeper(other)
				actor.destroysCopyAt(other)
			}
			founder.revokes(joiner)
		})
	}
}

// publishesAndClosesFor publishes, changes and closes a dataset, and checks that a subscriber follows each step.
func (s mixedSite) publishesAndClosesFor(other mixedSite) {
	name, source := s.newDataset("followed")
	other.must("subscribe", name)
	s.must("publish", source, "--as", name)
	other.awaitReplica(name, source)

	write(s.t, filepath.Join(source, "small"), []byte("replaced"))
	s.must("publish", source, "--as", name)
	other.awaitReplica(name, source)
	other.gets(name, source)

	s.must("close", name)
	other.awaitDataset(name, "is closed", func(d catalog.Dataset) bool { return d.Closed })
	_, err := other.try("withdraw", name, "small")
	check.Fails(s.t, err, "closed for good")
}

// dropsWithKeeper checks that this site can drop a copy once the keeper has one, and that the keeper then cannot.
func (s mixedSite) dropsWithKeeper(keeper mixedSite) {
	name, source := s.newDataset("dropped")
	s.must("publish", source, "--as", name, "--copy")
	_, err := s.try("drop", name)
	check.Fails(s.t, err)

	keeper.replicates(name)
	s.must("drop", name)
	check.That(s.t, !s.hasReplica(name), "%s still has %s", s.name, name)
	_, err = keeper.try("drop", name)
	check.Fails(s.t, err)
	s.gets(name, source)
}

// cleansWithKeeper checks that this site can clean its original files once a rule has copied them to the keeper.
func (s mixedSite) cleansWithKeeper(keeper mixedSite) {
	name, source := s.newDataset("cleaned")
	_, expected := s.newDataset("cleaned")
	s.must("publish", source, "--as", name)
	s.must("rule", "add", name, "--copies", "1", "--on", keeper.name)
	keeper.awaitReplica(name, source)
	for _, site := range []mixedSite{s, keeper} {
		eventually(s.t, "the rules hold, as "+site.name+" sees it", func() bool {
			rules := site.must("rule", "ls", "--json")
			allOK := strings.Count(rules, `"state":"ok"`) == strings.Count(rules, `"state"`)
			return strings.Contains(rules, name) && allOK
		})
	}

	s.must("clean", name)
	_, err := os.Stat(filepath.Join(source, "small"))
	check.That(s.t, os.IsNotExist(err), "%s has not cleaned %s: %v", s.name, name, err)
	s.gets(name, expected)
}

// destroysCopyAt gives three destroy orders. This site undoes the first, the holder undoes the second, and the third
// takes effect.
func (s mixedSite) destroysCopyAt(holder mixedSite) {
	name, source := s.newDataset("destroyed")
	s.must("publish", source, "--as", name, "--copy")
	holder.replicates(name)

	for _, undoer := range []mixedSite{s, holder} {
		s.must("destroy", name, "--after", "1h")
		s.awaitOrder(name, true)
		holder.awaitOrder(name, true)
		undoer.must("destroy", name, "--undo")
		s.awaitOrder(name, false)
		holder.awaitOrder(name, false)
	}
	holder.awaitReplica(name, source)

	s.must("destroy", name, "--after", "1s")
	eventually(s.t, "both sites have destroyed "+name, func() bool {
		return !s.hasReplica(name) && !holder.hasReplica(name)
	})
}

// revokes revokes the other site, and checks that the site is shut out and that its dataset stays readable.
func (s mixedSite) revokes(other mixedSite) {
	name, source := other.newDataset("left")
	other.must("publish", source, "--as", name)
	s.replicates(name)

	s.must("revoke", other.name)
	eventually(s.t, other.name+" is shut out", func() bool {
		_, err := other.try("ping", s.name)
		return err != nil
	})
	s.gets(name, source)
}

// newDataset returns a name for a dataset, and a new folder of files whose contents are unique to that name.
func (s mixedSite) newDataset(purpose string) (name, source string) {
	name = "cms:" + purpose + "-by-" + s.name
	source = s.t.TempDir()
	write(s.t, filepath.Join(source, "small"), []byte(name))
	write(s.t, filepath.Join(source, "sub", "large"), append([]byte(name), check.Bytes(1, 2*mib)...))
	return name, source
}

func (s mixedSite) command(args ...string) *exec.Cmd {
	args = append([]string{"--home", s.home}, args...)
	return exec.Command(s.binary, args...) //nolint:noctx // the caller waits for the process
}

// serve starts the site's node, which runs until the test ends or stop is called.
func (s mixedSite) serve() (stop func()) {
	signal, err := start(s.command("serve"), s.t.Output())
	check.OK(s.t, err)
	stop = func() { signal(syscall.SIGTERM) }
	s.t.Cleanup(stop)
	return stop
}

// try runs a command, and returns its standard output. If the command fails, the error includes all that it printed.
func (s mixedSite) try(args ...string) (string, error) {
	var stderr bytes.Buffer
	command := s.command(args...)
	command.Stderr = &stderr
	out, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("%s ran ferry %v: %w: %s%s", s.name, args, err, out, &stderr)
	}
	return strings.TrimSpace(string(out)), nil
}

// must is like try, for a command that must succeed.
func (s mixedSite) must(args ...string) string {
	s.t.Helper()
	out, err := s.try(args...)
	check.OK(s.t, err)
	return out
}

// replicates waits until this site has heard of a dataset, and then makes a replica of the dataset.
func (s mixedSite) replicates(name string) {
	s.t.Helper()
	s.awaitDataset(name, "is known", func(catalog.Dataset) bool { return true })
	s.must("replicate", name, "--wait")
}

// gets downloads a dataset, and checks that the download has the same files as the folder expected.
func (s mixedSite) gets(name, expected string) {
	s.t.Helper()
	dest := s.t.TempDir()
	s.must("get", name, dest)
	same(s.t, expected, dest)
}

// replica returns the folder of a dataset's replica at this site.
func (s mixedSite) replica(name string) string {
	return filepath.Join(s.home, "data", strings.Replace(name, ":", "/", 1))
}

func (s mixedSite) hasReplica(name string) bool {
	_, err := os.Stat(filepath.Join(s.replica(name), "small"))
	return err == nil
}

// awaitReplica waits until a dataset's replica has the same files as the folder expected.
func (s mixedSite) awaitReplica(name, expected string) {
	s.t.Helper()
	eventually(s.t, s.name+" has "+name, func() bool {
		return exec.CommandContext(s.t.Context(), "diff", "-rq", expected, s.replica(name)).Run() == nil
	})
}

// awaitDataset waits until this site lists a dataset for which holds returns true. what describes the condition.
func (s mixedSite) awaitDataset(name, what string, holds func(catalog.Dataset) bool) {
	s.t.Helper()
	eventually(s.t, name+" "+what+" at "+s.name, func() bool {
		var d catalog.Dataset
		out, err := s.try("ls", name, "--json")
		return err == nil && json.Unmarshal([]byte(out), &d) == nil && holds(d)
	})
}

// awaitOrder waits until this site knows of a destroy order for a dataset or, if inForce is false, knows of none.
func (s mixedSite) awaitOrder(name string, inForce bool) {
	s.t.Helper()
	s.awaitDataset(name, fmt.Sprintf("has an order to destroy it (%t)", inForce), func(d catalog.Dataset) bool {
		return d.Destruction.IsZero() != inForce
	})
}
