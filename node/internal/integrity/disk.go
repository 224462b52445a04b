package integrity

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node/internal/jobs"
)

// filesInRepairJob is the most files that one job of a repair fetches.
const filesInRepairJob = 10_000

// checkDisk checks a dataset's copies on disk, repairs the damaged ones if asked to, and reports them.
func (v *verification) checkDisk(ctx context.Context, name catalog.Name) error {
	if v.Copies.Stranded()[name] != nil {
		// An interrupted deletion has left files hidden. If they still cannot be put back, an alarm says why.
		_ = v.Copies.Recover()
	}

	var lastNote string
	err := v.Copies.Check(ctx, replica.CheckOptions{
		Dataset: name,
		Deep:    v.Deep,
		Read:    func(bytes int64) { v.counters.BytesRead.Add(bytes) },
		Checked: func(item manifest.Item, unclear error) {
			switch {
			case unclear == nil:
				v.counters.Files.Add(1)
				v.result.Bytes += item.Size
			case unclear.Error() == lastNote: // One finding is enough for all the files of an offline disk.
				v.result.Unchecked++
			default:
				lastNote = unclear.Error()
				v.result.add(Finding{Dataset: name, Path: item.Path, Verdict: Unchecked, Note: lastNote})
			}
		},
	})
	if err != nil {
		return err
	}

	bad, err := kv.Collect(v.Copies.BadCopies(name))
	if err != nil {
		return err
	}
	var obstacle string
	if v.Repair {
		obstacle, err = v.repair(ctx, name, bad)
		if err != nil {
			return err
		}
	}
	return v.reportBadCopies(name, bad, obstacle)
}

// repair fetches good copies in place of the bad copies that ferry manages. If it cannot fetch all, it returns why.
func (v *verification) repair(
	ctx context.Context, name catalog.Name, bad []replica.BadCopy,
) (obstacle string, _ error) {
	managed := slices.DeleteFunc(slices.Clone(bad), func(each replica.BadCopy) bool { return !each.Place.Managed() })
	for batch := range slices.Chunk(managed, filesInRepairJob) {
		if err := v.Copies.AllowRepair(batch...); err != nil {
			return "", err
		}

		order := jobs.Order{Dataset: name, Retries: new(0)}
		for _, each := range batch {
			order.Paths = append(order.Paths, text.Path(each.Path))
		}
		job, err := v.Jobs.Submit(ctx, v.Ledger.SelfID(), order)
		if err != nil {
			return "", err
		}
		job, err = v.Jobs.Wait(ctx, job.ID, func(jobs.Progress) {})
		if err != nil {
			return "", err
		}
		v.Publisher.Describe(ctx, name)
		obstacle = cmp.Or(obstacle, job.Waiting)
	}
	return obstacle, nil
}

// reportBadCopies adds a finding for each copy that was bad, with what has become of it.
func (v *verification) reportBadCopies(name catalog.Name, wereBad []replica.BadCopy, obstacle string) error {
	for _, bad := range wereBad {
		_, stillBad, err := v.Copies.BadCopy(name, bad.Path)
		if err != nil {
			return err
		}

		f := Finding{Dataset: name, Path: bad.Path, Verdict: Verdict(bad.Damage)}
		switch {
		case !stillBad:
			f.Repaired = true
		case !bad.Place.Managed():
			f.Note = filepath.Join(bad.Place.Folder, bad.Path) +
				" is outside the storage root, so ferry does not repair it: " +
				"put it back, publish it as it is, or `ferry replicate` the dataset"
		case v.Repair:
			f.Note = "it cannot be repaired now: " + obstacle
		case bad.RepairDue():
			f.Note = "`ferry serve` repairs it as soon as it can"
		default:
			f.Note = "`ferry verify --repair` repairs it"
		}
		v.result.add(f)
	}
	return nil
}
