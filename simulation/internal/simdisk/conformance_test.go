package simdisk

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
)

// both runs a test on the real disk and on the simulated one.
func both(t *testing.T, test func(t *testing.T, d disk.Disk, path string, dir disk.Dir)) {
	for name, d := range map[string]disk.Disk{"real": disk.OS{}, "simulated": New(Config{Size: 1 << 30}).Boot()} {
		t.Run(name, func(t *testing.T) {
			path := t.TempDir() + "/a/b"
			dir := check.Must(d.Make(path, 0o700))
			defer dir.Close()
			test(t, d, path, dir)
		})
	}
}

func is(t *testing.T, err, want error) {
	t.Helper()
	check.That(t, errors.Is(err, want), "got %v, want %v", err, want)
}

func read(dir disk.Dir, name string) string { return string(check.Must(disk.ReadFile(dir, name, 100))) }

func TestFiles(t *testing.T) {
	both(t, func(t *testing.T, _ disk.Disk, _ string, dir disk.Dir) {
		_, err := dir.Open("f", os.O_WRONLY, 0)
		is(t, err, fs.ErrNotExist)
		file := check.Must(dir.Open("f", os.O_RDWR|os.O_CREATE, 0o777))
		defer file.Close()
		check.Equal(t, check.Must(file.WriteAt([]byte("xyz"), 2)), 3)
		check.Equal(t, read(dir, "f"), "\x00\x00xyz")
		n, err := file.ReadAt(make([]byte, 9), 3)
		is(t, err, io.EOF)
		check.Equal(t, n, 2)

		var sent bytes.Buffer
		check.OK(t, file.SendTo(&sent, 3, 2))
		check.Equal(t, sent.String(), "yz")
		check.Fails(t, file.SendTo(&sent, 3, 3))

		check.OK(t, errors.Join(file.Truncate(3), dir.SetModTime("f", 5e9), dir.Sync("f", ".")))
		info := check.Must(dir.Lstat("f"))
		check.That(t, info.Resembles(disk.Stamp{Size: 3, ModTime: 5e9}) && info.Mode&0o100 != 0 && info.Mode.IsRegular(), "info: %+v", info)
		check.Equal(t, check.Must(file.Stat()), info)
	})
}

func TestMoveReplacesOnlyWhenTold(t *testing.T) {
	both(t, func(t *testing.T, _ disk.Disk, _ string, dir disk.Dir) {
		check.OK(t, dir.MkdirAll("x/y", 0o777))
		sub := check.Must(dir.Sub("x/y"))
		defer sub.Close()
		check.OK(t, errors.Join(disk.WriteFile(dir, "new", []byte("1"), 0o600), disk.WriteFile(sub, "old", []byte("2"), 0o600)))
		is(t, dir.Move("new", sub, "old", false), fs.ErrExist)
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
	both(t, func(t *testing.T, _ disk.Disk, path string, dir disk.Dir) {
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
	both(t, func(t *testing.T, _ disk.Disk, _ string, dir disk.Dir) {
		lock := check.Must(dir.Lock("lock"))
		_, err := dir.Lock("lock")
		is(t, err, disk.ErrLocked)
		check.OK(t, lock.Close())
		check.OK(t, check.Must(dir.Lock("lock")).Close())
	})
}

var numbers = kv.Table[int]("n")

func TestDatastoreIsOrderedAndKept(t *testing.T) {
	both(t, func(t *testing.T, d disk.Disk, path string, _ disk.Dir) {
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
	dir, db := check.Must(d.Boot().Make("/d", 0o700)), check.Must(kv.Open(check.Must(d.Boot().Datastore("/db"))))
	write := func(name, text string) error {
		_, err := check.Must(dir.Open(name, os.O_WRONLY|os.O_CREATE, 0o600)).WriteAt([]byte(text), 0)
		return err
	}
	check.OK(t, errors.Join(write("kept", "1"), write("named", "2"), dir.Sync("kept", "."), write("kept", "3"), write("nameless", "4"), dir.Sync("nameless")))
	check.OK(t, errors.Join(numbers.Save(db, "a", 1), db.Update(func(tx *kv.Tx) error { numbers.Put(tx, "b", 2); return nil })))
	is(t, write("big", "12345678"), disk.ErrFull)

	d.PowerOff()
	check.Fails(t, dir.Sync("."), "input/output")
	files := d.Files("/d", false)
	check.That(t, len(files) == 2 && string(files["kept"].Bytes()) == "1" && files["named"].Size() == 0, "files: %+v", files)
	check.Equal(t, check.Must(numbers.All(check.Must(kv.Open(check.Must(d.Boot().Datastore("/db")))), "")), []int{1})
}
