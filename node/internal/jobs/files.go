package jobs

import (
	"context"
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node/internal/choice"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/transfer"
)

const filesInReply = 256

var fileStates = []FileState{FileQueued, FileActive, FileDone, FileFailed, FileCancelled}

// listFiles sends a job's files in batches. No state is stored for each file. The states are worked out from the site's
// holdings, so a job of any size is accepted at once, and cannot disagree with the disk after a crash.
func (h handler) listFiles(ctx context.Context, job jobstore.Job, q FileQuery, send func(reply) error) error {
	if q.Limit < 0 {
		return errkind.Invalid("a limit must not be negative")
	}
	if err := choice.CheckState(q.State, fileStates); err != nil {
		return err
	}
	selection, err := h.Scheduler.Store.Selection(job)
	if err != nil {
		return err
	}
	if _, err := catalogdb.SplitIncomplete(h.Lookup.Resolve(ctx, job.Dataset)); err != nil {
		return err
	}

	states := h.Scheduler.newFileDescriber(job)
	var batch []File
	count := 0
	for item, err := range chosenFiles(h.Scheduler.Catalog, job.Dataset, selection, string(q.After)) {
		if err != nil {
			return err
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		file, err := states.describe(item)
		if err != nil {
			return err
		}
		if file.State == "" || q.State != "" && file.State != q.State {
			continue
		}

		batch = append(batch, file)
		if len(batch) == filesInReply {
			if err := send(reply{Files: batch}); err != nil {
				return err
			}
			batch = nil
		}
		count++
		if count == q.Limit {
			break
		}
	}
	return send(reply{Files: batch})
}

// chosenFiles yields the files that a selection chooses, in order, starting after a path.
func chosenFiles(
	c *catalogdb.Catalog, name catalog.Name, selection query.Selection, after string,
) iter.Seq2[manifest.Item, error] {
	if len(selection.Globs.Only) > 0 {
		return listedFiles(c, name, selection, after)
	}
	return func(yield func(manifest.Item, error) bool) {
		for item, err := range c.Select(name, selection, after) {
			if err == nil && item.Kind == manifest.Folder {
				continue
			}
			if !yield(item, err) {
				return
			}
		}
	}
}

// listedFiles is chosenFiles for a selection that lists paths. Unlike [catalogdb.Catalog.Select], it also yields a
// listed path that the dataset lacks, as an item with no chunks, because the job must show that file as failed.
func listedFiles(
	c *catalogdb.Catalog, name catalog.Name, selection query.Selection, after string,
) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		attrs := c.Attrs(name)
		paths := selection.Globs.Only
		start, _ := slices.BinarySearch(paths, after+"\x00")

		for _, path := range paths[start:] {
			item, found, err := c.Lookup(name, path)
			if !found {
				item = manifest.Item{Entry: &manifest.Entry{Path: path}}
			} else if !selection.Passes(item.Entry, attrs) {
				continue
			}
			if !yield(item, err) {
				return
			}
		}
	}
}

// A fileDescriber works out the states of one job's files. Its maps are keyed by the page that lists the files.
type fileDescriber struct {
	scheduler *Scheduler
	job       jobstore.Job
	// running is set if the job has a pass, which then supplies moving and failed.
	running bool
	moving  map[chunk.Hash]ranges.Set
	failed  map[chunk.Hash][]transfer.Failure
	held    map[chunk.Hash]ranges.Set
}

func (s *Scheduler) newFileDescriber(job jobstore.Job) *fileDescriber {
	d := &fileDescriber{
		scheduler: s,
		job:       job,
		failed:    map[chunk.Hash][]transfer.Failure{},
		held:      map[chunk.Hash]ranges.Set{},
	}
	if tracker := s.runningTracker(job.ID); tracker != nil {
		d.running = true
		d.moving = tracker.Inspect().Moving
		d.failed = tracker.Failures()
	}
	return d
}

// describe returns a file with its state. The state is empty for a file that was published after the job had ended.
func (d *fileDescriber) describe(item manifest.Item) (File, error) {
	file := File{Path: text.Path(item.Path), Size: item.Size}
	failed := func(fault transfer.Fault, reason string) (File, error) {
		return File{Path: file.Path, Size: file.Size, State: FileFailed, Fault: fault, Reason: reason}, nil
	}
	if item.Chunks.Len() == 0 {
		return failed(transfer.SourceFault, transfer.ErrNotListed.Error())
	}
	if err := d.loadPage(item.Page); err != nil {
		return file, err
	}

	if d.held[item.Page].Covers(item.Chunks) {
		file.State = FileDone
		return file, nil
	}
	for _, failure := range d.failed[item.Page] {
		if failure.Chunks.Covers(item.Chunks) {
			return failed(failure.Fault, failure.Reason)
		}
	}

	job := d.job
	switch {
	case job.State == jobstore.Cancelled:
		file.State = FileCancelled
	case job.State == jobstore.Failed && job.Files+job.Failed < job.Total:
		// The pass failed before it had tried every file.
		return failed(job.Fault, job.Trouble)
	case job.State.Ended():
	case len(d.moving[item.Page].Intersect(ranges.Of(item.Chunks))) > 0:
		file.State = FileActive
	default:
		file.State = FileQueued
	}
	return file, nil
}

// loadPage reads from the database which files of a page are held and which have failed, unless it has done so before.
func (d *fileDescriber) loadPage(page chunk.Hash) (err error) {
	if _, loaded := d.held[page]; loaded {
		return nil
	}
	d.held[page], err = d.scheduler.Copies.Held(d.job.Dataset, page)
	if err != nil || d.running {
		return err
	}
	d.failed[page], err = d.scheduler.Store.Failures(d.job.ID, page)
	return err
}
