package node

import (
	"context"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node/internal/integrity"
)

// VerifyOptions say what to check, and how closely.
type VerifyOptions struct {
	// Pattern is empty for all datasets.
	Pattern catalog.Pattern `json:"pattern,omitempty"`
	// Deep reads every byte, on disk and on tape, which is the only way to find rot.
	Deep bool `json:"deep,omitempty"`
	// Repair replaces the damaged copies in the storage root. A copy that some other program has written to is first
	// set aside.
	Repair bool `json:"repair,omitempty"`
	// Site names another site to check in place of this one. That site is asked for random chunks of each dataset.
	// Chunks says how many, and the default is 32.
	Site   string `json:"site,omitempty"`
	Chunks int    `json:"chunks,omitempty"`
	// Progress is called now and then, from another goroutine.
	Progress func(Progress) `json:"-"`
}

// A Verdict says what is wrong with a file.
type Verdict string

// The verdicts. All but the last two count as damage.
const (
	Missing Verdict = "missing"
	// Changed means that some program has written to the file.
	Changed Verdict = "changed"
	// Rotten means that the file's bytes are wrong, although its size and time are as they were.
	Rotten Verdict = "rotten"
	// Wrong means that another site claims to have a chunk, and did not send it as it was published.
	Wrong Verdict = "wrong"
	// Unchecked means that the file could not be checked.
	Unchecked Verdict = "unchecked"
	// Unknown means that the file lies in a replica's folder, and is not one of the dataset's.
	Unknown Verdict = "unknown"
)

// A Finding is about one file or, if it has no path, about a dataset.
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
	// Files and Bytes count what was checked on disk. If another site was checked, they count chunks and their bytes.
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
	// ReadFromTape counts the files that a deep check recalled and hashed. They are not among Files and Bytes.
	ReadFromTape int64 `json:"read_from_tape,omitempty"`
	// Damaged counts the files that are still damaged when the call returns.
	Damaged   int64 `json:"damaged"`
	Repaired  int64 `json:"repaired"`
	Unchecked int64 `json:"unchecked"`
	Unknown   int64 `json:"unknown"`
	// Recovered counts the good files that the database did not know of.
	Recovered int64     `json:"recovered"`
	Findings  []Finding `json:"findings"`
}

// Verify checks a site's copies against the catalog. A copy at this site that is found damaged stops being served and
// counted.
func (n *Node) Verify(ctx context.Context, o VerifyOptions) (VerifyResult, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()

	var counters integrity.Counters
	stopReporting := reportProgress(o.Progress, func() Progress {
		return Progress{Files: counters.Files.Load(), Bytes: counters.BytesRead.Load()}
	})
	defer stopReporting()

	request := integrity.Request{Pattern: o.Pattern, Deep: o.Deep, Repair: o.Repair, Site: o.Site, Chunks: o.Chunks}
	r, err := n.integrity.Verify(ctx, request, &counters)
	findings := convertEach(r.Findings, func(f integrity.Finding) Finding {
		return Finding{f.Dataset, Path(f.Path), Verdict(f.Verdict), f.Note, f.Repaired}
	})
	return VerifyResult{
		Datasets:     r.Datasets,
		Files:        r.Files,
		Bytes:        r.Bytes,
		ReadFromTape: r.ReadFromTape,
		Damaged:      r.Damaged,
		Repaired:     r.Repaired,
		Unchecked:    r.Unchecked,
		Unknown:      r.Unknown,
		Recovered:    r.Recovered,
		Findings:     nonNil(findings),
	}, err
}
