// Package publish turns files, where they lie, into a publication.
package publish

import (
	"context"
	"errors"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/listing"
	"github.com/ferrymesh/ferry/internal/replica"
)

// flushFiles is how many files share a sync.
const flushFiles = 8192

// A Mode says what becomes of the files.
type Mode int

// The modes.
const (
	Publish Mode = iota
	// Register keeps them private, for [Job.Release].
	Register
	// Adopt only counts those that the dataset has already as this site's copies.
	Adopt
)

// A Job is one look at some paths.
type Job struct {
	Disk    disk.Disk
	Content content.Handler
	Catalog *catalogdb.Catalog
	Copies  *replica.Store
	Dataset catalog.Name
	Mode    Mode
	// Paths are files or folders. A folder's contents land at the top of the dataset.
	Paths  []PinnedPath
	Filter glob.Filter
	Intent catalogdb.Intent
	Tagger *Tagger
	// Check and Watch may be nil.
	Check *listing.Checker
	Watch *Watch
	// Copy has all files brought into the replica. Otherwise only those are that it has an earlier
	// version of.
	Copy bool
	// Home and Root, the storage root, are never published. Replica is where the site's replica of the
	// dataset is or would be.
	Home, Root, Replica string
	// Skip is told of each path that is passed over, one call at a time.
	Skip  func(path string, reason error)
	Tally *Tally
}

// A Tally counts a job's work while it runs.
type Tally struct {
	Added, Replaced, Amended, Unchanged atomic.Int64 // files
	Listed, Unlisted                    atomic.Int64 // files that were checked
	Hashed                              atomic.Int64 // bytes
}

// Files returns how many have been dealt with.
func (t *Tally) Files() int64 {
	return t.Added.Load() + t.Replaced.Load() + t.Amended.Load() + t.Unchanged.Load()
}

type publisher struct {
	Job
	first, conflicts bool // the dataset is new, so there is nothing to compare with; it has some
	draft            *replica.Draft
	memo             batchCache
	skipping         sync.Mutex

	// What has been examined in one source since the last flush.
	source   *source
	findings []finding
}

// An Outcome is what a job has come to.
type Outcome struct {
	// Payload is that of the record to sign, or nil if there is none. All that it lists is on disk, and
	// recorded as held.
	Payload   []byte
	publisher *publisher
}

// Run does the job.
func (j Job) Run(ctx context.Context) (_ *Outcome, err error) {
	p := &publisher{Job: j, first: !j.Catalog.Has(j.Dataset)}
	if !p.first {
		dataset, _ := j.Catalog.Dataset(j.Dataset) // if this fails, so does the draft
		p.conflicts = dataset.Conflicts > 0
	}
	if j.Mode != Adopt {
		if p.draft, err = j.Copies.Draft(j.Dataset, j.Intent); err != nil {
			return nil, err
		}
	}
	for _, path := range []*string{&p.Home, &p.Root, &p.Replica} {
		if resolved, err := j.Disk.Resolve(*path); err == nil {
			*path = resolved
		}
	}
	sources := make([]*source, len(j.Paths))
	for i, path := range j.Paths {
		if sources[i], err = openSource(j.Disk, path); err != nil {
			return nil, err
		}
		defer sources[i].dir.Close()
	}
	p.loadMemo(sources)
	if j.Watch != nil {
		j.Watch.beginLook()
	}
	o := &Outcome{publisher: p}
	if err = p.pipeline(ctx, sources); err == nil && j.Mode == Publish {
		o.Payload, err = p.draft.Finish()
	}
	return o, err
}

// pipeline lists in one goroutine, hashes in several, and collects in the order of listing.
func (p *publisher) pipeline(ctx context.Context, sources []*source) error {
	workers := min(runtime.GOMAXPROCS(0)+1, 16)
	todo, ordered := make(chan *batch, 4*workers), make(chan *batch, 8*workers)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(todo)
		defer close(ordered)
		send := func(b *batch) error { return errors.Join(put(ctx, ordered, b), put(ctx, todo, b)) }
		for i, s := range sources {
			if err := (&walker{p, s, rivals(sources[:i], s), send}).walk(); err != nil {
				return err
			}
		}
		return nil
	})
	for range workers {
		group.Go(func() error {
			for b := range todo {
				if err := p.examineBatch(ctx, b); err != nil {
					return err
				}
				close(b.done)
			}
			return nil
		})
	}
	group.Go(func() error { return p.collect(ctx, ordered) })
	return group.Wait()
}

// rivals returns the earlier sources that could have a path that s has.
func rivals(earlier []*source, s *source) (found []*source) {
	for _, other := range earlier {
		if other.only == "" || s.only == "" || other.only == s.only {
			found = append(found, other)
		}
	}
	return found
}

func put(ctx context.Context, to chan<- *batch, b *batch) error {
	select {
	case to <- b:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *publisher) collect(ctx context.Context, ordered <-chan *batch) error {
	for b := range ordered {
		if p.source != nil && b.source.folder != p.source.folder || len(p.findings) >= flushFiles {
			if err := p.flush(ctx); err != nil {
				return err
			}
		}
		p.source = b.source
		select {
		case <-b.done:
			if b.settled != nil {
				p.memo.settled = append(p.memo.settled, *b.settled)
			}
			for _, f := range b.findings {
				if f.unchanged() && f.recorded {
					p.count(f)
				} else {
					p.findings = append(p.findings, f)
				}
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return p.flush(ctx)
}

func (p *publisher) skip(s *source, name string, reason error) {
	p.refuse(s, name, disk.Stamp{}, reason)
}

// refuse names a path that is passed over, but only once to one who watches.
func (p *publisher) refuse(s *source, name string, stamp disk.Stamp, reason error) {
	path := filepath.Join(s.folder, name)
	if p.Watch != nil && !p.Watch.refuse(path, stamp) {
		return
	}
	p.skipping.Lock()
	defer p.skipping.Unlock()
	p.Skip(path, disk.Cause(reason))
}
