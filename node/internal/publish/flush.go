package publish

import (
	"cmp"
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

// flush makes the files that have been examined durable, which their writer may not have done, and only
// then records them.
func (p *publisher) flush(ctx context.Context) error {
	if len(p.findings) == 0 {
		return nil
	}
	if err := cmp.Or(p.syncOriginals(), p.importCopies(ctx)); err != nil {
		return err
	}
	var held []replica.Copy
	var registered []replica.Registered
	for _, f := range p.findings {
		place := &f.place
		if f.recorded {
			place = nil
		}
		p.count(f)
		switch {
		case p.Mode == Register:
			registered = append(registered, replica.Registered{Entry: f.entry, Place: f.place})
		case f.unchanged():
			held = append(held, replica.Copy{Item: *f.old, Place: f.place})
		default:
			if err := p.draft.Add(f.entry, place); err != nil {
				return err
			}
		}
	}
	p.findings = p.findings[:0]
	if p.Mode == Register {
		_, err := p.Copies.AddRegistered(p.Dataset, nil, registered)
		return err
	} else if len(held) > 0 {
		return p.Copies.Hold(p.Dataset, held)
	}
	return nil
}

func (p *publisher) syncOriginals() error {
	names, folders := make([]string, 0, len(p.findings)), map[string]bool{}
	for _, f := range p.findings {
		if f.imports || f.recorded {
			continue
		}
		names = append(names, f.entry.Path)
		for at := filepath.Dir(f.entry.Path); !folders[at]; at = filepath.Dir(at) {
			names, folders[at] = append(names, at), true
		}
	}
	// File systems that cannot be written have nothing to sync, and some say so.
	err := p.source.dir.Sync(names...)
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EROFS) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// restricts reports whether the publication limits who may read the dataset.
func (j Job) restricts() bool { return j.Intent.Access != nil && !j.Intent.Access.Open }

// importCopies brings files into the replica, and drops the findings of those for which that fails.
func (p *publisher) importCopies(ctx context.Context) error {
	var entries []manifest.Entry
	waiting := map[string]*finding{}
	for i := range p.findings {
		if f := &p.findings[i]; f.imports {
			entries, waiting[f.entry.Path] = append(entries, f.entry), f
		}
	}
	if len(entries) == 0 {
		return nil
	}
	err := p.Copies.Import(ctx, p.Dataset, p.source.dir, entries, p.restricts(), func(path string, stamp disk.Stamp, err error) {
		if f := waiting[path]; err != nil {
			p.refuse(p.source, path, f.traits.Stable(f.place.Stamp), fmt.Errorf("it cannot be copied into the storage root: %w", err))
			p.memo.spoiled = true
		} else {
			f.place, f.imports = replica.Place{Stamp: stamp}, false
		}
	})
	p.findings = slices.DeleteFunc(p.findings, func(f finding) bool { return f.imports })
	return err
}

func (p *publisher) count(f finding) {
	counter := &p.Tally.Replaced
	switch {
	case f.old == nil:
		counter = &p.Tally.Added
	case f.unchanged():
		counter = &p.Tally.Unchanged
	case f.old.Resembles(&f.entry):
		counter = &p.Tally.Amended
	}
	counter.Add(f.entry.Totals().Files)
}
