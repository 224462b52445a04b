// Package jobstore keeps a site's jobs in its database.
//
// A [Job] is a request to copy files, together with the result of its latest attempt. The [Store] holds the jobs,
// their lists of paths, the files that failed, and the [Settings] for all jobs and subscriptions. An ended job is kept
// for a while, and then expires.
//
// The package runs nothing; the node's scheduler does. No stored state says that a job is running, so a crash cannot
// leave a job that only appears to run.
package jobstore

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/transfer"
)

const (
	// MaxUnfinished is the most unfinished jobs that a site may have.
	MaxUnfinished = 100_000
	// pathsPerRow is how many paths of a job's list are stored in one row.
	pathsPerRow = 1024
)

var (
	// A job is in exactly one of these two tables, under its ID. The scheduler reads only the unfinished jobs.
	unfinished = kv.Table[Job]("job")
	finished   = kv.Table[Job]("closed-job")

	// pathLists has the paths that a job is limited to, under "ID/index of the row's first path".
	pathLists = kv.Table[[]string]("job-list")
	// failures has the files that failed in a job's latest attempt, under "ID/hash of the page".
	failures = kv.Table[[]transfer.Failure]("job-failure")
)

func failuresKey(id string, page chunk.Hash) string { return id + "/" + page.String() }

// A Store holds one site's jobs. It is safe for concurrent use.
type Store struct {
	db *kv.DB

	mu              sync.Mutex
	settings        Settings
	unfinishedCount int
}

// Open returns the Store of a database.
func Open(db *kv.DB) (*Store, error) {
	s := &Store{db: db}
	for _, err := range s.Unfinished() {
		if err != nil {
			return nil, err
		}
		s.unfinishedCount++
	}

	var err error
	s.settings, _, err = settingsRows.Get(db, settingsKey)
	return s, err
}

// Add stores a new job durably, and returns the job as stored. If paths is not empty, the job is limited to these
// paths, which must be sorted.
func (s *Store) Add(job Job, paths []string) (Job, error) {
	job.Listed = len(paths)
	err := s.db.Commit(func(tx *kv.Tx) error {
		_, err := s.get(tx, job.ID)
		if err == nil {
			return fmt.Errorf("there is a job %s already; try again", job.ID)
		}
		if !errors.Is(err, errkind.ErrNotFound) {
			return err
		}
		if err := s.countOpened(); err != nil {
			return err
		}

		unfinished.Put(tx, job.ID, job)
		for start := 0; start < len(paths); start += pathsPerRow {
			end := min(start+pathsPerRow, len(paths))
			pathLists.Put(tx, fmt.Sprintf("%s/%08d", job.ID, start), paths[start:end])
		}
		return nil
	})
	return job, err
}

// countOpened counts one more unfinished job. It fails if the site is at its limit.
func (s *Store) countOpened() error {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.unfinishedCount >= MaxUnfinished {
		return fmt.Errorf("the site is at the limit of %d open jobs", MaxUnfinished)
	}
	s.unfinishedCount++
	return nil
}

func (s *Store) countEnded() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unfinishedCount--
}

// Get returns a job. An expired job is not found, even if [Store.Expire] has not removed it yet.
func (s *Store) Get(id string) (Job, error) { return s.get(s.db, id) }

func (s *Store) get(from kv.Reader, id string) (Job, error) {
	if err := CheckID(id); err != nil {
		return Job{}, err
	}

	// A job that is retried between the first two reads is missed by both, so the first table is read again.
	for _, table := range []kv.Table[Job]{unfinished, finished, unfinished} {
		job, found, err := table.Get(from, id)
		if err != nil {
			return job, err
		}
		if found && !s.expired(job) {
			return job, nil
		}
	}
	return Job{}, notFound(id)
}

func (s *Store) expired(job Job) bool {
	return job.State.Ended() && time.Since(time.UnixMilli(job.Closed)) > s.Settings().Kept()
}

// Unfinished yields the jobs that have not ended.
func (s *Store) Unfinished() iter.Seq2[Job, error] { return unfinished.Values(s.db, "") }

// All returns the jobs that have not expired, oldest first.
func (s *Store) All() ([]Job, error) {
	open, openErr := unfinished.All(s.db, "")
	ended, endedErr := finished.All(s.db, "")

	// A job that ended between the two reads is in both lists. The stable sort puts its ended version first, and
	// compacting keeps that version.
	all := slices.DeleteFunc(append(ended, open...), s.expired)
	slices.SortStableFunc(all, func(a, b Job) int {
		return cmp.Or(cmp.Compare(a.Created, b.Created), cmp.Compare(a.ID, b.ID))
	})
	all = slices.CompactFunc(all, func(a, b Job) bool { return a.ID == b.ID })
	return all, errors.Join(openErr, endedErr)
}

// Selection returns the filter that chooses a job's files. It combines the job's globs, query and list of paths.
func (s *Store) Selection(job Job) (query.Selection, error) {
	rows, err := pathLists.All(s.db, job.ID)
	if err != nil {
		return query.Selection{}, err
	}

	filter := glob.Filter{Include: job.Include, Exclude: job.Exclude, Only: slices.Concat(rows...)}
	selection, err := query.Select(filter, job.Where)
	if err != nil {
		return selection, err
	}
	if len(selection.Globs.Only) != job.Listed {
		return selection, fmt.Errorf("the list of files of job %s is damaged", job.ID)
	}
	return selection, nil
}

// Amend applies change to a job, stores the result durably, and returns it. If change fails, nothing is stored.
func (s *Store) Amend(id string, change func(*Job) error) (Job, error) {
	var job Job
	err := s.db.Commit(func(tx *kv.Tx) error {
		var err error
		job, err = s.amend(tx, id, change)
		return err
	})
	return job, err
}

// amend applies change to a job, and puts the job in the table for its new state.
func (s *Store) amend(tx *kv.Tx, id string, change func(*Job) error) (Job, error) {
	job, err := s.get(tx, id)
	if err != nil {
		return job, err
	}
	hadEnded := job.State.Ended()
	if err := change(&job); err != nil {
		return job, err
	}

	if job.State.Ended() {
		if !hadEnded {
			job.Closed = time.Now().UnixMilli()
			s.countEnded()
		}
		unfinished.Delete(tx, id)
		finished.Put(tx, id, job)
		return job, nil
	}

	if hadEnded {
		job.Closed = 0
		if err := s.countOpened(); err != nil {
			return job, err
		}
	}
	finished.Delete(tx, id)
	unfinished.Put(tx, id, job)
	return job, nil
}

// Record durably stores the result of an attempt. It applies change to the job, and replaces the job's failed files
// with failed, which is keyed by page.
func (s *Store) Record(id string, failed map[chunk.Hash][]transfer.Failure, change func(*Job)) error {
	return s.db.Commit(func(tx *kv.Tx) error {
		if err := failures.Clear(tx, id); err != nil {
			return err
		}
		for page, inPage := range failed {
			failures.Put(tx, failuresKey(id, page), inPage)
		}

		_, err := s.amend(tx, id, func(job *Job) error {
			change(job)
			return nil
		})
		return err
	})
}

// Failures returns the files of one page that failed in a job's latest attempt.
func (s *Store) Failures(id string, page chunk.Hash) ([]transfer.Failure, error) {
	failed, _, err := failures.Get(s.db, failuresKey(id, page))
	return failed, err
}

// Expire deletes the jobs that ended more than [Settings.Kept] ago, with their lists of paths and their failures.
func (s *Store) Expire() error {
	return s.db.Update(func(tx *kv.Tx) error {
		for job, err := range finished.Values(s.db, "") {
			if err != nil {
				return err
			}
			if !s.expired(job) {
				continue
			}

			finished.Delete(tx, job.ID)
			if err := pathLists.Clear(tx, job.ID); err != nil {
				return err
			}
			if err := failures.Clear(tx, job.ID); err != nil {
				return err
			}
		}
		return nil
	})
}
