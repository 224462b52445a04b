package retire

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/manifest"
)

func newRetiringService() *Service { return New(Options{Retiring: func() bool { return true }}) }

func doneStatus() Status { return Status{Done: true, Waiting: map[catalog.Name]string{}} }

// A round that began before the site published more files must not say that the site has retired.
func TestARoundThatBeganBeforeForgetIsDiscarded(t *testing.T) {
	s := newRetiringService()
	endStaleRound := s.beginRound()
	s.Forget()
	endStaleRound(doneStatus())
	check.That(t, !s.Status().Done, "the result of a stale round was kept")

	endFreshRound := s.beginRound()
	endFreshRound(doneStatus())
	check.That(t, s.Status().Done, "the result of a fresh round was discarded")
}

func TestRecheckWaitsForANewRoundButNotForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newRetiringService()
		time.AfterFunc(time.Second, func() { s.beginRound()(doneStatus()) })
		start := time.Now()
		s.Recheck(t.Context())
		check.Equal(t, time.Since(start), time.Second)
		check.That(t, s.Status().Done, "the new round's result is missing")

		start = time.Now()
		s.Recheck(t.Context())
		check.Equal(t, time.Since(start), freshAnswerTime)
		check.That(t, !s.Status().Done, "the earlier result was kept")
	})
}

func TestAStatusCountsEveryDatasetAndLimitsItsReasons(t *testing.T) {
	status := Status{Waiting: map[catalog.Name]string{}}
	const datasets = maxReasons + 5
	for i := range datasets {
		name := catalog.Name(fmt.Sprint("cern:run", i))
		status.waitFor(name, manifest.Totals{Files: 2, Bytes: 10}, errors.New("the last copy"))
	}

	check.Equal(t, status.Datasets, datasets)
	check.Equal(t, status.Left, manifest.Totals{Files: 2 * datasets, Bytes: 10 * datasets})
	check.Equal(t, len(status.Waiting), maxReasons)
}
