package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

// mixedMesh returns a serving founder of this release, and a member of the first release that does not serve.
func mixedMesh(t *testing.T) (current, old mixedSite, stopCurrent func()) {
	first := os.Getenv(firstReleaseVariable)
	if first == "" {
		t.Skipf("%s does not name a binary of the first release", firstReleaseVariable)
	}
	t.Parallel()

	current, old = mixedSite{t, "new", "ferry", t.TempDir()}, mixedSite{t, "old", first, t.TempDir()}
	current.must("init", "--name", current.name, "--listen", "127.0.0.1:0")
	stopCurrent = current.serve()
	current.admits(old)
	return current, old, stopCurrent
}

func (s mixedSite) admits(newcomer mixedSite) {
	newcomer.must("join", s.must("invite", "--group", "cms"), "--name", newcomer.name, "--listen", "127.0.0.1:0")
}

// manyFiles returns a folder of so many files that their list does not fit in a publication's record.
func manyFiles(t *testing.T) string {
	folder := t.TempDir()
	for i := range 50 {
		write(t, filepath.Join(folder, fmt.Sprint("file", i)), fmt.Append(nil, i))
	}
	return folder
}

func TestTheFirstReleaseIsNotMisledByAMendingAndHeedsItOnceUpgraded(t *testing.T) {
	owner, writer, stopOwner := mixedMesh(t)
	bystander := mixedSite{t, "bystander", writer.binary, t.TempDir()}
	owner.admits(bystander)
	stopBystander := bystander.serve()
	name, source := owner.newDataset("mended")
	owner.must("publish", source, "--as", name)

	eventually(t, "the writer can reach the bystander", func() bool {
		_, err := writer.try("ping", bystander.name)
		return err == nil
	})

	// Among sites of the first release, the record spreads and the list stays with its author.
	stopOwner()
	writer.must("publish", manyFiles(t), "--as", name)
	owner.serve()
	eventually(t, "the owner has heard of the publication", func() bool {
		return strings.Contains(owner.must("log", name, "--json"), `"by":"old"`)
	})
	_, err := owner.try("withdraw", name, "small")
	check.Fails(t, err, "by old", "ferry mend "+name)

	eventually(t, "mend names the site that is too old", func() bool {
		return strings.Contains(owner.must("mend", name, "--dry-run", "--json"), "too old at bystander")
	})
	check.That(t, strings.HasPrefix(owner.must("mend", name), "wrote off publication"), "nothing was written off")
	owner.gets(name, source)

	eventually(t, "the bystander has the mending", func() bool {
		return strings.Contains(bystander.must("log", name), "Write off")
	})
	_, err = bystander.try("files", name)
	check.Fails(t, err, "incomplete")
	stopBystander()
	bystander.binary = owner.binary
	bystander.gets(name, source)

	writer.serve()
	eventually(t, "the writer's files are restored", func() bool {
		listed, _ := owner.try("files", name)
		return strings.Contains(listed, "file49")
	})
}

func TestARootOfTheFirstReleaseDescribesItselfOnceItIsOpened(t *testing.T) {
	founder, site, stopFounder := mixedMesh(t)
	source := manyFiles(t)
	site.must("publish", source, "--as", "cms:old", "--copy", "--readers", "cms")
	stopFounder()

	site.binary = founder.binary
	site.must("status")
	check.OK(t, os.RemoveAll(filepath.Join(site.home, "db")))
	site.must("verify")
	site.gets("cms:old", source)
	check.That(t, strings.Contains(site.must("readers", "cms:old", "--json"), `"groups":["cms"]`), "its readers are lost")
}
