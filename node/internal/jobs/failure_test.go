package jobs

import (
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/transfer"
)

func TestAFaultOfThisSiteOutranksTheOtherProblemsOfAPass(t *testing.T) {
	problems := []transfer.Problem{{Path: "a", Err: errSource}, {Path: "b", Err: errDisk}, {Path: "c", Err: errSource}}
	f := diagnose(nil, transfer.Progress{Failed: 3, Problems: problems})

	check.Equal(t, f.stuck, true)
	check.Fails(t, f.cause, `3 files, such as "b"`, errDisk.Error())
	check.Equal(t, diagnose(nil, transfer.Progress{}), failure{})
}

func TestAJobFailsAtOnceIfItLacksOnlyFilesThatDoNotExist(t *testing.T) {
	o := outcome{failure: failure{cause: errSource, fault: transfer.SourceFault}, failures: 1}
	o.progress = transfer.Progress{Failed: 2, NotListed: 1}
	check.Equal(t, o.jobState(), jobstore.Wanted)

	o.progress = transfer.Progress{Failed: 2, NotListed: 2}
	check.Equal(t, o.jobState(), jobstore.Failed)
}

func TestThePauseDependsOnTheKindOfFailure(t *testing.T) {
	hourly := jobstore.Retries{Backoff: time.Hour}
	for _, c := range []struct {
		outcome outcome
		pause   time.Duration
	}{
		{outcome{failures: 1000}, time.Minute},
		{outcome{failures: 1000, failure: failure{stuck: true}}, 5 * time.Minute},
		{outcome{failures: 1000, failure: failure{waitsForTurn: true}}, 5 * time.Second},
		{outcome{failure: failure{waitsForTurn: true, noRoom: true}}, time.Minute},
		{outcome{failures: 1, retries: hourly}, time.Hour},
		{outcome{failures: 1000, retries: hourly}, 16 * time.Hour},
	} {
		check.Equal(t, c.outcome.pause(), c.pause)
	}
}
