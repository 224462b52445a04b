// Package publish turns files, where they lie, into a publication.
package publish

import (
	"context"
	"errors"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/cargo"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// flushFiles is how many files share a sync.
const flushFiles = 8192

// A Job is one call of publish.
type Job struct {
	Disk    disk.Disk
	Cargo   cargo.Handler
	Catalog *catalog.Catalog
	Dataset catalog.Name
	// Paths are absolute. A folder's contents land at the top of the dataset.
	Paths  []string
	Filter glob.Filter
	Attrs  map[string]string
	// Home is never published. Replica is where the site's replica of the dataset is or would be.
	Home, Replica string
	// Skip is told of each path that is passed over, one call at a time.
	Skip  func(path string, reason error)
	Tally *Tally
}

// A Tally counts a job's work while it runs.
type Tally struct {
	Added, Replaced, Unchanged atomic.Int64 // files
	Hashed                     atomic.Int64 // bytes
}

type publisher struct {
	Job
	first    bool // the dataset is new, so there is nothing to compare with
	draft    *catalog.Draft
	skipping sync.Mutex

	// What has been examined in one source since the last flush.
	source   *source
	findings []finding
}

// Run returns the payload of the record to sign, or nil if nothing is new. All that it lists is
// then on disk, and recorded as held.
func (j Job) Run(ctx context.Context) (payload []byte, err error) {
	p := &publisher{Job: j, first: !j.Catalog.Has(j.Dataset)}
	if p.draft, err = j.Catalog.Draft(j.Dataset, j.Attrs); err != nil {
		return nil, err
	}
	for _, path := range []*string{&p.Home, &p.Replica} {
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
	if err := p.pipeline(ctx, sources); err != nil {
		return nil, err
	}
	return p.draft.Finish()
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
				findings, err := p.examineBatch(ctx, b)
				if err != nil {
					return err
				}
				b.done <- findings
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
			if err := p.flush(); err != nil {
				return err
			}
		}
		p.source = b.source
		select {
		case findings := <-b.done:
			for _, f := range findings {
				p.count(f)
				if !f.unchanged() || !f.recorded {
					p.findings = append(p.findings, f)
				}
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return p.flush()
}

func (p *publisher) count(f finding) {
	counter := &p.Tally.Replaced
	if f.old == nil {
		counter = &p.Tally.Added
	} else if f.unchanged() {
		counter = &p.Tally.Unchanged
	}
	counter.Add(f.entry.Totals().Files)
}

// flush syncs the files, which their writer may not have done, and only then records them.
func (p *publisher) flush() error {
	if len(p.findings) == 0 {
		return nil
	}
	names, folders := make([]string, 0, len(p.findings)), map[string]bool{}
	for _, f := range p.findings {
		names = append(names, f.entry.Path)
		for at := filepath.Dir(f.entry.Path); !folders[at]; at = filepath.Dir(at) {
			names, folders[at] = append(names, at), true
		}
	}
	// File systems that cannot be written have nothing to sync, and some say so.
	if err := p.source.dir.Sync(names...); err != nil && !errors.Is(err, syscall.EINVAL) && !errors.Is(err, syscall.EROFS) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	var held []catalog.Copy
	for _, f := range p.findings {
		var old *manifest.Entry
		if f.unchanged() {
			held = append(held, catalog.Copy{Item: *f.old, Folder: p.source.folder, Stamp: f.stamp})
			continue
		} else if f.old != nil {
			old = f.old.Entry
		}
		if err := p.draft.Add(f.entry, old, p.source.folder, f.stamp); err != nil {
			return err
		}
	}
	if p.findings = p.findings[:0]; len(held) == 0 {
		return nil
	}
	return p.Catalog.Hold(p.Dataset, held)
}

func (p *publisher) skip(s *source, name string, reason error) {
	p.skipping.Lock()
	defer p.skipping.Unlock()
	p.Skip(filepath.Join(s.folder, name), disk.Cause(reason))
}
