package jobstore

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/transfer"
)

const (
	firstID  = "00000000000a"
	secondID = "00000000000b"
)

// orderedStore makes a datastore yield its rows in key order, as the real database does.
type orderedStore struct{ datastore.Batching }

func (s orderedStore) Query(ctx context.Context, q query.Query) (query.Results, error) {
	q.Orders = []query.Order{query.OrderByKey{}}
	return s.Batching.Query(ctx, q)
}

func newStore() *Store {
	db := check.Must(kv.Open(orderedStore{datastore.NewMapDatastore()}))
	return check.Must(Open(db))
}

// setState changes the state of the job firstID.
func setState(s *Store, state State) (Job, error) {
	return s.Amend(firstID, func(job *Job) error {
		job.State = state
		return nil
	})
}

func TestAJobAndItsPathsSurviveARestart(t *testing.T) {
	var paths []string
	for i := range 2*pathsPerRow + 1 {
		paths = append(paths, fmt.Sprintf("file%05d", i))
	}
	s := newStore()
	added := check.Must(s.Add(Job{ID: firstID, Dataset: "cms:run", Priority: 3}, paths))
	check.OK(t, s.Configure(Settings{Concurrency: 2}))

	restarted := check.Must(Open(s.db))
	check.Equal(t, check.Must(restarted.Get(firstID)), added)
	check.Equal(t, check.Must(restarted.Selection(added)).Globs.Only, paths)
	check.Equal(t, restarted.Settings().Concurrency, 2)

	_, err := restarted.Add(Job{ID: firstID}, nil)
	check.Fails(t, err, "already")
}

// Without its list, a job would copy the whole dataset.
func TestAJobWhoseListIsLostSelectsNothing(t *testing.T) {
	s := newStore()
	job := check.Must(s.Add(Job{ID: firstID}, []string{"a"}))
	check.OK(t, s.db.Update(func(tx *kv.Tx) error { return pathLists.Clear(tx, firstID) }))

	_, err := s.Selection(job)
	check.Fails(t, err, "damaged")
}

func TestAJobEndsAndCanBeRetried(t *testing.T) {
	s := newStore()
	check.Must(s.Add(Job{ID: firstID}, nil))

	ended := check.Must(setState(s, Failed))
	check.That(t, ended.Closed != 0, "the job has no time of ending")
	check.Equal(t, check.All(t, s.Unfinished()), nil)

	retried := check.Must(setState(s, Wanted))
	check.Equal(t, retried.Closed, 0)
	check.Equal(t, check.All(t, s.Unfinished()), []Job{retried})
	check.Equal(t, check.Must(s.All()), []Job{retried})
}

func TestAFailedChangeStoresNothing(t *testing.T) {
	s := newStore()
	job := check.Must(s.Add(Job{ID: firstID}, nil))

	_, err := s.Amend(firstID, func(job *Job) error {
		job.State = Cancelled
		return errors.New("not allowed")
	})
	check.Fails(t, err, "not allowed")
	check.Equal(t, check.Must(s.Get(firstID)), job)
}

func TestOnlyUnfinishedJobsCountTowardsTheLimit(t *testing.T) {
	s := newStore()
	s.unfinishedCount = MaxUnfinished - 1
	check.Must(s.Add(Job{ID: firstID}, nil))
	_, err := s.Add(Job{ID: secondID}, nil)
	check.Fails(t, err, "limit")

	check.Must(setState(s, Done))
	check.Must(s.Add(Job{ID: secondID}, nil))
	_, err = setState(s, Wanted)
	check.Fails(t, err, "limit")
}

func TestEachAttemptReplacesTheFailuresOfTheLast(t *testing.T) {
	s := newStore()
	check.Must(s.Add(Job{ID: firstID}, nil))
	page := chunk.Hash{1}
	failed := map[chunk.Hash][]transfer.Failure{page: {{Reason: "no holder"}}}
	countAttempt := func(job *Job) { job.Attempts++ }

	check.OK(t, s.Record(firstID, failed, countAttempt))
	check.Equal(t, check.Must(s.Failures(firstID, page))[0].Reason, "no holder")

	check.OK(t, s.Record(firstID, nil, countAttempt))
	check.Equal(t, check.Must(s.Failures(firstID, page)), nil)
	check.Equal(t, check.Must(s.Get(firstID)).Attempts, 2)
}

func TestOnlyEndedJobsExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStore()
		check.Must(s.Add(Job{ID: firstID}, []string{"a"}))
		waiting := check.Must(s.Add(Job{ID: secondID}, nil))
		check.Must(setState(s, Done))

		time.Sleep(defaultKeep)
		check.OK(t, s.Expire())
		check.Equal(t, len(check.Must(s.All())), 2)

		time.Sleep(time.Second)
		_, err := s.Get(firstID)
		check.That(t, errors.Is(err, errkind.ErrNotFound), "an expired job gave %v", err)

		check.OK(t, s.Expire())
		check.Equal(t, check.Must(s.All()), []Job{waiting})
		check.Equal(t, check.Must(finished.All(s.db, "")), nil)
		check.Equal(t, check.Must(pathLists.All(s.db, firstID)), nil)
	})
}

func TestRetriesFallBackOnTheSitesSettings(t *testing.T) {
	site := Retries{Limit: new(5), Backoff: time.Minute}
	check.Equal(t, Retries{}.Or(site), site)
	check.Equal(t, Retries{Limit: new(0)}.Or(site), Retries{Limit: new(0), Backoff: time.Minute})
	check.Equal(t, Retries{Limit: new(-1)}.Or(site), Retries{Backoff: time.Minute})
}

func TestSettingsOutsideTheirLimitsAreRefused(t *testing.T) {
	check.OK(t, Settings{ScrubEvery: new(time.Duration(0))}.Check())
	check.Fails(t, Settings{Keep: -1}.Check(), "negative")
	check.Fails(t, Settings{ScrubRate: new(1.0)}.Check(), "10 kB/s")
	check.Fails(t, Settings{Retries: Retries{Backoff: 2 * maxBackoff}}.Check(), "limit of a day")
}
