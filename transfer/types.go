package transfer

import (
	"github.com/ferrymesh/ferry/transfer/internal/local"
	"github.com/ferrymesh/ferry/transfer/internal/pull"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

// The node implements these interfaces for the engine.
type (
	// Mesh tells the engine about the other members.
	Mesh = local.Mesh
	// Site makes the decisions that belong to this site's policy: who may read, and what there is room for.
	Site = local.Site
	// Archive is the site's tape.
	Archive = local.Archive
)

// These types describe work for the engine.
type (
	// A Request asks [Engine.Copy] for a dataset's files.
	Request = pull.Request
	// Sync marks a Request that is repeated whenever its dataset changes.
	Sync = pull.Sync
	// An Import makes a Request bring files that a dataset no longer lists into a replica.
	Import = pull.Import
	// A ReadRequest asks [Engine.Read] for some ranges of one file.
	ReadRequest = pull.ReadRequest
	// A Challenge tells [Engine.Challenge] which site to test.
	Challenge = pull.Challenge
	// A Requester says whose a transfer is, and so what share of each link the transfer gets.
	Requester = pull.Requester
)

// These types report on the engine's work.
type (
	// A Tracker lets other goroutines follow one call of [Engine.Copy]. The zero value is ready.
	Tracker = pull.Tracker
	// Progress says how far a transfer has come.
	Progress = pull.Progress
	// A Stage is the part of its work that a transfer has reached: "discover", "stage", "transfer" or "register".
	Stage = pull.Stage
	// A Problem says why one file was not done.
	Problem = pull.Problem
	// A Failure stands for all the files of one page that failed for the same reason.
	Failure = pull.Failure
	// A Fault says where the cause of a problem lies.
	Fault = pull.Fault
	// An Inspection lists a transfer's routes, and the chunks that are moving.
	Inspection = pull.Inspection
	// A Quote describes one route that a transfer has used or considered.
	Quote = pull.Quote
	// An Answer is the result for one chunk of a Challenge.
	Answer = pull.Answer
	// A Holding is one member's own account of what it has of a dataset.
	Holding = route.Holding
)

// The faults.
const (
	// SourceFault means that no holder is online, or that none has a good copy.
	SourceFault = pull.SourceFault
	// PathFault means that a holder is there, but no route to it works.
	PathFault = pull.PathFault
	// DestinationFault means that the cause lies at this site, such as a full disk.
	DestinationFault = pull.DestinationFault
)

// RecallRenewal is how often a pull repeats its request for files from a tape.
const RecallRenewal = pull.RecallRenewal

var (
	// ErrNotListed is the problem of a path that was asked for by name, and that the dataset does not have.
	ErrNotListed = pull.ErrNotListed
	// ErrUnknownDataset is the error that a [Site] returns from MayRead for a dataset whose records have not reached
	// it, so that it cannot know the readers yet.
	ErrUnknownDataset = local.ErrUnknownDataset
)
