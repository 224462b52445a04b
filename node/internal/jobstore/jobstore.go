// Package jobstore stores a site's jobs. Nothing stored says that a job is running, so no crash can
// leave one looking so.
package jobstore

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/transfer"
)

const (
	// IDLen is the bytes in a job's ID, which is spelled in hex.
	IDLen = 6
	// MaxUnfinished is the most jobs that a site has open.
	MaxUnfinished = 100_000
	pathsInRow    = 1024
)

var (
	unfinished = kv.Table[Job]("job")
	finished   = kv.Table[Job]("closed-job")
	// These have a folder for each job.
	lists    = kv.Table[[]string]("job-list")
	failures = kv.Table[[]transfer.Failure]("job-failure") // by page
)

// A State is what has been decided about a job.
type State string

// The states. The last three are ends.
const (
	Wanted    State = ""
	Suspended State = "suspended"
	Done      State = "done"
	Failed    State = "failed"
	Cancelled State = "cancelled"
)

// Ended reports whether no more is to be done.
func (s State) Ended() bool { return s != Wanted && s != Suspended }

// A Job is an order, and what its last attempt came to.
type Job struct {
	ID       string       `cbor:"1,keyasint"`
	Dataset  catalog.Name `cbor:"2,keyasint"`
	Priority int          `cbor:"3,keyasint,omitempty"`
	Created  int64        `cbor:"4,keyasint"` // Unix milliseconds, as is Closed
	State    State        `cbor:"5,keyasint,omitempty"`
	Closed   int64        `cbor:"6,keyasint,omitempty"`
	By       peer.ID      `cbor:"10,keyasint,omitempty"`
	Group    string       `cbor:"11,keyasint,omitempty"`
	Include  []string     `cbor:"12,keyasint,omitempty"`
	Exclude  []string     `cbor:"13,keyasint,omitempty"`
	Where    string       `cbor:"24,keyasint,omitempty"`
	// Listed counts the paths that it is limited to, if it is.
	Listed  int     `cbor:"14,keyasint,omitempty"`
	Retries Retries `cbor:"15,keyasint"`

	Files      int64            `cbor:"7,keyasint,omitempty"`
	Bytes      int64            `cbor:"8,keyasint,omitempty"`
	Fetched    int64            `cbor:"9,keyasint,omitempty"`
	Total      int64            `cbor:"16,keyasint,omitempty"`
	TotalBytes int64            `cbor:"17,keyasint,omitempty"`
	Failed     int64            `cbor:"18,keyasint,omitempty"`
	Attempts   int              `cbor:"19,keyasint,omitempty"` // that have fallen short in a row
	Stage      transfer.Stage   `cbor:"20,keyasint,omitempty"`
	Fault      transfer.Fault   `cbor:"21,keyasint,omitempty"`
	Trouble    string           `cbor:"22,keyasint,omitempty"`
	Quotes     []transfer.Quote `cbor:"23,keyasint,omitempty"`
}

// A Store is one site's jobs.
type Store struct {
	db *kv.DB

	mu       sync.Mutex
	settings Settings
	open     int
}

// Open reads the book.
func Open(db *kv.DB) (_ *Store, err error) {
	b := &Store{db: db}
	for _, err := range b.Unfinished() {
		b.open++
		if err != nil {
			return nil, err
		}
	}
	b.settings, _, err = settingsRows.Get(db, settingsKey)
	return b, err
}

// CheckID refuses what cannot be a job's ID.
func CheckID(id string) error {
	if raw, err := hex.DecodeString(id); err != nil || len(raw) != IDLen {
		return missing(id)
	}
	return nil
}

func missing(id string) error {
	return errkind.NotFound("there is no job %.80q; `ferry job ls` lists them", id)
}

// Add stores a job durably, with the sorted paths that it is limited to.
func (b *Store) Add(job Job, paths []string) (Job, error) {
	job.Listed = len(paths)
	err := b.db.Commit(func(tx *kv.Tx) error {
		if _, err := b.get(tx, job.ID); !errors.Is(err, errkind.ErrNotFound) {
			return cmp.Or(err, fmt.Errorf("there is a job %s already; try again", job.ID))
		}
		if err := b.count(1); err != nil {
			return err
		}
		unfinished.Put(tx, job.ID, job)
		for i := 0; i < len(paths); i += pathsInRow {
			lists.Put(tx, fmt.Sprintf("%s/%08d", job.ID, i), paths[i:min(i+pathsInRow, len(paths))])
		}
		return nil
	})
	return job, err
}

func (b *Store) count(more int) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if more > 0 && b.open >= MaxUnfinished {
		return fmt.Errorf("the site is at the limit of %d open jobs", MaxUnfinished)
	}
	b.open += more
	return nil
}

// Get returns a job that has not expired.
func (b *Store) Get(id string) (Job, error) { return b.get(b.db, id) }

func (b *Store) get(from kv.Reader, id string) (Job, error) {
	if err := CheckID(id); err != nil {
		return Job{}, err
	}
	// A job moves between the tables in one step, which may fall between two looks.
	for _, table := range []kv.Table[Job]{unfinished, finished, unfinished} {
		if job, found, err := table.Get(from, id); found && !b.expired(job) || err != nil {
			return job, err
		}
	}
	return Job{}, missing(id)
}

func (b *Store) expired(job Job) bool {
	return job.State.Ended() && time.Since(time.UnixMilli(job.Closed)) > b.Settings().Kept()
}

// Unfinished yields the jobs that have not ended.
func (b *Store) Unfinished() iter.Seq2[Job, error] { return unfinished.Values(b.db, "") }

// All returns the jobs that have not expired, the oldest first.
func (b *Store) All() ([]Job, error) {
	open, openErr := unfinished.All(b.db, "")
	closed, err := finished.All(b.db, "")
	all := slices.DeleteFunc(append(closed, open...), b.expired)
	slices.SortStableFunc(all, func(a, b Job) int { return cmp.Or(cmp.Compare(a.Created, b.Created), cmp.Compare(a.ID, b.ID)) })
	return slices.CompactFunc(all, func(a, b Job) bool { return a.ID == b.ID }), errors.Join(openErr, err)
}

// Selection returns what chooses a job's files.
func (b *Store) Selection(job Job) (query.Selection, error) {
	rows, listErr := lists.All(b.db, job.ID)
	s, err := query.Select(glob.Filter{Include: job.Include, Exclude: job.Exclude, Only: slices.Concat(rows...)}, job.Where)
	if err = cmp.Or(listErr, err); err == nil && len(s.Globs.Only) != job.Listed {
		err = fmt.Errorf("the list of files of job %s is damaged", job.ID)
	}
	return s, err
}

// Amend changes a job durably, unless change fails.
func (b *Store) Amend(id string, change func(*Job) error) (job Job, err error) {
	err = b.db.Commit(func(tx *kv.Tx) (err error) {
		job, err = b.amend(tx, id, change)
		return err
	})
	return job, err
}

func (b *Store) amend(tx *kv.Tx, id string, change func(*Job) error) (Job, error) {
	job, err := b.get(tx, id)
	ended := job.State.Ended()
	if err == nil {
		err = change(&job)
	}
	from, to := finished, unfinished
	switch {
	case err != nil:
		return job, err
	case job.State.Ended():
		from, to = to, from
		if !ended {
			job.Closed, err = time.Now().UnixMilli(), b.count(-1)
		}
	case ended:
		job.Closed, err = 0, b.count(1)
	}
	from.Delete(tx, id)
	to.Put(tx, id, job)
	return job, err
}

// Record stores what an attempt came to, with the files that it could not do.
func (b *Store) Record(id string, failed map[chunk.Hash][]transfer.Failure, change func(*Job)) error {
	return b.db.Commit(func(tx *kv.Tx) error {
		if err := failures.Clear(tx, id); err != nil {
			return err
		}
		for page, each := range failed {
			failures.Put(tx, id+"/"+page.String(), each)
		}
		_, err := b.amend(tx, id, func(job *Job) error { change(job); return nil })
		return err
	})
}

// Failures returns the files of a page that a job's last attempt could not do.
func (b *Store) Failures(id string, page chunk.Hash) ([]transfer.Failure, error) {
	failed, _, err := failures.Get(b.db, id+"/"+page.String())
	return failed, err
}

// Expire removes the jobs that ended longer ago than they are kept.
func (b *Store) Expire() error {
	return b.db.Update(func(tx *kv.Tx) error {
		for job, err := range finished.Values(b.db, "") {
			if err == nil && b.expired(job) {
				finished.Delete(tx, job.ID)
				err = errors.Join(lists.Clear(tx, job.ID), failures.Clear(tx, job.ID))
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}
