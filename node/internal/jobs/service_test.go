package jobs

import (
	"fmt"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node/internal/choice"
	"github.com/ferrymesh/ferry/node/internal/nodetest"
	"github.com/ferrymesh/ferry/node/internal/quota"
)

// A testMesh has a dataset of the group cms, a site that runs jobs, and members who may order them.
type testMesh struct {
	*nodetest.Mesh
	// runner and requester are in the group cms.
	runner, requester *testSite
}

func withMesh(t *testing.T, test func(*testing.T, testMesh)) {
	nodetest.Run(t, func(t *testing.T, mesh *nodetest.Mesh) {
		m := testMesh{
			Mesh:      mesh,
			runner:    newTestSite(t, mesh.AddSite("runner", "cms")),
			requester: newTestSite(t, mesh.AddSite("requester", "cms")),
		}
		mesh.Deliver(mesh.Founder.Publish(dataset, "a", "b", "c"))
		test(t, m)
	})
}

// order has a member order a job for the dataset at the runner.
func (m testMesh) order(by *testSite) (Job, error) {
	return by.service.Submit(by.t.Context(), m.runner.ID, Order{Dataset: dataset})
}

// listed returns the jobs at the runner that a member sees.
func (m testMesh) listed(by *testSite) []Job {
	return check.Must(by.service.List(by.t.Context(), m.runner.ID))
}

func TestAJobAtAnotherSiteIsFollowedByItsIDAlone(t *testing.T) {
	withMesh(t, func(t *testing.T, m testMesh) {
		job := check.Must(m.order(m.requester))
		check.Equal(t, job.Site, "runner")
		check.Equal(t, job.By, "requester")
		check.Equal(t, job.Total, 3)
		check.Equal(t, m.runner.pass(dataset).request.Requester.By, m.requester.ID)

		ended := waitInBackground(m.requester, job.ID)
		m.runner.endPass(dataset, nil)
		check.Equal(t, <-ended, Done)
	})
}

func TestOnlyItsRequesterTheSiteAndAdminsHaveAccessToAJob(t *testing.T) {
	withMesh(t, func(t *testing.T, m testMesh) {
		colleague := newTestSite(t, m.AddSite("colleague", "cms"))
		admin := newTestSite(t, m.Founder)
		reference := check.Must(m.order(m.requester)).ID + "@runner"

		for _, action := range []Action{Show, Suspend, Resume, Cancel, Retry, explain, listFiles} {
			_, err := colleague.service.Do(t.Context(), reference, action)
			nodetest.IsKind(t, err, errkind.ErrDenied, "another member's")
		}
		check.Equal(t, len(m.listed(colleague)), 0)

		for _, member := range []*testSite{m.requester, m.runner, admin} {
			check.Equal(t, member.state(reference), Active)
			check.Equal(t, len(m.listed(member)), 1)
		}
	})
}

func TestAFormerReaderMayCancelItsJobButLearnsNoMoreOfIt(t *testing.T) {
	withMesh(t, func(t *testing.T, m testMesh) {
		id := check.Must(m.order(m.requester)).ID
		m.runner.endPass(dataset, errDisk)
		check.Equal(t, m.listed(m.requester)[0].Waiting, errDisk.Error())
		m.Deliver(m.Founder.SetReaders(dataset, "runner"))

		_, err := m.requester.service.Do(t.Context(), id, Show)
		nodetest.IsKind(t, err, errkind.ErrDenied, "readers")
		_, err = m.order(m.requester)
		nodetest.IsKind(t, err, errkind.ErrDenied, "readers")
		check.Equal(t, m.listed(m.requester)[0].Waiting, "")
		check.Equal(t, m.requester.do(id, Cancel).State, Cancelled)
	})
}

func TestASiteRefusesOrdersThatTheRequesterMayNotGive(t *testing.T) {
	withMesh(t, func(t *testing.T, m testMesh) {
		expectRefusal := func(by *testSite, words string) {
			t.Helper()
			_, err := m.order(by)
			nodetest.IsKind(t, err, errkind.ErrDenied, words)
			check.Equal(t, len(check.All(t, sentJobs.Scan(by.DB, ""))), 0)
		}

		expectRefusal(newTestSite(t, m.AddSite("outsider", "atlas")), "cms")
		expectRefusal(newTestSite(t, m.AddGuest("alice", "cms")), "guest")
		write(m.runner, &m.runner.quota, quota.Settings{Accept: []string{"atlas"}})
		expectRefusal(m.requester, "does not accept group cms")
		write(m.runner, &m.runner.quota, quota.Settings{Retiring: true})
		expectRefusal(m.runner, "is retiring")
		m.runner.Deny("requester")
		expectRefusal(m.requester, "denies requester")

		check.Equal(t, len(m.listed(m.runner)), 0)
	})
}

func TestAHandoverNeedsNoRightToTheScope(t *testing.T) {
	withMesh(t, func(t *testing.T, m testMesh) {
		retiring := newTestSite(t, m.AddSite("retiring", "atlas"))

		_, err := retiring.service.HandOver(t.Context(), m.runner.ID, dataset)
		check.OK(t, err)
		m.runner.expectRunning(dataset)
	})
}

func TestAMalformedOrderIsRefused(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		s.Publish(dataset, "a")
		for _, order := range []Order{
			{Dataset: dataset, Priority: decide.MaxPriority + 1},
			{Dataset: dataset, Backoff: -time.Second},
			{Dataset: dataset, Files: choice.Files{Paths: []text.Path{"../a"}}},
			{Dataset: dataset, Group: "no name"},
		} {
			_, err := s.service.Submit(t.Context(), s.ID, order)
			nodetest.IsKind(t, err, errkind.ErrInvalid)
		}
	})
}

func TestAJobAtASiteThatIsDownIsListedAsUnknown(t *testing.T) {
	withMesh(t, func(t *testing.T, m testMesh) {
		id := check.Must(m.order(m.requester)).ID
		settle()
		check.Equal(t, check.Must(m.requester.service.ListSent(t.Context()))[0].State, Active)

		m.runner.Stop()
		settle()
		_, err := m.order(m.requester)
		check.Fails(t, err, "at runner", "cannot be reached")

		sent := check.Must(m.requester.service.ListSent(t.Context()))
		check.Equal(t, len(sent), 1)
		check.Equal(t, sent[0].ID, id)
		check.Equal(t, sent[0].State, Unknown)
	})
}

func TestAJobsFilesAreListedByStateAndByPage(t *testing.T) {
	withSite(t, func(t *testing.T, s *testSite) {
		id := s.submit(Order{Dataset: dataset, Files: choice.Files{Paths: []text.Path{"missing", "c", "a"}}})
		list := func(q FileQuery) (lines []string) {
			for _, file := range check.All(t, s.service.Files(t.Context(), id, q)) {
				lines = append(lines, fmt.Sprint(file.Path, " ", file.State))
			}
			return lines
		}

		check.Equal(t, list(FileQuery{}), []string{"a queued", "c queued", "missing failed"})
		check.Equal(t, list(FileQuery{After: "a", Limit: 1}), []string{"c queued"})
		s.do(id, Cancel)
		check.Equal(t, list(FileQuery{State: FileCancelled}), []string{"a cancelled", "c cancelled"})
	})
}
