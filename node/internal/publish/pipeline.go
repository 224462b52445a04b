package publish

import (
	"context"
	"runtime"

	"golang.org/x/sync/errgroup"
)

// maxWorkers is the most goroutines that examine files.
const maxWorkers = 16

// A batch is some files of one folder, which one worker examines. An empty folder is a batch of its own, whose only
// name is selfName.
type batch struct {
	source *source
	// earlier lists the sources that come before source, and that take precedence if they have the same path.
	earlier []*source
	// folder is relative to the source, and so is also the folder's path in the dataset.
	folder string
	names  []string

	// done is closed when the worker has set the fields below.
	done     chan struct{}
	findings []finding
	// fingerprint is set if the batch may be cached, which requires that none of its files was skipped.
	fingerprint *fingerprint
}

// selfName is the name by which a batch refers to its own folder.
const selfName = "."

// runPipeline walks the sources in one goroutine, examines the batches in several, and collects the results in one.
func (p *publisher) runPipeline(ctx context.Context, sources []*source) error {
	workers := min(runtime.GOMAXPROCS(0)+1, maxWorkers)

	// Every batch goes into both channels. The collector therefore gets the batches in the order of the walk, whichever
	// worker finishes first.
	toExamine := make(chan *batch, 4*workers)
	toCollect := make(chan *batch, 8*workers)

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(toExamine)
		defer close(toCollect)
		return p.walkSources(sources, func(b *batch) error {
			if err := sendBatch(ctx, toCollect, b); err != nil {
				return err
			}
			return sendBatch(ctx, toExamine, b)
		})
	})
	for range workers {
		group.Go(func() error { return p.examineAll(ctx, toExamine) })
	}
	group.Go(func() error { return p.collect(ctx, toCollect) })
	return group.Wait()
}

func sendBatch(ctx context.Context, to chan<- *batch, b *batch) error {
	select {
	case to <- b:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// examineAll is the loop of one worker.
func (p *publisher) examineAll(ctx context.Context, batches <-chan *batch) error {
	for b := range batches {
		if err := p.examineBatch(ctx, b); err != nil {
			return err
		}
		close(b.done)
	}
	return nil
}

// collect waits for each batch in turn, gathers the findings that need work, and flushes them from time to time.
func (p *publisher) collect(ctx context.Context, batches <-chan *batch) error {
	for b := range batches {
		newFolder := p.unflushedSource != nil && b.source.folder != p.unflushedSource.folder
		if newFolder || len(p.unflushed) >= filesPerFlush {
			if err := p.flush(ctx); err != nil {
				return err
			}
		}
		p.unflushedSource = b.source

		select {
		case <-b.done:
		case <-ctx.Done():
			return ctx.Err()
		}

		if b.fingerprint != nil {
			p.cache.current = append(p.cache.current, *b.fingerprint)
		}
		for _, f := range b.findings {
			if f.unchanged() && f.alreadyHeld {
				p.count(f)
			} else {
				p.unflushed = append(p.unflushed, f)
			}
		}
	}
	return p.flush(ctx)
}
