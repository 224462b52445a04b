package jobs

import (
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/node/internal/nodetest"
	"github.com/ferrymesh/ferry/node/internal/quota"
	"github.com/ferrymesh/ferry/transfer"
)

const dataset catalog.Name = "cms:run"

func TestAJobIsDoneAfterAPassThatSucceeds(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		id := s.submit(Order{Dataset: dataset, Priority: 2})
		check.Equal(t, s.state(id), Active)

		request := s.pass(dataset).request
		check.Equal(t, request.Audit, true)
		check.Equal(t, request.Requester.Job, id)
		check.Equal(t, request.Requester.By, s.ID)
		check.Equal(t, request.Requester.Group, "cms")
		check.Equal(t, request.Requester.Priority, 2)

		s.endPass(dataset, nil)
		check.Equal(t, s.state(id), Done)
		check.Equal(t, read(s, &s.endedJobs), []jobstore.State{jobstore.Done})
		s.expectRunning()
		_, err := s.service.Do(t.Context(), id, Retry)
		check.Fails(t, err, "done already")
	})
}

func TestJobsStartByPriorityAndThenByAge(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		s.configure(jobstore.Settings{Concurrency: 1})
		s.submit(Order{Dataset: "cms:first", Priority: 9})
		s.submit(Order{Dataset: "cms:low", Priority: -1})
		s.submit(Order{Dataset: "cms:older"})
		s.submit(Order{Dataset: "cms:newer"})
		s.submit(Order{Dataset: "cms:high", Priority: 5})

		for _, name := range []catalog.Name{"cms:first", "cms:high", "cms:older", "cms:newer", "cms:low"} {
			s.expectRunning(name)
			s.endPass(name, nil)
		}
	})
}

func TestAFreePlaceGoesToTheGroupWithFewerPasses(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		s.configure(jobstore.Settings{Concurrency: 2})
		for _, name := range []catalog.Name{"cms:1", "cms:2", "cms:3"} {
			s.submit(Order{Dataset: name, Priority: 9})
		}
		s.submit(Order{Dataset: "lhcb:1"})
		s.expectRunning("cms:1", "cms:2")

		s.endPass("cms:1", nil)
		s.expectRunning("cms:2", "lhcb:1")
	})
}

func TestAnIdleGroupAndAnUrgentJobMayExceedALimitThatIsNotFixed(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		for _, name := range []catalog.Name{"cms:1", "cms:2", "cms:3", "cms:4", "cms:5", "lhcb:1", "lhcb:2"} {
			s.submit(Order{Dataset: name})
		}
		s.submit(Order{Dataset: "cms:urgent", Priority: 1})

		s.expectRunning("cms:1", "cms:2", "cms:3", "cms:4", "cms:urgent", "lhcb:1")
		check.Equal(t, s.scheduler.CountByState(), map[State]int{Active: 6, Queued: 2, Waiting: 0, Stuck: 0})
	})
}

func TestUnderAFixedLimitAnUrgentJobInterruptsTheLeastUrgent(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		s.configure(jobstore.Settings{Concurrency: 2})
		low := s.submit(Order{Dataset: "cms:low", Retries: new(0)})
		s.submit(Order{Dataset: "cms:middle", Priority: 1})
		s.submit(Order{Dataset: "cms:urgent", Priority: 2})
		s.expectRunning("cms:middle", "cms:urgent")

		// An interruption is no failure, so it uses up no retry.
		check.Equal(t, s.state(low), Queued)
		check.Equal(t, len(read(s, &s.failures)), 0)
		s.endPass("cms:urgent", nil)
		s.expectRunning("cms:low", "cms:middle")
	})
}

func TestJobsForOneDatasetRunOneAtATime(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		first := s.submit(Order{Dataset: dataset})
		second := s.submit(Order{Dataset: dataset})
		check.Equal(t, s.do(second, Show).Waiting, "queued behind job "+first+", which is for the same dataset")

		urgent := s.submit(Order{Dataset: dataset, Priority: 1})
		for _, id := range []string{urgent, second, first} {
			check.Equal(t, s.pass(dataset).request.Requester.Job, id)
			s.endPass(dataset, nil)
		}
	})
}

func TestAJobThatHasWaitedTooLongGoesAheadOfMoreUrgentJobs(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		s.configure(jobstore.Settings{Concurrency: 1})
		s.submit(Order{Dataset: "cms:long", Priority: 1})
		s.submit(Order{Dataset: "cms:starved"})
		time.Sleep(link.StarvationTimeout)
		s.submit(Order{Dataset: "cms:urgent", Priority: 1})

		s.endPass("cms:long", nil)
		time.Sleep(time.Minute)
		s.expectRunning("cms:starved")
	})
}

func TestThePauseAfterAFailureDoublesUpToALimit(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		id := s.submit(Order{Dataset: dataset})
		for i, seconds := range []int{1, 2, 4, 8, 16, 32, 60, 60} {
			s.endPass(dataset, errSource)
			job := s.do(id, Show)
			check.Equal(t, job.State, Waiting)
			check.Equal(t, job.Attempts, i+1)
			check.Equal(t, s.timeToNextPass(), time.Duration(seconds)*time.Second)
		}

		notice := FailureNotice{Dataset: dataset, Job: id, Fault: transfer.SourceFault, Reason: errSource.Error()}
		check.Equal(t, read(s, &s.failures), []FailureNotice{notice})
	})
}

func TestAnEventCutsShortOnlyThePausesThatItCouldHelp(t *testing.T) {
	notice := func(s *Scheduler) { s.Notice(dataset) }
	for name, c := range map[string]struct {
		cause   error
		backoff time.Duration
		event   func(*Scheduler)
		early   bool
	}{
		"a connection, for a missing holder": {errSource, 0, (*Scheduler).RetrySoon, true},
		"a connection, for a bad disk":       {errDisk, 0, (*Scheduler).RetrySoon, false},
		"a connection, for the user's pause": {errSource, time.Second, (*Scheduler).RetrySoon, false},
		"free room, for a full quota":        {quota.ErrNoRoom, 0, (*Scheduler).RetryForRoom, true},
		"free room, for a missing holder":    {errSource, 0, (*Scheduler).RetryForRoom, false},
		"a publication":                      {errSource, 0, notice, true},
		"a publication, in the user's pause": {errSource, time.Second, notice, false},
	} {
		t.Run(name, func(t *testing.T) {
			withSite(t, func(t *testing.T, s *testSite) {
				s.submit(Order{Dataset: dataset, Backoff: c.backoff})
				for range 4 {
					s.timeToNextPass()
					s.endPass(dataset, c.cause)
				}

				c.event(s.scheduler)
				pause := s.timeToNextPass()
				check.That(t, (pause <= time.Second) == c.early, "the next pass came after %v", pause)
			})
		})
	}
}

func TestAJobFailsWhenItsRetriesAreUsedUpAndARetryRestoresThem(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		id := s.submit(Order{Dataset: dataset, Retries: new(1)})
		failTwice := func() {
			s.endPass(dataset, errSource)
			check.Equal(t, s.state(id), Waiting)
			s.timeToNextPass()
			s.endPass(dataset, errSource)
			check.Equal(t, s.state(id), Failed)
		}

		failTwice()
		check.Equal(t, s.do(id, Show).Waiting, errSource.Error())
		time.Sleep(time.Minute)
		s.expectRunning()

		s.do(id, Retry)
		failTwice()
		check.Equal(t, read(s, &s.endedJobs), []jobstore.State{jobstore.Failed, jobstore.Failed})
	})
}

func TestSuspendAndCancelReturnOnceThePassHasStopped(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		id := s.submit(Order{Dataset: dataset})
		check.Equal(t, s.do(id, Suspend).State, Suspended)
		check.Equal(t, s.running(), nil)
		time.Sleep(time.Minute)
		s.expectRunning()

		s.do(id, Resume)
		s.expectRunning(dataset)
		check.Equal(t, s.do(id, Cancel).State, Cancelled)
		check.Equal(t, s.running(), nil)
		check.Equal(t, read(s, &s.endedJobs), []jobstore.State{jobstore.Cancelled})

		_, err := s.service.Do(t.Context(), id, Resume)
		check.Fails(t, err, "ferry job retry")
		_, err = s.service.Do(t.Context(), id, "postpone")
		nodetest.IsKind(t, err, errkind.ErrInvalid, "postpone")
	})
}

func TestCancelAllEndsTheWorkOnOneDataset(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		running := s.submit(Order{Dataset: dataset})
		queued := s.submit(Order{Dataset: dataset})
		s.submit(Order{Dataset: "cms:other"})
		check.Fails(t, s.scheduler.CheckUnwanted(dataset), running)

		check.OK(t, s.scheduler.CancelAll(t.Context(), dataset))
		check.Equal(t, s.running(), []catalog.Name{"cms:other"})
		check.Equal(t, s.state(running), Cancelled)
		check.Equal(t, s.state(queued), Cancelled)
		check.OK(t, s.scheduler.CheckUnwanted(dataset))
	})
}

func TestOnlyOpenJobsResumeAfterARestartAndKeepTheirFailures(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		s.do(s.submit(Order{Dataset: "cms:suspended"}), Suspend)
		s.do(s.submit(Order{Dataset: "cms:cancelled"}), Cancel)
		s.submit(Order{Dataset: "cms:running"})
		failing := s.submit(Order{Dataset: "cms:failing", Retries: new(1)})
		s.endPass("cms:failing", errSource)

		s.restart(false)
		s.expectRunning("cms:failing", "cms:running")
		s.endPass("cms:failing", errSource)
		check.Equal(t, s.state(failing), Failed)
	})
}

// waitInBackground waits for a job, and sends the state in which the wait has ended.
func waitInBackground(s *testSite, id string) <-chan State {
	ended := make(chan State, 1)
	go func() {
		job, err := s.service.Wait(s.t.Context(), id, func(Progress) {})
		if err != nil {
			s.t.Errorf("cannot wait for the job: %v", err)
		}
		ended <- job.State
	}()
	return ended
}

func TestATransientNodeRunsAJobOnlyForAWaiter(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		s.restart(true)
		id := s.submit(Order{Dataset: dataset})
		s.expectRunning()
		check.Equal(t, s.do(id, Show).Waiting, NotServing)

		ended := waitInBackground(s, id)
		s.endPass(dataset, nil)
		check.Equal(t, <-ended, Done)
	})
}

func TestAWaitEndsWhenAJobIsStuckAndTheNextWaitRetriesAtOnce(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		id := s.submit(Order{Dataset: dataset})
		ended := waitInBackground(s, id)
		s.endPass(dataset, errDisk)
		check.Equal(t, <-ended, Stuck)

		why := check.Must(s.service.Explain(t.Context(), id))
		check.Equal(t, why.Waiting, errDisk.Error())
		check.That(t, strings.Contains(why.Summary, "the destination's"), "the summary is %q", why.Summary)

		ended = waitInBackground(s, id)
		s.endPass(dataset, nil)
		check.Equal(t, <-ended, Done)
	})
}
