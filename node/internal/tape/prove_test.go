package tape

import (
	"context"
	"path/filepath"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// proofCounts says how many files are confirmed, and how many are proven.
type proofCounts struct{ confirmed, proven int64 }

func prove(t *testing.T, a *Archive, readBack bool) proofCounts {
	t.Helper()
	confirmed, proven, err := a.Prove(t.Context(), dataset, allParts(t, a), readBack)
	check.OK(t, err)
	return proofCounts{confirmed: confirmed[0].Len(), proven: proven[0].Len()}
}

func TestACopyIsProvenOnceItHasBeenReadBack(t *testing.T) {
	l := newLibrary()
	a, _ := newArchive(t, l)
	check.Equal(t, prove(t, a, false), proofCounts{confirmed: 4, proven: 1})
	check.Equal(t, prove(t, a, true), proofCounts{confirmed: 4, proven: 4})
	check.Equal(t, l.recalled, []string{"c", "b", "a"})
	check.Equal(t, check.Must(filepath.Glob(a.scratchPath()+"/*")), nil)

	restarted := New(a.Options)
	check.Equal(t, prove(t, restarted, true), proofCounts{confirmed: 4, proven: 4})
	check.Equal(t, len(l.recalled), 3)

	// A copy that has moved loses its proof, and so does a copy that was lost and has come back.
	l.positions[keyOf("a")]++
	delete(l.files, keyOf("b"))
	check.Equal(t, prove(t, restarted, false), proofCounts{confirmed: 3, proven: 2})

	l.files[keyOf("b")] = []byte("b")
	check.OK(t, restarted.Audit(t.Context(), dataset, func(manifest.Item) {}))
	check.Equal(t, prove(t, restarted, false), proofCounts{confirmed: 4, proven: 2})
}

func TestAChecksumOfTheArchivesOwnIsProof(t *testing.T) {
	l := newLibrary()
	l.checksums = true
	a, _ := newArchive(t, l)
	l.files[keyOf("b")] = []byte("x")
	check.Equal(t, prove(t, a, true), proofCounts{confirmed: 3, proven: 3})
	check.Equal(t, l.recalled, nil)
}

func TestAnInterruptedProofKeepsItsFinishedBatches(t *testing.T) {
	l := newLibrary()
	a, _ := newArchive(t, l)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	l.onRecall = func() {
		if len(l.recalled) > 0 {
			cancel()
		}
	}

	_, _, err := a.Prove(ctx, dataset, allParts(t, a), true)
	check.Fails(t, err, "canceled")
	check.Equal(t, prove(t, a, false), proofCounts{confirmed: 4, proven: 3})
}

func TestWrongBytesStopCountingAndAShortRecallDoesNot(t *testing.T) {
	l := newLibrary()
	a, _ := newArchive(t, l)
	l.files[keyOf("a")] = []byte("x")
	l.files[keyOf("b")] = nil
	check.Equal(t, prove(t, a, true), proofCounts{confirmed: 3, proven: 2})

	l.files[keyOf("a")] = []byte("a")
	l.files[keyOf("b")] = []byte("b")
	check.Equal(t, prove(t, a, true), proofCounts{confirmed: 4, proven: 4})
}

func TestMarkersShowWhichSitesShareALibrary(t *testing.T) {
	shared := newLibrary()
	a, _ := newArchive(t, shared)
	neighbour, _ := newArchive(t, shared)
	stranger, _ := newArchive(t, newLibrary())
	check.Equal(t, check.Must(neighbour.SeesMark(t.Context(), a.Self)), false)

	shared.pending = true
	check.Equal(t, check.Must(a.Mark(t.Context())), false)
	shared.pending = false
	check.Equal(t, check.Must(a.Mark(t.Context())), true)

	check.Equal(t, check.Must(neighbour.SeesMark(t.Context(), a.Self)), true)
	check.Equal(t, check.Must(stranger.SeesMark(t.Context(), a.Self)), false)
}
