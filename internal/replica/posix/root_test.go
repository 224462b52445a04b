package posix

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk"
)

func TestFolderNames(t *testing.T) {
	for name, want := range map[string]string{
		"run.2026":                    "run.2026",
		"/ZeroBias/Run2012B-v1/RAW#7": "%2FZeroBias%2FRun2012B-v1%2FRAW#7",
		"%2F":                         "%252F",
		"..":                          "%2E%2E",
		".":                           "%2E",
		"a b ":                        "a b%20",
		"ö:":                          "ö%3A",
	} {
		check.Equal(t, FolderName(name), want)
	}
	long := strings.Repeat("ö", 240)
	a, b := FolderName(long+"a"), FolderName(long+"b")
	check.That(t, a != b, "two long names both map to %q", a)
	check.That(t, len(a) <= maxElement && strings.ToValidUTF8(a, "") == a, "a long name maps to %q", a)
}

func TestARootWithoutItsMarkerIsOffline(t *testing.T) {
	root := Root{Disk: disk.OS{}, Path: filepath.Join(t.TempDir(), "a", "b"), Mesh: "one"}
	check.Fails(t, root.Online(), "offline", "mounted")
	check.OK(t, root.Create())
	check.OK(t, root.Online())
	check.Fails(t, Root{Disk: root.Disk, Path: root.Path, Mesh: "other"}.Create(), "another mesh")
	check.OK(t, os.WriteFile(filepath.Join(root.Path, markerName), []byte("ferry storage root 2\n"), 0o600))
	check.Fails(t, root.Online(), "version 2")
}

func TestNamesThatASystemCannotStoreAreReported(t *testing.T) {
	wordsByPath := map[string]string{
		"a/b:c":        `':'`,
		`a\b`:          `'\\'`,
		"new\nline":    `'\n'`,
		"dot./a":       "dot or a space",
		"d/Aux.tar.gz": "Aux is",
		"com1 .x":      "device",
		"latin\xe9":    "UTF-8",
	}
	for path, words := range wordsByPath {
		check.Fails(t, Storable("windows", path), words)
		check.OK(t, Storable("linux", path))
		check.Equal(t, Storable("darwin", path) != nil, words == "UTF-8")
	}
	check.OK(t, Storable("windows", "auxiliary/.com10/ö a&b#%20+.root"))
}
