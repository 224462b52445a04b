package integrity

import (
	"context"
	"errors"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/node/internal/tape"
)

// A tapeDamage is a file that the archive has lost, or has returned with other bytes.
type tapeDamage struct {
	item    manifest.Item
	verdict Verdict
}

// mayBeOnTape reports whether this site's archive has some of a dataset, or might have without the database knowing.
func (v *verification) mayBeOnTape(name catalog.Name) bool {
	if v.Archive.Has(name) {
		return true
	}
	if !v.Archive.Exists() {
		return false
	}

	// Asking the archive about every dataset of the mesh would cost too much. So it is asked only about a dataset that
	// has a tape rule, or that the user has named and the site does not have on disk.
	namedAndNotOnDisk := v.Pattern == catalog.Pattern(name) && !v.Copies.HasHeld(name)
	return namedAndNotOnDisk || slices.ContainsFunc(v.Rules.For(name), func(rule decide.Rule) bool { return rule.Tape })
}

// checkTape checks the archive's copies of a dataset, and returns the files that are damaged there.
func (v *verification) checkTape(ctx context.Context, name catalog.Name) []tapeDamage {
	damaged, err := v.findTapeDamage(ctx, name)
	if err != nil && !errors.Is(err, errkind.ErrDenied) {
		v.result.add(Finding{Dataset: name, Verdict: Unchecked, Note: "on tape: " + err.Error()})
	}
	return damaged
}

func (v *verification) findTapeDamage(ctx context.Context, name catalog.Name) (damaged []tapeDamage, _ error) {
	if err := v.Lookup.Resolve(ctx, name); err != nil {
		return nil, err
	}
	err := v.Archive.Audit(ctx, name, func(item manifest.Item) { damaged = append(damaged, tapeDamage{item, Missing}) })
	if err != nil {
		return damaged, err
	}

	// A serving node may archive a bad file again at any moment, so each is noted as soon as it has been read.
	isRotten := map[string]bool{}
	addRotten := func(item manifest.Item) {
		if !isRotten[item.Path] {
			isRotten[item.Path] = true
			damaged = append(damaged, tapeDamage{item, Rotten})
		}
	}
	if v.Deep {
		if err := v.readBackTape(ctx, name, addRotten); err != nil {
			return damaged, err
		}
	}

	err = v.Archive.EachBad(name, addRotten)
	return damaged, err
}

// readBackTape recalls and hashes every file that the archive has of a dataset, and calls rotten for each that differs.
func (v *verification) readBackTape(ctx context.Context, name catalog.Name, rotten func(manifest.Item)) error {
	return v.Archive.ReadBack(ctx, name, func(item manifest.Item, err error) {
		v.counters.BytesRead.Add(item.Size)
		switch {
		case err == nil:
			v.result.ReadFromTape++
		case errors.Is(err, tape.ErrWrong):
			v.result.ReadFromTape++
			rotten(item)
		default:
			note := "it was not read from tape: " + err.Error()
			v.result.add(Finding{Dataset: name, Path: item.Path, Verdict: Unchecked, Note: note})
		}
	})
}

// reportTapeDamage archives the damaged files again if a repair was asked for, and adds a finding for each.
func (v *verification) reportTapeDamage(ctx context.Context, name catalog.Name, damaged []tapeDamage) {
	remedy := "it is archived again once this site has a good copy on disk"
	if v.Repair && len(damaged) > 0 {
		if err := v.Archive.Mend(ctx, name); err != nil {
			remedy = "it cannot be archived again now: " + err.Error()
		}
	}

	for _, d := range damaged {
		f := Finding{Dataset: name, Path: d.item.Path, Verdict: d.verdict}
		switch {
		case v.Repair && v.Archive.Holds(name, d.item.Entry):
			f.Repaired = true
		case d.verdict == Missing:
			f.Note = "the archive no longer has it; a rule that wants it there archives it again"
		default:
			f.Note = "it came back from tape with other bytes; " + remedy
		}
		v.result.add(f)
	}
}
