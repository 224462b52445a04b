package pooltest

import (
	"io/fs"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// RunFiles tests an implementation of [pool.Files]. [Run] includes these tests; call RunFiles directly for storage that
// is not a pool, such as a folder that was published in place. Each call of newFiles must return a Files that holds
// exactly the given contents, by path.
func RunFiles(t *testing.T, newFiles func(t *testing.T, contents map[string][]byte) pool.Files) {
	tests := map[string]func(*testing.T, pool.Files){
		"a changed file is not opened":     testOpening,
		"a move replaces nothing":          testMoving,
		"only the named paths are removed": testRemoving,
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			files := newFiles(t, map[string][]byte{"a": []byte("first"), "d/b": []byte("second"), "d/empty": nil})
			defer files.Close()
			test(t, files)
		})
	}
}

func testOpening(t *testing.T, files pool.Files) {
	check.OK(t, files.Online())
	check.OK(t, files.Sync("a", "d/b"))
	check.That(t, strings.HasSuffix(filepath.ToSlash(files.Location("d/b")), "/d/b"), "a location lacks the path")
	check.That(t, files.HasFolder("d") && !files.HasFolder("a"), "files and folders are confused")

	info := check.Must(files.Stat("d/b"))
	check.That(t, info.Size == 6 && info.Mode.IsRegular(), "the file is described as %+v", info)
	check.OK(t, check.Must(files.Open("d/b", info.SameSizeAndTime)).Close())

	_, err := files.Open("a", info.SameSizeAndTime)
	wantError(t, err, pool.ErrChanged)
	_, err = files.Open("nowhere/c", pool.AnyStamp)
	wantError(t, err, fs.ErrNotExist)
}

func testMoving(t *testing.T, files pool.Files) {
	before := check.Must(files.Stat("d/b"))
	moves := []pool.Move{{From: "d/b", To: "d/hidden/b"}, {From: "a", To: "d/empty"}, {From: "absent", To: "c"}}

	each := check.Must(files.Move(moves))
	check.OK(t, each[0])
	wantError(t, each[1], fs.ErrExist)
	wantError(t, each[2], fs.ErrNotExist)
	check.Equal(t, list(t, files), []string{"a", "d/empty", "d/hidden/b"})
	check.Equal(t, len(read(t, files, "d/empty")), 0)

	check.Equal(t, check.Must(files.Move([]pool.Move{{From: "d/hidden/b", To: "d/b"}})), []error{nil})
	check.Equal(t, string(read(t, files, "d/b")), "second")
	after := check.Must(files.Stat("d/b"))
	check.That(t, after.SameSizeAndTime(before.Stamp), "moving a file away and back changed its stamp")
}

func testRemoving(t *testing.T, files pool.Files) {
	check.OK(t, files.CreateEmpty("d/probe/mark"))
	check.Equal(t, check.Must(files.Stat("d/probe/mark")).Size, 0)

	check.OK(t, files.Remove("d/probe/mark", "d/probe", "a", "absent", "nowhere/absent", "d"))
	check.Equal(t, list(t, files), []string{"d/b", "d/empty"})
	check.That(t, !files.HasFolder("d/probe"), "an empty folder was not removed")
}
