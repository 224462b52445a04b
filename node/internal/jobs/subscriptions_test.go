package jobs

import (
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/node/internal/nodetest"
	"github.com/ferrymesh/ferry/node/internal/placement"
)

// subscribe publishes the dataset, and stores a subscription.
func (s *testSite) subscribe(subscription Subscription) {
	if !s.Catalog.Has(dataset) {
		s.Publish(dataset, "a")
	}
	check.OK(s.t, s.scheduler.Subscribe(s.t.Context(), subscription))
}

// wantsPath reports whether a pass asks for the file at a path.
func (p *testPass) wantsPath(path string) bool {
	for _, selection := range p.request.Want {
		if selection.Passes(&manifest.Entry{Path: path}, "") {
			return true
		}
	}
	return false
}

func TestASubscriptionFetchesMatchingDatasetsNowAndLater(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		s.Publish("lhcb:run", "a")
		s.subscribe(Subscription{Pattern: "cms:*", Include: []string{"*.root"}})
		s.expectRunning(dataset)
		check.Equal(t, s.pass(dataset).wantsPath("x.root"), true)
		check.Equal(t, s.pass(dataset).wantsPath("x.log"), false)
		s.endPass(dataset, nil)

		s.Publish("cms:later", "a")
		s.scheduler.Notice("cms:later")
		s.scheduler.Notice("lhcb:run")
		s.expectRunning("cms:later")
	})
}

func TestAChangeDuringAPassCausesOneMorePass(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		s.subscribe(Subscription{Pattern: "cms:*"})
		s.expectRunning(dataset)
		s.scheduler.Notice(dataset)
		s.scheduler.Notice(dataset)

		s.endPass(dataset, nil)
		s.endPass(dataset, nil)
		s.expectRunning()
	})
}

func TestADatasetThatIsUpToDateGetsAPassOnlyForAnAudit(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		s.subscribe(Subscription{Pattern: "cms:*"})
		s.endPass(dataset, nil)
		write(s, &s.upToDate, true)

		s.scheduler.Notice(dataset)
		s.expectRunning()
		s.scheduler.Audit(dataset)
		check.Equal(t, s.pass(dataset).request.Audit, true)

		// The audit is still owed after a pass that failed.
		s.endPass(dataset, errSource)
		s.timeToNextPass()
		check.Equal(t, s.pass(dataset).request.Audit, true)
	})
}

func TestSubscriptionsAndTheirEndSurviveARestart(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		replacement := Subscription{Pattern: "cms:*", Priority: 3}
		s.subscribe(Subscription{Pattern: "cms:*"})
		s.subscribe(replacement)
		s.restart(false)
		check.Equal(t, s.scheduler.Subscriptions(), []Subscription{replacement})
		s.expectRunning(dataset)
		check.Fails(t, s.scheduler.CheckUnwanted(dataset), "ferry unsubscribe")

		nodetest.IsKind(t, s.scheduler.Unsubscribe("cms:*", "size>1"), errkind.ErrNotFound)
		check.OK(t, s.scheduler.Unsubscribe("cms:*", ""))
		s.expectRunning()
		s.restart(false)
		check.Equal(t, len(s.scheduler.Subscriptions()), 0)
	})
}

func TestASiteThatIsNoReaderFetchesNothing(t *testing.T) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		s := newTestSite(t, mesh.AddSite("desy"))
		mesh.Deliver(mesh.Founder.Publish(dataset, "a"))
		s.subscribe(Subscription{Pattern: "cms:*"})
		s.expectRunning(dataset)

		mesh.Deliver(mesh.Founder.SetReaders(dataset, "cms"))
		s.scheduler.Notice(dataset)
		s.expectRunning()
	})
}

func TestAnAssignmentForTapeFetchesOnlyTheFilesThatTheTapeLacks(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		s.Publish(dataset, "new", "on-tape")
		write(s, &s.assignments, []placement.Assignment{{Rule: decide.Rule{Tape: true}, Shards: decide.Whole()}})
		s.scheduler.NoticeAssignment(dataset)

		p := s.pass(dataset)
		check.Equal(t, p.request.Requester.Job, forRule)
		check.Equal(t, p.request.Piecemeal, true)
		check.Equal(t, p.wantsPath("new"), true)
		check.Equal(t, p.wantsPath("on-tape"), false)
		check.Equal(t, s.scheduler.NeedsOnDisk(dataset), false)

		write(s, &s.assignments, nil)
		s.scheduler.NoticeAssignment(dataset)
		s.expectRunning()
	})
}

func TestAStuckSubscriptionEndsAWaitAndIsReportedAsTrouble(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		s.restart(true)
		s.subscribe(Subscription{Pattern: "cms:*"})
		s.expectRunning()

		ended := make(chan error, 1)
		go func() { ended <- s.scheduler.WaitSynced(t.Context(), "cms:*", func(Progress) {}) }()
		s.endPass(dataset, errDisk)
		check.Fails(t, <-ended, string(dataset), errDisk.Error())

		time.Sleep(time.Minute)
		stuckFor, cause := s.scheduler.Trouble(dataset)
		check.Fails(t, cause, errDisk.Error())
		check.Equal(t, stuckFor, time.Minute)
	})
}
