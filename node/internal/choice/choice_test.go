package choice

import (
	"errors"
	"slices"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/text"
)

func TestAListOfFilesIsSortedWithoutRepeats(t *testing.T) {
	paths, err := CheckPaths([]string{"b", "a/x", "b"})
	check.OK(t, err)
	check.Equal(t, paths, []string{"a/x", "b"})
}

func TestAListOfFilesHasALimit(t *testing.T) {
	paths := slices.Repeat([]string{"a"}, MaxPaths+1)
	_, err := CheckPaths(paths[:MaxPaths])
	check.OK(t, err)

	_, err = CheckPaths(paths)
	check.Fails(t, err, "over the limit")
}

func TestAFileMustPassEveryTestOfAChoice(t *testing.T) {
	files := Files{Include: []string{"*.root"}, Exclude: []string{"old*"}, Where: "size>10"}
	selection := check.Must(files.Selection())
	passes := func(path string, size int64) bool {
		return selection.Passes(&manifest.Entry{Path: path, Size: size}, "")
	}

	check.Equal(t, passes("run/new.root", 11), true)
	check.Equal(t, passes("run/new.root", 10), false)
	check.Equal(t, passes("run/old.root", 11), false)
	check.Equal(t, passes("run/new.txt", 11), false)
}

func TestAMalformedChoiceIsRefused(t *testing.T) {
	for _, files := range []Files{
		{Paths: []text.Path{"../outside"}},
		{Paths: []text.Path{"/absolute"}},
		{Include: []string{"[a"}},
		{Where: "size>"},
	} {
		_, err := files.Selection()
		check.That(t, errors.Is(err, errkind.ErrInvalid), "%+v gave the error %v", files, err)
	}
}

func TestAnUnknownStateIsRefusedWithTheKnownStates(t *testing.T) {
	known := []string{"queued", "done"}
	check.OK(t, CheckState("", known))
	check.OK(t, CheckState("done", known))
	check.Fails(t, CheckState("finished", known), `"finished"`, "queued done")
}
