package main

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/node"
)

// needFUSE skips the test if this user cannot mount with FUSE.
func needFUSE(t *testing.T) {
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		t.Skip(err)
	}
	check.OK(t, device.Close())
}

// checkRandomReads reads random ranges of a file from several goroutines at once, and compares the bytes with want.
func checkRandomReads(t *testing.T, file *os.File, want []byte) {
	var readers sync.WaitGroup
	for seed := range uint64(4) {
		readers.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 10 {
				offset := random.IntN(len(want))
				got := make([]byte, random.IntN(2*mib))
				n, _ := file.ReadAt(got, int64(offset))
				if !bytes.Equal(got[:n], want[offset:min(offset+len(got), len(want))]) {
					t.Errorf("%d bytes at %d differ", len(got), offset)
				}
			}
		})
	}
	readers.Wait()
}

func TestTheMountShowsTheCatalogAndFetchesOnlyWhatIsRead(t *testing.T) {
	needFUSE(t)
	t.Parallel()

	source := t.TempDir()
	big := check.Bytes(1, 40*mib+3)
	files := map[string][]byte{"big": big, "d/a&b <c>#?%20+.root": {1}, "d/latin\xe9": {2}, "empty": nil}
	for name, data := range files {
		write(t, filepath.Join(source, name), data)
	}
	for i := range 2001 {
		write(t, fmt.Sprint(source, "/many/", i), nil)
	}
	check.OK(t, os.Mkdir(source+"/hollow", 0o700))
	check.OK(t, os.Chmod(source+"/empty", 0o700))

	a := founder(t)
	long := strings.Repeat("long", 100)
	a.run("publish", source, "--as", "a:/x/y#1")
	a.run("publish", source+"/d", "--as", "a:"+long)
	a.run("publish", source+"/d", "--as", "a:closed", "--readers", "a")

	at := t.TempDir()
	laptop := a.admit("laptop", "guest")
	stop := check.Must(start(ferry(laptop.home, "mount", at, "--cache", "4MiB"), t.Output()))
	defer stop(syscall.SIGTERM)

	// A small read fetches a single chunk.
	top := at + "/a/%2Fx%2Fy#1"
	file := check.Must(os.Open(top + "/big"))
	defer file.Close()
	got := make([]byte, 100)
	check.Must(file.ReadAt(got, 30*mib+5))
	check.Equal(t, ask[node.Link](laptop, "link", "ls")[0].Received, mib)

	checkRandomReads(t, file, big)
	same(t, source, top)
	same(t, source+"/d", at+"/a/"+posix.FolderName(long))
	check.Equal(t, check.Must(os.Stat(top+"/empty")).Mode(), 0o555)

	failures := map[string]error{"/a/closed": syscall.EACCES, "/a/none": syscall.ENOENT, "/none": syscall.ENOENT}
	for path, want := range failures {
		_, err := os.ReadDir(at + path)
		check.That(t, errors.Is(err, want), "%s gave %v", path, err)
	}
	check.That(t, errors.Is(os.Remove(top+"/big"), syscall.EROFS), "it can be written to")

	write(t, source+"/empty", []byte("new"))
	a.run("publish", source, "--as", "a:/x/y#1")
	eventually(t, "the new version shows", func() bool {
		data, _ := os.ReadFile(top + "/empty")
		return string(data) == "new"
	})

	check.OK(t, file.Close())
	check.Equal(t, stop(syscall.SIGINT), 0)
	check.Equal(t, len(check.Must(os.ReadDir(at))), 0)
}
