package storageroot_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk/disktest"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/node/internal/sitetest"
	"github.com/ferrymesh/ferry/node/internal/storageroot"
)

func TestAWriteTestRemembersWhetherTheStorageIsWriteOnce(t *testing.T) {
	mounts := new(disktest.Disk)
	root := storageroot.Root{Root: posix.Root{Disk: mounts, Path: sitetest.TempDir(t), Mesh: "mesh", Owner: "owner"}}
	check.Fails(t, root.TestWrite(), "is offline")
	check.OK(t, root.Create())

	mounts.Mount(root.Path, disktest.Quirks{WriteOnce: true})
	check.That(t, errors.Is(root.TestWrite(), posix.ErrWriteOnce), "write-once storage was not noticed")
	check.Fails(t, root.CheckRewritable(), "cannot take replicas")

	mounts.Mount(root.Path, disktest.Quirks{})
	check.OK(t, root.TestWrite())
	check.OK(t, root.CheckRewritable())
}

func TestARootWhoseMarkerIsDamagedIsNotThisNodes(t *testing.T) {
	own := posix.Root{Disk: machine.Real().Disk, Path: sitetest.TempDir(t), Mesh: "mesh", Owner: "owner"}
	check.OK(t, own.Create())
	root := storageroot.Root{Root: own}
	check.OK(t, root.CheckOwner(""))

	damaged := own
	damaged.Owner = "garbage"
	check.OK(t, damaged.Claim())
	check.Fails(t, root.CheckOwner(""), "shares the storage root of garbage")
	check.Equal(t, root.OtherOwner(""), "")
}

func TestASecondNodeOwnsASharedRootOnlyOnceTheFirstIsRevoked(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	first := cern.Join(sitetest.Config{Name: "first"})
	second := cern.Join(sitetest.Config{Name: "second", Root: first.Root})
	cern.PublishInPlace("cern:run", sitetest.Files{"a": "1"})
	file := filepath.Join(second.Fetch("cern:run"), "a")

	second.Restart()
	_, err := second.Drop(t.Context(), "cern:run")
	check.Fails(t, err, "shares the storage root of")
	check.That(t, sitetest.Exists(file), "a file was deleted from another node's root")

	check.Must(cern.RevokeAndReport(t.Context(), node.RevokeOptions{Site: "first", Force: true}))
	sitetest.Eventually(t, "the second node owns the root", func() bool {
		return posix.OwnerOf(machine.Real().Disk, second.Root) == second.Status().ID
	})
}

func TestARestrictedReplicaIsClosedToLocalUsersAgainAtTheStart(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	folder := cern.PublishCopy("cern:run", sitetest.Files{"a": "1"})
	isClosed := func() bool { return check.Must(os.Stat(folder)).Mode().Perm() == 0o700 }

	check.OK(t, os.Chmod(folder, 0o755))
	check.Must(cern.SetReaders(t.Context(), node.ReaderOptions{Dataset: "cern:run", Set: &[]string{"cern"}}))
	sitetest.Eventually(t, "the folder is closed", isClosed)

	cern.Stop()
	check.OK(t, os.Chmod(folder, 0o755))
	cern.Restart()
	sitetest.Eventually(t, "the folder is closed again", isClosed)
}
