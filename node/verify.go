package node

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"sync/atomic"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/transfer"
)

const defaultChunks, maxChunks = 32, 4096

// VerifyOptions say what to check, and how closely.
type VerifyOptions struct {
	// Pattern is empty for all datasets.
	Pattern catalog.Pattern `json:"pattern,omitempty"`
	// Deep reads every byte, on disk and on tape, which is the only way to find rot.
	Deep bool `json:"deep,omitempty"`
	// Repair mends the copies in the storage root. One that something has written to is first set aside.
	Repair bool `json:"repair,omitempty"`
	// Site has that one checked instead of this, by asking it for so many random Chunks of each dataset; by
	// default, 32.
	Site   string `json:"site,omitempty"`
	Chunks int    `json:"chunks,omitempty"`
	// Progress is called now and then, from another goroutine.
	Progress func(Progress) `json:"-"`
}

// A Verdict says what is wrong with a file.
type Verdict string

// The verdicts. All but the last two are damage.
const (
	Missing Verdict = "missing"
	// Changed is a file that something has written to, and Rotten one that differs though nothing has.
	Changed Verdict = "changed"
	Rotten  Verdict = "rotten"
	// Wrong is a chunk that another site claims, and did not send as it was published.
	Wrong Verdict = "wrong"
	// Unchecked is a file of which nothing can be said, and Unknown one in a replica that is not the dataset's.
	Unchecked Verdict = "unchecked"
	Unknown   Verdict = "unknown"
)

// A Finding is about one file or, with no path, about a dataset.
type Finding struct {
	Dataset catalog.Name `json:"dataset"`
	Path    Path         `json:"path,omitempty"`
	Verdict Verdict      `json:"verdict"`
	// Note gives the cause or the remedy.
	Note     string `json:"note,omitempty"`
	Repaired bool   `json:"repaired,omitempty"`
}

// A VerifyResult counts all that was checked and found, and has the first thousand findings.
type VerifyResult struct {
	Datasets int64 `json:"datasets"`
	// Files and Bytes are chunks and their bytes if another site was checked.
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
	// ReadFromTape counts the files that a deep check recalled and hashed. They are not among Files and Bytes.
	ReadFromTape int64 `json:"read_from_tape,omitempty"`
	// Damaged is what remains so.
	Damaged   int64 `json:"damaged"`
	Repaired  int64 `json:"repaired"`
	Unchecked int64 `json:"unchecked"`
	Unknown   int64 `json:"unknown"`
	// Recovered counts good files that the database did not know of.
	Recovered int64     `json:"recovered"`
	Findings  []Finding `json:"findings"`
}

func (r *VerifyResult) add(f Finding) {
	switch {
	case f.Repaired:
		r.Repaired++
	case f.Verdict == Unknown:
		r.Unknown++
	case f.Verdict == Unchecked:
		r.Unchecked++
	default:
		r.Damaged++
	}
	// Strays must not crowd out what matters.
	if len(r.Findings) < maxProblems && (f.Verdict != Unknown || r.Unknown <= maxProblems/10) {
		r.Findings = append(r.Findings, f)
	}
}

// Verify checks a site's disks against the catalog. Here, a damaged copy stops being served and counted.
func (n *Node) Verify(ctx context.Context, o VerifyOptions) (VerifyResult, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	v, vigil := &verification{Node: n, VerifyOptions: o}, n.db.WatchReadErrors()
	v.result.Findings = []Finding{}
	check, err := v.prepare(ctx)
	if err != nil {
		return v.result, err
	}
	defer report(o.Progress, func() Progress { return Progress{Files: v.files.Load(), Bytes: v.read.Load()} })()
	names, err := kv.Collect(n.catalog.Names(v.Pattern, nil))
	for i := 0; i < len(names) && err == nil; i++ {
		err = cmp.Or(check(ctx, names[i]), context.Cause(ctx))
	}
	v.result.Files = v.files.Load()
	if err == nil && v.result.Datasets == 0 && o.Pattern != "" {
		err = errkind.NotFound("%s holds none of it", cmp.Or(o.Site, "this site"))
	}
	return v.result, cmp.Or(vigil(), err)
}

// A verification is one call of Verify.
type verification struct {
	*Node
	VerifyOptions
	result      VerifyResult
	files, read atomic.Int64
}

// prepare returns what checks one dataset.
func (v *verification) prepare(ctx context.Context) (_ func(context.Context, catalog.Name) error, err error) {
	switch {
	case v.Site != "" && (v.Deep || v.Repair), v.Site == "" && v.Chunks != 0:
		return nil, errkind.Invalid("another site is checked by --chunks, and only this one with --deep or --repair")
	case v.Chunks < 0 || v.Chunks > maxChunks:
		return nil, errkind.Invalid("ask for from 1 chunk to the limit of %d", maxChunks)
	}
	if name, nameErr := catalog.ParseName(string(v.Pattern)); nameErr == nil {
		if v.Repair {
			if err := v.releaseWithheld(ctx, name); err != nil {
				return nil, err
			}
		}
		if _, err = v.learn(ctx, name); err == nil && v.Site != "" {
			err = v.mayRead(v.host.ID(), name)
		}
	} else {
		v.Pattern, err = v.learnPattern(ctx, cmp.Or(v.Pattern, "*"))
	}
	if err == nil && v.Site == "" {
		v.checkDescription(ctx, "")
	}
	if err != nil || v.Site == "" {
		return v.own, err
	}
	site, err := v.find(ctx, v.Site)
	if err == nil && site.Subject == v.host.ID() {
		err = errkind.Invalid("%s is this site; check it with --deep", v.Site)
	} else if err == nil {
		if _, err = v.Ping(ctx, v.Site); err != nil {
			err = fmt.Errorf("%s does not answer: %w", v.Site, err)
		}
	}
	return func(ctx context.Context, name catalog.Name) error {
		v.challenge(ctx, transfer.Challenge{Dataset: name, Site: site.Subject, Chunks: cmp.Or(v.Chunks, defaultChunks), Requester: transfer.Requester{Group: v.groupFor(name)}})
		return nil
	}, err
}

func (v *verification) challenge(ctx context.Context, c transfer.Challenge) {
	if v.mayRead(v.host.ID(), c.Dataset) != nil {
		return
	}
	answers, err := v.transfer.Challenge(ctx, c)
	if err != nil {
		v.result.add(Finding{Dataset: c.Dataset, Verdict: Unchecked, Note: err.Error()})
		answers = nil
	} else if len(answers) == 0 {
		return
	}
	v.result.Datasets++
	for _, a := range answers {
		v.files.Add(1)
		v.result.Bytes = v.read.Add(a.Length)
		if !a.Right {
			v.result.add(Finding{Dataset: c.Dataset, Path: Path(a.Path), Verdict: Wrong, Note: fmt.Sprintf("at byte %d; run `ferry verify --deep --repair` there", a.Offset)})
		}
	}
}

// own checks this site's copies of a dataset, on tape and on disk.
func (v *verification) own(ctx context.Context, name catalog.Name) error {
	var damaged []damagedOnTape
	if v.mayBeOnTape(name) {
		damaged = v.checkTape(ctx, name)
	}

	inRoot := v.mayHaveUncounted(name)
	onDisk := inRoot || v.copies.HasHeld(name)
	if onDisk || v.archive.Has(name) {
		v.result.Datasets++
	}
	if onDisk {
		if err := v.checkDisk(ctx, name, inRoot); err != nil {
			return err
		}
	}

	v.checkDescription(ctx, name)

	// The disk goes first, because the archive is mended from it.
	v.settleTape(ctx, name, damaged)
	return nil
}

func (v *verification) checkDisk(ctx context.Context, name catalog.Name, inRoot bool) error {
	if v.copies.Stranded()[name] != nil {
		_ = v.copies.Recover() // Their disk may be back. If it is not, the check and an alarm say so.
	}

	said := ""
	err := v.copies.Check(ctx, replica.CheckOptions{
		Dataset: name, Deep: v.Deep, Read: func(bytes int64) { v.read.Add(bytes) },
		Checked: func(item manifest.Item, unclear error) {
			switch {
			case unclear == nil:
				v.files.Add(1)
				v.result.Bytes += item.Size
			case unclear.Error() == said: // as when a whole disk is away
				v.result.Unchecked++
			default:
				said = unclear.Error()
				v.result.add(Finding{Dataset: name, Path: Path(item.Path), Verdict: Unchecked, Note: said})
			}
		},
	})
	if err == nil {
		err = v.settleFlaws(ctx, name)
	}
	if err == nil && inRoot {
		var recovered int64
		recovered, err = v.recover(ctx, name, v.result.add)
		v.result.Recovered += recovered
	}
	return err
}

// settleFlaws repairs them if that is wanted, and reports them.
func (v *verification) settleFlaws(ctx context.Context, name catalog.Name) error {
	var flaws []replica.BadCopy
	var paths []Path
	for flaw, err := range v.copies.BadCopies(name) {
		if err != nil {
			return err
		}
		flaws = append(flaws, flaw)
		if v.Repair && flaw.Place.Managed() {
			paths = append(paths, Path(flaw.Path))
			if err := v.copies.AllowRepair(flaw); err != nil {
				return err
			}
		}
	}
	trouble := ""
	for some := range slices.Chunk(paths, maxListed/100) {
		job, err := v.Replicate(ctx, ReplicateOptions{Dataset: name, Choice: Choice{Files: some}, Retries: new(0)})
		if err == nil {
			job, err = v.WaitJob(ctx, job.ID, nil)
		}
		trouble = cmp.Or(trouble, job.Waiting)
		if err != nil {
			return err
		}
	}
	for _, flaw := range flaws {
		f := Finding{Dataset: name, Path: Path(flaw.Path), Verdict: Verdict(flaw.Damage), Note: "`ferry verify --repair` mends it"}
		_, remains, err := v.copies.BadCopy(name, flaw.Path)
		switch {
		case err != nil:
			return err
		case !remains:
			f.Repaired, f.Note = true, ""
		case !flaw.Place.Managed():
			f.Note = filepath.Join(flaw.Place.Folder, flaw.Path) + " is not ferry's to mend: put it back, publish it as it is, or `ferry replicate` the dataset"
		case v.Repair:
			f.Note = "it cannot be mended now: " + trouble
		case flaw.Due():
			f.Note = "`ferry serve` mends it as soon as it can"
		}
		v.result.add(f)
	}
	return nil
}
