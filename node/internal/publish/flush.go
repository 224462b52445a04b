package publish

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
)

// filesPerFlush is about how many files are synced and recorded together.
const filesPerFlush = 8192

// flush records the unflushed findings. It first makes their files durable, because the program that wrote the files
// may not have synced them, and a crash must not lose a file that has been published.
func (p *publisher) flush(ctx context.Context) error {
	if len(p.unflushed) == 0 {
		return nil
	}
	if err := p.syncInPlace(); err != nil {
		return err
	}
	if err := p.importIntoReplica(ctx); err != nil {
		return err
	}

	findings := p.unflushed
	p.unflushed = p.unflushed[:0]
	for _, f := range findings {
		p.count(f)
	}
	if p.Mode == Register {
		return p.register(findings)
	}
	return p.record(findings)
}

// register adds files to the dataset's register.
func (p *publisher) register(findings []finding) error {
	files := make([]replica.Registered, len(findings))
	for i, f := range findings {
		files[i] = replica.Registered{Entry: f.entry, Place: f.place}
	}
	_, err := p.Copies.AddRegistered(p.Dataset, nil, files)
	return err
}

// record adds the new and changed files to the draft. It records the unchanged files as this site's copies.
func (p *publisher) record(findings []finding) error {
	var held []replica.Copy
	for _, f := range findings {
		if f.unchanged() {
			held = append(held, replica.Copy{Item: *f.old, Place: f.place})
			continue
		}

		place := &f.place
		if f.alreadyHeld {
			place = nil // The site keeps the copy that it has.
		}
		if err := p.draft.Add(f.entry, place); err != nil {
			return err
		}
	}

	if len(held) == 0 {
		return nil
	}
	return p.Copies.Hold(p.Dataset, held)
}

// syncInPlace syncs the unflushed files that will be served from where they are, and the folders above them.
func (p *publisher) syncInPlace() error {
	paths := make([]string, 0, len(p.unflushed))
	listed := map[string]bool{}
	for _, f := range p.unflushed {
		if f.needsImport || f.alreadyHeld {
			continue
		}
		paths = append(paths, f.entry.Path)

		// The loop ends at the top, because the parent of "." is ".".
		folder := filepath.Dir(f.entry.Path)
		for !listed[folder] {
			listed[folder] = true
			paths = append(paths, folder)
			folder = filepath.Dir(folder)
		}
	}

	// A read-only file system has nothing to sync, and may answer with one of these errors.
	err := p.unflushedSource.dir.Sync(paths...)
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EROFS) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// importIntoReplica copies the unflushed files that need it into the replica. It skips the files that cannot be copied,
// and drops their findings.
func (p *publisher) importIntoReplica(ctx context.Context) error {
	var entries []manifest.Entry
	byPath := map[string]*finding{}
	for i := range p.unflushed {
		if f := &p.unflushed[i]; f.needsImport {
			entries = append(entries, f.entry)
			byPath[f.entry.Path] = f
		}
	}
	if len(entries) == 0 {
		return nil
	}

	onImported := func(path string, stamp disk.Stamp, err error) {
		f := byPath[path]
		if err != nil {
			reason := fmt.Errorf("it cannot be copied into the storage root: %w", err)
			p.skipVersion(p.unflushedSource, path, f.traits.Stable(f.place.Stamp), reason)
			p.cache.invalid = true
			return
		}
		f.place = replica.Place{Stamp: stamp}
		f.needsImport = false
	}
	err := p.Copies.Import(ctx, p.Dataset, p.unflushedSource.dir, entries, p.restrictsReaders(), onImported)

	p.unflushed = slices.DeleteFunc(p.unflushed, func(f finding) bool { return f.needsImport })
	return err
}

// count adds a finding to the tally. A folder counts as no file.
func (p *publisher) count(f finding) {
	counter := &p.Tally.Replaced
	switch {
	case f.old == nil:
		counter = &p.Tally.Added
	case f.unchanged():
		counter = &p.Tally.Unchanged
	case f.sameContent():
		counter = &p.Tally.Amended
	}
	counter.Add(f.entry.Totals().Files)
}
