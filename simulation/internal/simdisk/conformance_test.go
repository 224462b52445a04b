package simdisk

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
)

// onBothDisks runs a test on the real disk and on the simulated disk. The test gets a new folder, and its path.
func onBothDisks(t *testing.T, test func(t *testing.T, d disk.Disk, path string, dir disk.Dir)) {
	for name, d := range map[string]disk.Disk{"real": disk.OS{}, "simulated": New(Config{Size: 1 << 30}).Boot()} {
		t.Run(name, func(t *testing.T) {
			path := t.TempDir() + "/a/b"
			dir := check.Must(d.Make(path, 0o700))
			defer dir.Close()
			test(t, d, path, dir)
		})
	}
}

// checkIs checks that an error wraps want.
func checkIs(t *testing.T, err, want error) {
	t.Helper()
	check.That(t, errors.Is(err, want), "got %v, want %v", err, want)
}

func read(dir disk.Dir, name string) string { return string(check.Must(disk.ReadFile(dir, name, 100))) }

func TestFiles(t *testing.T) {
	onBothDisks(t, func(t *testing.T, _ disk.Disk, _ string, dir disk.Dir) {
		_, err := dir.Open("f", os.O_WRONLY, 0)
		checkIs(t, err, fs.ErrNotExist)
		file := check.Must(dir.Open("f", os.O_RDWR|os.O_CREATE, 0o777))
		defer file.Close()
		check.Equal(t, check.Must(file.WriteAt([]byte("xyz"), 2)), 3)
		check.Equal(t, read(dir, "f"), "\x00\x00xyz")
		n, err := file.ReadAt(make([]byte, 9), 3)
		checkIs(t, err, io.EOF)
		check.Equal(t, n, 2)

		var sent bytes.Buffer
		check.OK(t, file.SendTo(&sent, 3, 2))
		check.Equal(t, sent.String(), "yz")
		check.Fails(t, file.SendTo(&sent, 3, 3))

		check.OK(t, errors.Join(file.Truncate(3), dir.SetModTime("f", 5e9), dir.Sync("f", ".")))
		info := check.Must(dir.Lstat("f"))
		check.That(t, info.SameSizeAndTime(disk.Stamp{Size: 3, ModTime: 5e9}), "wrong size or time: %+v", info)
		check.That(t, info.Mode.IsRegular() && info.Mode&0o100 != 0, "wrong mode: %v", info.Mode)
		check.Equal(t, check.Must(file.Stat()), info)
	})
}

func TestMoveReplacesOnlyWhenTold(t *testing.T) {
	onBothDisks(t, func(t *testing.T, _ disk.Disk, _ string, dir disk.Dir) {
		check.OK(t, dir.MkdirAll("x/y", 0o777))
		sub := check.Must(dir.Sub("x/y"))
		defer sub.Close()
		check.OK(t, disk.WriteFile(dir, "new", []byte("1"), 0o600))
		check.OK(t, disk.WriteFile(sub, "old", []byte("2"), 0o600))
		checkIs(t, dir.Move("new", sub, "old", false), fs.ErrExist)
		check.Equal(t, read(dir, "x/y/old"), "2")
		check.OK(t, dir.Move("new", sub, "old", true))
		check.Equal(t, read(dir, "x/y/old"), "1")
		check.Equal(t, check.All(t, dir.List()), []disk.Entry{{Name: "x", Type: fs.ModeDir}})

		check.Fails(t, dir.Remove("x/y"))
		check.Fails(t, dir.MkdirAll("x/y/old/z", 0o777))
		check.Fails(t, sub.Move("old", sub, strings.Repeat("n", 256), false), "too long")
		check.OK(t, errors.Join(sub.Remove("old"), dir.Remove("x/y")))
	})
}

func TestNoNameLeadsOut(t *testing.T) {
	onBothDisks(t, func(t *testing.T, _ disk.Disk, path string, dir disk.Dir) {
		check.OK(t, disk.WriteFile(dir, "f", nil, 0o600))
		for _, name := range []string{"../out", "x/../../out", path + "/out"} {
			_, err := dir.Open(name, os.O_WRONLY|os.O_CREATE, 0o600)
			check.Fails(t, err)
			check.Fails(t, dir.MkdirAll(name, 0o777))
			check.Fails(t, dir.Move("f", dir, name, true))
		}
	})
}

func TestLocks(t *testing.T) {
	onBothDisks(t, func(t *testing.T, _ disk.Disk, _ string, dir disk.Dir) {
		lock := check.Must(dir.Lock("lock"))
		_, err := dir.Lock("lock")
		checkIs(t, err, disk.ErrLocked)
		check.OK(t, lock.Close())
		check.OK(t, check.Must(dir.Lock("lock")).Close())
	})
}

var numbers = kv.Table[int]("n")

func TestDatastoreIsOrderedAndKept(t *testing.T) {
	onBothDisks(t, func(t *testing.T, d disk.Disk, path string, _ disk.Dir) {
		db := check.Must(kv.Open(check.Must(d.Datastore(path))))
		for i, key := range []string{"a/z", "a/b", "ab/c", "a/\xff"} {
			check.OK(t, numbers.Save(db, key, i))
		}
		check.OK(t, db.Close())
		db = check.Must(kv.Open(check.Must(d.Datastore(path))))
		defer db.Close()
		check.Equal(t, check.Must(numbers.All(db, "a")), []int{1, 0, 3})
	})
}

func TestAPowerCutForgetsWhatWasNotSynced(t *testing.T) {
	d := New(Config{Size: 10})
	openDB := func() *kv.DB { return check.Must(kv.Open(check.Must(d.Boot().Datastore("/db")))) }
	db := openDB()
	dir := check.Must(d.Boot().Make("/d", 0o700))
	write := func(name, text string) error {
		_, err := check.Must(dir.Open(name, os.O_WRONLY|os.O_CREATE, 0o600)).WriteAt([]byte(text), 0)
		return err
	}

	// Of "kept", the name and the first contents are synced; of "named", the name; and of "nameless", the contents.
	check.OK(t, errors.Join(write("kept", "1"), write("named", "2"), dir.Sync("kept", ".")))
	check.OK(t, errors.Join(write("kept", "3"), write("nameless", "4"), dir.Sync("nameless")))
	checkIs(t, write("big", "12345678"), disk.ErrFull)

	// Save syncs the database, and Update does not.
	check.OK(t, numbers.Save(db, "a", 1))
	check.OK(t, db.Update(func(tx *kv.Tx) error {
		numbers.Put(tx, "b", 2)
		return nil
	}))

	d.PowerOff()
	check.Fails(t, dir.Sync("."), "input/output")
	files := d.Files("/d", false)
	check.Equal(t, slices.Sorted(maps.Keys(files)), []string{"kept", "named"})
	check.Equal(t, string(files["kept"].Bytes()), "1")
	check.Equal(t, files["named"].Size(), 0)
	check.Equal(t, check.Must(numbers.All(openDB(), "")), []int{1})
}
