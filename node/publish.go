package node

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/node/internal/publish"
	"github.com/ferrymesh/ferry/policy"
)

// maxPaths is the most paths in one call. Each keeps a folder open.
const maxPaths = 10_000

// PublishOptions say which files to publish, and as what.
type PublishOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Paths are absolute. A file, or a folder's contents, land at the top of the dataset.
	Paths []Path `json:"paths"`
	// Include and Exclude are globs. One without a slash matches a name at any depth.
	Include []string `json:"include,omitempty"`
	Exclude []string `json:"exclude,omitempty"`
	// Attrs are set on the dataset.
	Attrs map[string]string `json:"attrs,omitempty"`
	// Progress is called now and then, from another goroutine.
	Progress func(Progress) `json:"-"`
}

// A PublishResult describes the dataset afterwards, and what this call did to it.
type PublishResult struct {
	catalog.Dataset
	Added       int64 `json:"added"`
	Replaced    int64 `json:"replaced"`
	Unchanged   int64 `json:"unchanged"`
	HashedBytes int64 `json:"hashed_bytes"`
	// Skipped counts links, FIFOs and the like, which are never published. Failed counts the files
	// that should have been, but were unreadable or changing. Problems names up to a thousand of each.
	Skipped  int64     `json:"skipped"`
	Failed   int64     `json:"failed"`
	Problems []Problem `json:"problems,omitempty"`
}

func (r *PublishResult) note(path string, reason error) {
	count := &r.Failed
	if errors.Is(reason, publish.ErrSpecial) {
		count = &r.Skipped
	}
	if *count++; *count <= maxProblems {
		r.Problems = append(r.Problems, Problem{Path: Path(path), Reason: reason.Error()})
	}
}

// Publish hashes files where they lie, and adds those that are new or changed to a dataset. They
// are served from there, so they must stay in place until other sites have them.
func (n *Node) Publish(ctx context.Context, o PublishOptions) (result PublishResult, err error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	job := publish.Job{
		Disk: n.root.Disk, Cargo: n.options.Machine.Cargo, Catalog: n.catalog, Dataset: o.Dataset, Attrs: o.Attrs,
		Filter: glob.Filter{Include: o.Include, Exclude: o.Exclude},
		Home:   n.options.Home, Replica: n.root.Folder(string(o.Dataset)), Skip: result.note, Tally: new(publish.Tally),
	}
	if job.Paths, err = n.checkPublish(o, job.Filter); err != nil {
		return result, err
	}
	done, err := n.publishing.take(ctx, o.Dataset)
	if err != nil {
		return result, err
	}
	defer done()
	if err := n.neighbours.refresh(ctx, o.Dataset.Topic()); err != nil {
		return result, err
	}
	if err := n.transfer.Resolve(ctx, o.Dataset); errors.As(err, new(*catalog.IncompleteError)) {
		n.options.Logger.Warn("publishing without having seen all that others published", "dataset", o.Dataset, "reason", err)
	} else if err != nil {
		return result, err
	}

	tally, start := job.Tally, time.Now()
	stop := report(o.Progress, func() Progress {
		files, bytes := tally.Added.Load()+tally.Replaced.Load()+tally.Unchanged.Load(), tally.Hashed.Load()
		return Progress{Dataset: o.Dataset, Files: files, Bytes: bytes, Rate: float64(bytes) / max(time.Since(start), time.Millisecond).Seconds()}
	})
	payload, err := job.Run(ctx)
	stop()
	if err != nil {
		return result, cmp.Or(context.Cause(ctx), err)
	}
	result.Added, result.Replaced, result.Unchanged = tally.Added.Load(), tally.Replaced.Load(), tally.Unchanged.Load()
	result.HashedBytes = tally.Hashed.Load()
	if payload == nil && !n.catalog.Has(o.Dataset) {
		return result, nothingToPublish(result)
	}
	if err := n.release(ctx, o.Dataset, payload); err != nil {
		return result, err
	}
	result.Dataset, err = n.catalog.Dataset(o.Dataset)
	return result, err
}

func nothingToPublish(r PublishResult) error {
	if len(r.Problems) == 0 {
		return errors.New("there are no files to publish")
	}
	return errors.New("there are no files that can be published: " + string(r.Problems[0].Path) + ": " + r.Problems[0].Reason)
}

func (n *Node) checkPublish(o PublishOptions, filter glob.Filter) (paths []string, err error) {
	if _, err := catalog.ParseName(string(o.Dataset)); err != nil {
		return nil, err
	}
	if len(o.Paths) == 0 || len(o.Paths) > maxPaths {
		return nil, fault.Invalid("give from 1 path to the limit of %d; a folder counts as one", maxPaths)
	}
	for _, path := range o.Paths {
		paths, err = append(paths, string(path)), cmp.Or(err, checkAbsolute(path))
	}
	self := n.ledger.Self()
	return paths, cmp.Or(err, filter.Check(), self.Standing(time.Now()), policy.MayPublish(self.Certificate, o.Dataset.Scope()))
}

// release signs a publication, if there is one, and makes it and this site's copy known.
func (n *Node) release(ctx context.Context, name catalog.Name, payload []byte) error {
	defer n.announce(name)
	if payload == nil {
		return nil
	}
	r, err := n.ledger.Sign(record.Publication, name.Topic(), payload)
	if err != nil {
		return err
	}
	err = n.transfer.Resolve(ctx, name)
	n.neighbours.tell(ctx, r)
	if errors.As(err, new(*catalog.IncompleteError)) {
		return nil // warned of already
	}
	return err
}

// turns lets one call at a time work on each dataset.
type turns struct {
	mu   sync.Mutex
	busy map[catalog.Name]chan struct{}
}

func (t *turns) take(ctx context.Context, name catalog.Name) (done func(), err error) {
	for {
		t.mu.Lock()
		other, busy := t.busy[name]
		if !busy {
			break
		}
		t.mu.Unlock()
		select {
		case <-other:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	defer t.mu.Unlock()
	if t.busy == nil {
		t.busy = map[catalog.Name]chan struct{}{}
	}
	mine := make(chan struct{})
	t.busy[name] = mine
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.busy, name)
		close(mine)
	}, nil
}
