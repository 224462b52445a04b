package integrity

import (
	"errors"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/errkind"
)

func TestStrayFilesDoNotCrowdDamageOutOfAResult(t *testing.T) {
	var r Result
	for range 2 * maxFindings {
		r.add(Finding{Verdict: Unknown})
	}
	check.Equal(t, len(r.Findings), maxUnknownFindings)

	for range 2 * maxFindings {
		r.add(Finding{Verdict: Rotten})
	}
	check.Equal(t, len(r.Findings), maxFindings)
	check.Equal(t, r.Findings[maxUnknownFindings].Verdict, Rotten)
	check.Equal(t, r.Unknown, 2*maxFindings)
	check.Equal(t, r.Damaged, 2*maxFindings)
}

func TestEachFindingCountsOnce(t *testing.T) {
	findings := []Finding{
		{Verdict: Missing, Repaired: true},
		{Verdict: Wrong},
		{Verdict: Unchecked},
		{Verdict: Unknown},
	}
	var r Result
	for _, f := range findings {
		r.add(f)
	}
	check.Equal(t, r, Result{Repaired: 1, Damaged: 1, Unchecked: 1, Unknown: 1, Findings: findings})
}

func TestARequestWithOptionsThatDoNotGoTogetherIsRefused(t *testing.T) {
	for _, request := range []Request{
		{Site: "fnal", Deep: true},
		{Site: "fnal", Repair: true},
		{Chunks: 1},
		{Site: "fnal", Chunks: -1},
		{Site: "fnal", Chunks: maxChunks + 1},
	} {
		_, err := New(Options{}).Verify(t.Context(), request, new(Counters))
		check.That(t, errors.Is(err, errkind.ErrInvalid), "%+v: %v", request, err)
	}
}
