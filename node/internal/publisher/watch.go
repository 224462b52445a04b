package publisher

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/publish"
)

const (
	defaultSettle = 2 * time.Second
	minWatchPause = 50 * time.Millisecond
	maxWatchPause = 10 * time.Second
)

// Watch scans some paths again and again, publishes the files that are complete, and yields the result of each scan
// that did anything. It ends with an error: when ctx ends, when the first scan fails, or when the dataset can take no
// more publications. The failure of any other scan becomes a warning.
func (s *Service) Watch(ctx context.Context, request ScanRequest) iter.Seq2[Result, error] {
	return func(yield func(Result, error) bool) {
		err := s.watch(ctx, request, func(result Result) bool { return yield(result, nil) })
		if err != nil {
			yield(Result{}, err)
		}
	}
}

// watch returns nil only if report has returned false.
func (s *Service) watch(ctx context.Context, request ScanRequest, report func(Result) bool) error {
	request.Filter.Exclude = slices.Concat(request.Filter.Exclude, publish.Unfinished)
	job, err := s.NewScan(ctx, request)
	if err != nil {
		return err
	}
	job.Watch = &publish.Watch{Settle: cmp.Or(request.Settle, defaultSettle)}
	if err := s.Peers.Refresh(ctx, catalogdb.Topic(job.Dataset)); err != nil {
		return err
	}

	readers := request.Readers
	var lastFailure string
	for scans := 0; ; scans++ {
		start := time.Now()
		job.Tally = new(publish.Tally)
		result, err := s.RunScan(ctx, job, readers)
		switch {
		case err == nil:
			lastFailure = ""
		case scans == 0, ctx.Err() != nil, isLasting(err):
			return err
		case err.Error() != lastFailure:
			lastFailure = err.Error()
			result.Warnings = []string{lastFailure + "; trying again"}
		}

		hasNews := result.Changes != catalog.Changes{} || len(result.Problems)+len(result.Warnings) > 0
		if hasNews && !report(result) {
			return nil
		}

		// The attributes and readers are set only once, so that the watch does not undo a later correction.
		if s.Catalog.Has(job.Dataset) {
			job.Intent.Attrs = nil
			readers = nil
		}
		if !wake.Sleep(ctx, watchPause(job.Watch.Settle, time.Since(start))) {
			return context.Cause(ctx)
		}
	}
}

// isLasting reports whether an error means that the dataset takes no more publications.
func isLasting(err error) bool {
	return errors.Is(err, catalogdb.ErrClosed) || errors.Is(err, catalogdb.ErrBeingDestroyed)
}

// watchPause returns the pause between two scans. It is short enough to notice soon that a file has settled, and long
// enough that scanning large folders takes about a fifth of the time at most.
func watchPause(settle, scanTook time.Duration) time.Duration {
	toNotice := min(settle/4, time.Second)
	toRest := min(4*scanTook, maxWatchPause)
	return max(toNotice, toRest, minWatchPause)
}
