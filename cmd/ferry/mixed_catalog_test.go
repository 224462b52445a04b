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
	first := firstRelease(t)
	t.Parallel()

	current = mixedSite{t, "new", "ferry", t.TempDir()}
	old = mixedSite{t, "old", first, t.TempDir()}
	current.must("init", "--name", current.name, "--listen", "127.0.0.1:0")
	stopCurrent = current.serve()
	current.admits(old)
	return current, old, stopCurrent
}

// admits makes a newcomer join the group cms, with an invite from this site.
func (s mixedSite) admits(newcomer mixedSite) {
	newcomer.must("join", s.must("invite", "--group", "cms"), "--name", newcomer.name, "--listen", "127.0.0.1:0")
}

// manyFiles returns a folder with too many files for their list to fit inside a publication's record.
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
	readers := site.must("readers", "cms:old", "--json")
	check.That(t, strings.Contains(readers, `"groups":["cms"]`), "the dataset's readers are lost")
}
