package access_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/identity"
	"github.com/ferrymesh/ferry/node/internal/nodetest"
)

// newPaths returns a storage root that has a dataset's folder, and the node's home in its folder "private".
func newPaths(t *testing.T) access.Paths {
	root := filepath.Join(check.Must(filepath.EvalSymlinks(t.TempDir())), "root")
	home := filepath.Join(root, "private", "home")
	check.OK(t, os.MkdirAll(home, 0o700))
	check.OK(t, os.MkdirAll(filepath.Join(root, "cms", "run"), 0o700))
	return access.Paths{Disk: machine.Real().Disk, Root: root, Home: home}
}

func TestALocalCallMayNameAnyAbsolutePath(t *testing.T) {
	paths := newPaths(t)
	check.Equal(t, check.Must(paths.Check(t.Context(), paths.Home)), paths.Home)

	_, err := paths.Check(t.Context(), "relative")
	nodetest.IsKind(t, err, errkind.ErrInvalid, "not absolute")
}

func TestACallerOverTCPIsConfinedToTheFoldersOfDatasets(t *testing.T) {
	paths := newPaths(t)
	ctx := access.WithCaller(t.Context(), identity.Caller{})

	for _, relative := range []string{"cms/run", "cms/run/not/there/yet"} {
		path := filepath.Join(paths.Root, relative)
		check.Equal(t, check.Must(paths.Check(ctx, path)), path)
	}
	for _, relative := range []string{"", "..", "cms/../../root2", ".ferry/x", "private", "private/home/key"} {
		_, err := paths.Check(ctx, paths.Root+"/"+relative)
		check.That(t, errors.Is(err, errkind.ErrDenied), "%q gave the error %v", relative, err)
	}
}

func TestACallersPathIsJudgedByWhereItsLinksLead(t *testing.T) {
	paths := newPaths(t)
	ctx := access.WithCaller(t.Context(), identity.Caller{})
	linkTo := func(name, target string) string {
		path := filepath.Join(paths.Root, "cms", name)
		if err := os.Symlink(target, path); err != nil {
			t.Skipf("this system makes no links: %v", err)
		}
		return path
	}

	inside := filepath.Join(paths.Root, "cms", "run")
	check.Equal(t, check.Must(paths.Check(ctx, linkTo("inside", inside))), inside)

	outside := filepath.Dir(paths.Root)
	for _, path := range []string{
		filepath.Join(linkTo("outside", outside), "new"),
		linkTo("home", paths.Home),
		linkTo("broken", filepath.Join(outside, "missing")),
	} {
		_, err := paths.Check(ctx, path)
		check.That(t, errors.Is(err, errkind.ErrDenied), "%s gave the error %v", path, err)
	}
}
