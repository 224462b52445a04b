package node

import (
	"cmp"
	"context"
	"slices"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/transfer"
)

const filesInReply = 256

var fileStates = []FileState{FileQueued, FileActive, FileDone, FileFailed, FileCancelled}

// files lists a job's files. Their states are worked out from the holdings, which is why a job of any
// size is accepted at once, and cannot disagree with the disk after a crash.
func (d desk) files(ctx context.Context, job jobstore.Job, q FileQuery, reply func(jobReply) error) error {
	if q.Limit < 0 {
		return errkind.Invalid("a limit must not be negative")
	}
	selection, err := d.reconciler.book.Selection(job)
	if err = cmp.Or(checkState(q.State, fileStates), err); err != nil {
		return err
	}
	if _, err := catalogdb.SplitIncomplete(d.transfer.Resolve(ctx, job.Dataset)); err != nil {
		return err
	}
	judge := d.newJudge(job)
	var batch []JobFile
	count := 0
	for item, err := range d.chosen(job, selection, string(q.After)) {
		var file JobFile
		if err = cmp.Or(err, context.Cause(ctx)); err == nil {
			file, err = judge.file(item)
		}
		if err == nil && file.State != "" && file.State == cmp.Or(q.State, file.State) {
			batch, count = append(batch, file), count+1
			if len(batch) == filesInReply {
				err, batch = reply(jobReply{Files: batch}), nil
			}
		}
		if err != nil {
			return err
		}
		if q.Limit > 0 && count == q.Limit {
			break
		}
	}
	return reply(jobReply{Files: batch})
}

// chosen yields a job's files after a path. One that was listed and does not exist has no chunks.
func (d desk) chosen(job jobstore.Job, selection query.Selection, after string) seq[manifest.Item] {
	return func(yield func(manifest.Item, error) bool) {
		listed, attrs := selection.Globs.Only, d.catalog.Attrs(job.Dataset)
		start, _ := slices.BinarySearch(listed, after+"\x00")
		for _, path := range listed[start:] {
			item, found, err := d.catalog.Lookup(job.Dataset, path)
			if !found {
				item = manifest.Item{Entry: &manifest.Entry{Path: path}}
			}
			if (!found || selection.Passes(item.Entry, attrs)) && !yield(item, err) {
				return
			}
		}
		if len(listed) > 0 {
			return
		}
		for item, err := range d.catalog.Select(job.Dataset, selection, after) {
			if (err != nil || item.Kind != manifest.Folder) && !yield(item, err) {
				return
			}
		}
	}
}

// A judge says where files of a job stand.
type judge struct {
	desk
	job     jobstore.Job
	running bool
	moving  map[chunk.Hash]ranges.Set
	failed  map[chunk.Hash][]transfer.Failure
	held    map[chunk.Hash]ranges.Set
}

func (d desk) newJudge(job jobstore.Job) *judge {
	j := &judge{desk: d, job: job, failed: map[chunk.Hash][]transfer.Failure{}, held: map[chunk.Hash]ranges.Set{}}
	if tracker, running := d.reconciler.trackerOf(job); running {
		j.running, j.moving, j.failed = true, tracker.Inspect().Moving, tracker.Failures()
	}
	return j
}

// file returns no state for a file that was published after the job had ended.
func (j *judge) file(item manifest.Item) (file JobFile, err error) {
	file = JobFile{Path: Path(item.Path), Size: item.Size}
	if item.Chunks.Len() == 0 {
		file.State, file.Fault, file.Reason = FileFailed, SourceFault, transfer.ErrNotListed.Error()
		return file, nil
	}
	if _, known := j.held[item.Page]; !known {
		if j.held[item.Page], err = j.copies.Held(j.job.Dataset, item.Page); err == nil && !j.running {
			j.failed[item.Page], err = j.reconciler.book.Failures(j.job.ID, item.Page)
		}
	}
	failures := j.failed[item.Page]
	switch i := slices.IndexFunc(failures, func(f transfer.Failure) bool { return f.Chunks.Covers(item.Chunks) }); {
	case j.held[item.Page].Covers(item.Chunks):
		file.State = FileDone
	case i >= 0:
		file.State, file.Fault, file.Reason = FileFailed, Fault(failures[i].Fault), failures[i].Reason
	case j.job.State == jobstore.Cancelled:
		file.State = FileCancelled
	case j.job.State == jobstore.Failed && j.job.Files+j.job.Failed < j.job.Total: // the attempt as a whole failed
		file.State, file.Fault, file.Reason = FileFailed, Fault(j.job.Fault), j.job.Trouble
	case j.job.State.Ended():
	case len(j.moving[item.Page].Intersect(ranges.Of(item.Chunks))) > 0:
		file.State = FileActive
	default:
		file.State = FileQueued
	}
	return file, err
}

// trackerOf returns that of a job's present or latest pass, or nil.
func (r *reconciler) trackerOf(job jobstore.Job) (_ *transfer.Tracker, running bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if t := r.byJob[job.ID]; t != nil {
		return t.tracker, t.cancel != nil
	}
	return nil, false
}
