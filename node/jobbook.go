package node

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/transfer"
)

var (
	openJobs   = kv.Table[jobRow]("job")
	closedJobs = kv.Table[jobRow]("closed-job")
)

// A jobRow never says that a job is running, so no crash can leave one looking so.
type jobRow struct {
	ID       JobID        `cbor:"1,keyasint"`
	Dataset  catalog.Name `cbor:"2,keyasint"`
	Priority int          `cbor:"3,keyasint,omitempty"`
	Created  int64        `cbor:"4,keyasint"` // Unix milliseconds, as is Closed
	State    JobState     `cbor:"5,keyasint,omitempty"`
	Closed   int64        `cbor:"6,keyasint,omitempty"`
	Files    int64        `cbor:"7,keyasint,omitempty"`
	Bytes    int64        `cbor:"8,keyasint,omitempty"`
	Fetched  int64        `cbor:"9,keyasint,omitempty"`
}

func (row jobRow) describe() Job {
	return Job{
		ID: row.ID, Dataset: row.Dataset, State: cmp.Or(row.State, JobQueued), Priority: row.Priority,
		Created: time.UnixMilli(row.Created).UTC(), Total: row.Files, Finished: row.Files, Bytes: row.Bytes, FetchedBytes: row.Fetched,
	}
}

func (r *reconciler) job(id JobID) (Job, Progress, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, table := range []kv.Table[jobRow]{openJobs, closedJobs} {
		if _, err := hex.DecodeString(string(id)); err != nil || id == "" {
			break
		}
		if row, found, err := table.Get(r.db, string(id)); found || err != nil {
			job, progress := r.describeJob(row)
			return job, progress, err
		}
	}
	return Job{}, Progress{}, fault.NotFound("there is no job %q; `ferry job ls` lists them", id)
}

// describeJob is called with the lock held.
func (r *reconciler) describeJob(row jobRow) (Job, Progress) {
	job, t := row.describe(), r.tasks[row.Dataset]
	if row.State != "" || t == nil {
		if row.State == "" && r.transient {
			job.Waiting = "no node is serving; run `ferry serve`"
		}
		return job, Progress{Dataset: row.Dataset, Files: row.Files, TotalFiles: row.Files, Bytes: row.Bytes, TotalBytes: row.Bytes}
	}
	switch {
	case t.cancel != nil:
		job.State = JobActive
	case t.stuck:
		job.State = JobStuck
	case r.resting[t]:
		job.State = JobWaiting
	}
	now, detail := t.describe(), t.tracker.Progress()
	job.Total, job.Finished, job.Failed, job.Bytes, job.FetchedBytes = now.TotalFiles, now.Files, detail.Failed, now.Bytes, detail.Fetched
	job.Waiting, job.Problems = now.Waiting, describeProblems(detail, replicaRemedy)
	return job, now
}

// closeJobs ends those of the jobs that are still open, and forgets some that ended long ago.
func (r *reconciler) closeJobs(jobs []jobRow, state JobState, p transfer.Progress) error {
	if len(jobs) == 0 {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	var closed []jobRow
	err := r.db.Commit(func(tx *kv.Tx) error {
		for _, job := range jobs {
			row, open, err := openJobs.Get(tx, string(job.ID))
			if err != nil {
				return err
			} else if open {
				row.State, row.Closed, row.Files, row.Bytes, row.Fetched = state, time.Now().UnixMilli(), p.Files, p.Placed, p.Fetched
				openJobs.Delete(tx, string(row.ID))
				closedJobs.Put(tx, string(row.ID), row)
				closed = append(closed, row)
			}
		}
		return r.expireJobs(tx)
	})
	if err != nil {
		return err
	}
	for _, row := range closed {
		if r.jobs[row.Dataset] = slices.DeleteFunc(r.jobs[row.Dataset], func(j jobRow) bool { return j.ID == row.ID }); len(r.jobs[row.Dataset]) == 0 {
			delete(r.jobs, row.Dataset)
		}
	}
	r.wake()
	return nil
}

func (r *reconciler) expireJobs(tx *kv.Tx) error {
	if time.Since(r.expired) < time.Hour {
		return nil
	}
	r.expired = time.Now()
	for row, err := range closedJobs.Values(r.db, "") {
		if err != nil {
			return err
		}
		if time.Since(time.UnixMilli(row.Closed)) > keepJobs {
			closedJobs.Delete(tx, string(row.ID))
		}
	}
	return nil
}

// summarise puts a pass's problems into one line.
func summarise(p transfer.Progress) error {
	first := describeProblems(transfer.Progress{Problems: p.Problems[:1]}, replicaRemedy)[0]
	switch {
	case first.Path == "":
		return errors.New(first.Reason)
	case p.Failed == 1:
		return fmt.Errorf("%q: %s", first.Path, first.Reason)
	default:
		return fmt.Errorf("%d files, such as %q: %s", p.Failed, first.Path, first.Reason)
	}
}
