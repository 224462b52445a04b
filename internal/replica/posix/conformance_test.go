package posix_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/internal/replica/pooltest"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

func TestAStorageRootIsAPool(t *testing.T) {
	pooltest.Run(t, func(t *testing.T) pool.Pool {
		root := posix.Root{Disk: disk.OS{}, Path: t.TempDir(), Mesh: "mesh", Owner: "owner"}
		check.OK(t, root.Create())
		return root
	})
}

func TestAFolderInPlaceHasFiles(t *testing.T) {
	pooltest.RunFiles(t, func(t *testing.T, contents map[string][]byte) pool.Files {
		folder := check.Must(filepath.EvalSymlinks(t.TempDir()))
		for name, data := range contents {
			file := filepath.Join(folder, name)
			check.OK(t, os.MkdirAll(filepath.Dir(file), 0o777))
			check.OK(t, os.WriteFile(file, data, 0o666))
		}
		return posix.Pinned(disk.OS{}, folder)
	})
}
