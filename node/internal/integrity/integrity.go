// Package integrity keeps a site's database truthful about the site's disks and tapes.
//
// [Service.Verify] checks and repairs copies when a user asks. [Service.Scrub] reads every copy again from time to
// time, to find rot. [Service.Rebuild] finds the files that a new or restored database does not know of. The reading
// and hashing of single files is done by package replica, and by package tape for the archive.
package integrity

import (
	"context"
	"log/slog"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/description"
	"github.com/ferrymesh/ferry/node/internal/jobs"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/lookup"
	"github.com/ferrymesh/ferry/node/internal/peers"
	"github.com/ferrymesh/ferry/node/internal/publisher"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
	"github.com/ferrymesh/ferry/node/internal/tape"
	"github.com/ferrymesh/ferry/transfer"
)

// Options are the parts of a node that a Service works with.
type Options struct {
	DB          *kv.DB
	Catalog     *catalogdb.Catalog
	Copies      *replica.Store
	Root        posix.Root
	Archive     *tape.Archive
	Description *description.Describer
	Ledger      *ledger.Ledger
	Access      *access.Checker
	Peers       *peers.Manager
	Lookup      *lookup.Service
	Rules       *rulestore.Store
	Publisher   *publisher.Service
	// Jobs fetches good copies for a repair.
	Jobs *jobs.Service

	// Challenge asks another site for random chunks, and checks them.
	Challenge func(context.Context, transfer.Challenge) ([]transfer.Answer, error)
	// GatedGlobs returns the globs of a dataset's files that count as held only once a hook has passed them.
	GatedGlobs func(catalog.Name) []string
	// ScrubSettings returns how often all copies are read, or zero for never, and at how many bytes a second.
	ScrubSettings func() (every time.Duration, rate float64)

	// Transient is set for a node that runs for one command.
	Transient bool
	Log       *slog.Logger
}

// A Service checks one site's copies. It is safe for concurrent use.
type Service struct {
	Options
	scrubSettingsChanged wake.Signal
	datasetsRecovered    wake.Signal
}

// New returns a Service.
func New(o Options) *Service {
	return &Service{Options: o, scrubSettingsChanged: wake.New(), datasetsRecovered: wake.New()}
}

// A Verdict says what is wrong with a file. Package node documents each.
type Verdict string

// The verdicts that this package gives itself. The others are the kinds of [replica.Damage].
const (
	Missing   Verdict = "missing"
	Rotten    Verdict = "rotten"
	Wrong     Verdict = "wrong"
	Unchecked Verdict = "unchecked"
	Unknown   Verdict = "unknown"
)

// A Finding is about one file or, if it has no path, about a dataset.
type Finding struct {
	Dataset catalog.Name
	Path    string
	Verdict Verdict
	// Note gives the cause or the remedy.
	Note     string
	Repaired bool
}

const (
	maxFindings = 1000
	// maxUnknownFindings keeps stray files from crowding the damaged files out of a result.
	maxUnknownFindings = 100
)

// A Result counts all that a verification has checked and found, and has the first thousand findings.
type Result struct {
	Datasets, Files, Bytes, ReadFromTape int64
	// These count the findings. Each finding counts once.
	Damaged, Repaired, Unchecked, Unknown int64
	// Recovered counts the good files that the database did not know of.
	Recovered int64
	Findings  []Finding
}

func (r *Result) add(f Finding) {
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

	if len(r.Findings) < maxFindings && (f.Verdict != Unknown || r.Unknown <= maxUnknownFindings) {
		r.Findings = append(r.Findings, f)
	}
}
