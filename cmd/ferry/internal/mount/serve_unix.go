//go:build unix

package mount

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/units"
)

// kernelCacheTime is how long the kernel may cache a name and its attributes before it asks again.
const kernelCacheTime = 5 * time.Second

// Serve mounts the catalog on an empty folder, until ctx ends or someone unmounts it.
func Serve(ctx context.Context, dir string, o Options) error {
	if o.Cache < minCache {
		return errkind.Invalid("the cache must be at least %s", units.Size(minCache))
	}
	dir, err := prepareMountPoint(dir)
	if err != nil {
		return err
	}

	root := &folder{tree: &tree{Options: o, cache: newCache(o.Cache)}}
	server, err := fs.Mount(dir, root, fuseOptions())
	if err != nil {
		return fmt.Errorf("%s; it needs FUSE: the package fuse3 and the right to use /dev/fuse, or macFUSE",
			strings.TrimSpace(err.Error()))
	}
	o.Ready()

	stopWatching := context.AfterFunc(ctx, func() { unmount(server, o.Warn) })
	defer stopWatching()
	server.Wait()
	return nil
}

func fuseOptions() *fs.Options {
	silent := log.New(io.Discard, "", 0)
	return &fs.Options{
		EntryTimeout: new(kernelCacheTime),
		AttrTimeout:  new(kernelCacheTime),
		UID:          uint32(os.Getuid()),
		GID:          uint32(os.Getgid()),
		Logger:       silent,
		MountOptions: fuse.MountOptions{
			Name:               "ferry",
			FsName:             "ferry",
			Options:            []string{"ro"},
			DirectMount:        true,
			Logger:             silent,
			MaxWrite:           chunk.Size,
			MaxReadAhead:       chunk.Size,
			DisableXAttrs:      true,
			DisableReadDirPlus: true,
		},
	}
}

// unmount unmounts the folder. While a program is using the folder, that fails, so unmount warns once and keeps trying.
func unmount(server *fuse.Server, warn func(error)) {
	warned := false
	for server.Unmount() != nil {
		if !warned {
			warn(errors.New("a program is using the folder; waiting for it to let go"))
			warned = true
		}
		time.Sleep(time.Second)
	}
}

// prepareMountPoint checks that dir is an empty folder, or creates it, and returns its absolute path.
func prepareMountPoint(dir string) (string, error) {
	entries, err := os.ReadDir(dir)
	switch {
	case errors.Is(err, os.ErrNotExist):
		err = os.Mkdir(dir, 0o777)
	case errors.Is(err, syscall.ENOTCONN):
		return "", errors.New("an earlier mount is still there; `fusermount3 -u` or `umount` removes it")
	case len(entries) > 0:
		return "", errors.New("it is not empty, and a mount would hide what is in it")
	}
	if err != nil {
		return "", disk.Cause(err)
	}
	return filepath.Abs(dir)
}
