package node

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

// mayBeOnTape reports whether this site's archive has some of a dataset, or might have if the database is new.
func (v *verification) mayBeOnTape(name catalog.Name) bool {
	if v.archive.Has(name) {
		return true
	}
	if !v.archive.Exists() {
		return false
	}
	// Asking the archive about every dataset of the mesh would cost too much, so one with no tape rule must be named.
	namedAndNotOnDisk := v.Pattern == catalog.Pattern(name) && !v.copies.HasHeld(name)
	return namedAndNotOnDisk || slices.ContainsFunc(v.rules.For(name), func(rule decide.Rule) bool { return rule.Tape })
}

// checkTape checks the archive's copies of a dataset, and returns the files that are damaged there.
func (v *verification) checkTape(ctx context.Context, name catalog.Name) []damagedOnTape {
	damaged, err := v.findTapeDamage(ctx, name)
	if err != nil && !errors.Is(err, errkind.ErrDenied) {
		v.result.add(Finding{Dataset: name, Verdict: Unchecked, Note: "on tape: " + err.Error()})
	}
	return damaged
}

// A damagedOnTape is a file that the archive has lost, or has returned with other bytes.
type damagedOnTape struct {
	item    manifest.Item
	verdict Verdict
}

func (v *verification) findTapeDamage(ctx context.Context, name catalog.Name) (damaged []damagedOnTape, err error) {
	if err := v.transfer.Resolve(ctx, name); err != nil {
		return nil, err
	}

	err = v.archive.Audit(ctx, name, func(item manifest.Item) { damaged = append(damaged, damagedOnTape{item, Missing}) })
	if err != nil {
		return damaged, err
	}

	// A server may archive a bad file again at any moment, so each is noted as soon as it has been read.
	rotten := map[string]bool{}
	addRotten := func(item manifest.Item) {
		if !rotten[item.Path] {
			rotten[item.Path] = true
			damaged = append(damaged, damagedOnTape{item, Rotten})
		}
	}
	if v.Deep {
		err = v.archive.ReadBack(ctx, name, func(item manifest.Item, readErr error) {
			v.read.Add(item.Size)
			switch {
			case readErr == nil:
				v.result.ReadFromTape++
			case errors.Is(readErr, tape.ErrWrong):
				v.result.ReadFromTape++
				addRotten(item)
			default:
				note := "it was not read from tape: " + readErr.Error()
				v.result.add(Finding{Dataset: name, Path: Path(item.Path), Verdict: Unchecked, Note: note})
			}
		})
		if err != nil {
			return damaged, err
		}
	}

	err = v.archive.EachBad(name, addRotten)
	return damaged, err
}

// settleTape archives damaged files again if a repair was asked for, and reports them.
func (v *verification) settleTape(ctx context.Context, name catalog.Name, damaged []damagedOnTape) {
	remedy := "it is archived again once this site has a good copy on disk"
	if v.Repair && len(damaged) > 0 {
		if err := v.archive.Mend(ctx, name); err != nil {
			remedy = "it cannot be archived again now: " + err.Error()
		}
	}

	for _, d := range damaged {
		f := Finding{Dataset: name, Path: Path(d.item.Path), Verdict: d.verdict}
		switch {
		case v.Repair && v.archive.Holds(name, d.item.Entry):
			f.Repaired = true
		case d.verdict == Missing:
			f.Note = "the archive no longer has it; a rule that wants it there archives it again"
		default:
			f.Note = "it came back from tape with other bytes; " + remedy
		}
		v.result.add(f)
	}
}
