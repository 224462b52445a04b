package simdisk

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk"
)

// A machine is a disk, and the shared folder as that disk's node has opened it.
type machine struct {
	*Disk
	dir disk.Dir
}

// newSharedFolder returns a server whose /export has the file "f", and a client that mounts the folder on /mnt/data.
func newSharedFolder(t *testing.T, options MountOptions) (server, client machine) {
	server.Disk = New(Config{Size: 100})
	client.Disk = New(Config{Size: 1 << 20})
	check.OK(t, server.Plant("/export/f", Real([]byte("first"))))
	check.OK(t, client.Mount("/mnt/data", server.Disk, "/export", options))
	server.dir = check.Must(server.Boot().Open("/export"))
	client.dir = check.Must(client.Boot().Open("/mnt/data"))
	return server, client
}

// write writes a file in the shared folder, and does not sync it.
func (m machine) write(name, text string) error {
	file, err := m.dir.Open(name, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = file.WriteAt([]byte(text), 0)
	return err
}

func TestAMountedFolderIsTheSameFolder(t *testing.T) {
	server, client := newSharedFolder(t, MountOptions{})
	check.Equal(t, check.Must(client.dir.Lstat("f")), check.Must(server.dir.Lstat("f")))

	check.OK(t, client.dir.Move("f", client.dir, "g", false))
	check.Equal(t, read(server.dir, "g"), "first")
	check.Equal(t, string(client.Files("/", false)["mnt/data/g"].Bytes()), "first")

	check.Equal(t, check.Must(client.dir.Space()), disk.Space{Free: 95, Total: 100})
	checkIs(t, client.write("large", string(make([]byte, 96))), disk.ErrFull)

	check.OK(t, errors.Join(server.dir.Remove("g"), server.dir.Remove("large")))
	check.OK(t, check.Must(server.Boot().Open("/")).Remove("export"))
	checkIs(t, client.write("late", "1"), fs.ErrNotExist)
}

func TestNothingMovesAcrossAMountPoint(t *testing.T) {
	_, client := newSharedFolder(t, MountOptions{})
	outside := check.Must(client.Boot().Open("/mnt"))
	checkIs(t, client.dir.Move("f", outside, "f", false), syscall.EXDEV)
	checkIs(t, outside.Move("data", outside, "other", false), syscall.EBUSY)
	checkIs(t, outside.Remove("data"), syscall.EBUSY)

	mountID := func(d disk.Dir) uint64 {
		id, _ := d.(disk.Mounted).MountID()
		return id
	}
	check.OK(t, client.dir.MkdirAll("sub", 0o777))
	check.Equal(t, mountID(check.Must(outside.Sub("data/sub"))), mountID(client.dir))
	check.That(t, mountID(outside) != mountID(client.dir), "the mount has the disk's own ID")
}

func TestInventedInodeNumbersLastUntilAPowerCut(t *testing.T) {
	server, client := newSharedFolder(t, MountOptions{InventInodes: true})
	invented := check.Must(client.dir.Lstat("f")).Inode
	check.That(t, invented != check.Must(server.dir.Lstat("f")).Inode, "the real number shows")
	check.Equal(t, check.Must(check.Must(client.dir.Open("f", os.O_RDONLY, 0)).Stat()).Inode, invented)

	client.PowerOff()
	remounted := check.Must(client.Boot().Open("/mnt/data"))
	check.That(t, check.Must(remounted.Lstat("f")).Inode != invented, "the number outlasted the mount")
}

func TestCachedListingsMissOnlyOtherMachinesChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, client := newSharedFolder(t, MountOptions{CacheFor: time.Minute})
		before := check.Must(client.dir.Lstat("f"))
		check.OK(t, errors.Join(server.write("f", "longer now"), server.dir.Move("f", server.dir, "hidden", false)))

		check.Equal(t, check.Must(client.dir.Lstat("f")), before)
		check.Equal(t, check.All(t, client.dir.List()), []disk.Entry{{Name: "f"}})
		_, err := client.dir.Lstat("hidden")
		checkIs(t, err, fs.ErrNotExist)
		_, err = client.dir.Open("f", os.O_RDONLY, 0)
		checkIs(t, err, fs.ErrNotExist)
		check.Equal(t, read(client.dir, "hidden"), "longer now")

		check.OK(t, client.write("own", "123"))
		check.Equal(t, check.Must(client.dir.Lstat("own")).Size, 3)
		check.OK(t, client.dir.Remove("own"))

		time.Sleep(time.Minute)
		check.Equal(t, check.All(t, client.dir.List()), []disk.Entry{{Name: "hidden"}})
	})
}

func TestAStaleNameStillOpensItsFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, client := newSharedFolder(t, MountOptions{CacheFor: time.Minute, StaleOpens: true})
		check.Equal(t, read(client.dir, "f"), "first")
		check.OK(t, server.dir.Move("f", server.dir, "hidden", false))
		check.Equal(t, []string{read(client.dir, "f"), read(client.dir, "hidden")}, []string{"first", "first"})

		check.OK(t, server.dir.Remove("hidden"))
		_, err := client.dir.Open("f", os.O_RDONLY, 0)
		checkIs(t, err, fs.ErrNotExist)
	})
}

func TestAPowerCutForgetsOnlyItsOwnMachinesWrites(t *testing.T) {
	for _, serverFails := range []bool{true, false} {
		survivor, victim := newSharedFolder(t, MountOptions{})
		if serverFails {
			survivor, victim = victim, survivor
		}
		check.OK(t, errors.Join(victim.write("lost", "1"), survivor.write("kept", "2")))
		check.Must(victim.dir.Lock("lock"))
		_, err := survivor.dir.Lock("lock")
		checkIs(t, err, disk.ErrLocked)

		victim.SetFault(func(Op, string) error { return syscall.EIO })
		victim.PowerOff()
		check.Equal(t, []string{read(survivor.dir, "lost"), read(survivor.dir, "kept")}, []string{"", "2"})
		check.Equal(t, check.Must(survivor.dir.Space()).Free, 94)
		check.Must(survivor.dir.Lock("lock"))
	}
}

func TestLocalLocksKeepOutOnlyTheirOwnMachine(t *testing.T) {
	server, client := newSharedFolder(t, MountOptions{LocalLocks: true})
	check.Must(client.dir.Lock("lock"))
	check.Must(server.dir.Lock("lock"))
	_, err := client.dir.Lock("lock")
	checkIs(t, err, disk.ErrLocked)
}

func TestAnInventoryCountsEachGoodDurableFileOnce(t *testing.T) {
	server, client := newSharedFolder(t, MountOptions{InventInodes: true})
	left := map[string]int{}
	inventory := NewInventory(func(r Removal) { left[r.Path+" "+string(r.Contents.Bytes())] = r.Left })
	inventory.Add(server.Disk)
	inventory.Add(client.Disk)

	first := Real([]byte("first"))
	check.OK(t, errors.Join(client.Plant("/rotten", first), client.Rot("/rotten", 0)))
	check.OK(t, server.write("unsynced", "first"))
	check.OK(t, client.dir.Move("f", client.dir, ".hidden", false))
	check.That(t, len(left) == 0, "a rename counted as a removal: %v", left)
	check.Equal(t, len(inventory.Copies(first)), 1)

	check.OK(t, errors.Join(server.Plant("/export/replaced", first), server.Plant("/export/overwritten", first)))
	check.OK(t, errors.Join(server.write("new", "2"), server.dir.Move("new", server.dir, "replaced", true)))
	check.OK(t, server.write("overwritten", "other"))
	check.OK(t, client.dir.Remove(".hidden"))
	check.Equal(t, left, map[string]int{
		"/export/replaced first": 2, "/export/overwritten first": 1, "/mnt/data/.hidden first": 0,
	})
}
