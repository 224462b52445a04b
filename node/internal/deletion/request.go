package deletion

import (
	"context"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A Request asks for some of this site's copies of a dataset to be deleted, as far as that is safe.
type Request struct {
	Dataset catalog.Name
	// Choose returns the files to delete. It is called in each attempt, after the site has stopped giving leases on the
	// dataset.
	Choose func() ([]catalogdb.Part, error)
	// Awaited picks the rules that must be met before a file is deleted, even if they do not count this site's disk. A
	// rule that counts this site's disk must always be met.
	Awaited func(decide.Rule) bool
	// OwnTape says how a file in this site's own archive counts.
	OwnTape TapeCredit
	Action  Action

	// AllOrNothing deletes nothing unless other sites claim all of the files, and stops at the first batch in which a
	// file fails its proof.
	AllOrNothing bool
	// GiveUpShared concerns a file that another dataset at this site also uses. Such a file always stays on the disk.
	// If GiveUpShared is set, this dataset stops counting the file once that is safe, so that the file can be deleted
	// with the last dataset that uses it.
	GiveUpShared bool

	// BeforeHiding, unless it is nil, is called once before the first file is hidden.
	BeforeHiding func() error
	// Lock, unless it is nil, takes a lock of the caller's. The lock is held during the final check and the erasing.
	Lock func(context.Context) (unlock func(), err error)
}

// An Action says what happens to the files that are safe to delete.
type Action int

// The actions.
const (
	// Erase deletes the files.
	Erase Action = iota
	// ProveOnly has other sites prove their copies, and deletes nothing.
	ProveOnly
	// DryRun has other sites read only samples, and deletes nothing.
	DryRun
)

// A TapeCredit says how the deleting site's own archive counts.
type TapeCredit int

// The ways in which the site's own archive can count.
const (
	// TapeIsNoCopy ignores the archive.
	TapeIsNoCopy TapeCredit = iota
	// TapeIsACopy counts a file on tape as a remaining copy.
	TapeIsACopy
	// TapeIsEnough is like TapeIsACopy, but a file that is on tape does not wait for the awaited rules either.
	TapeIsEnough
)

// A Result says which files were deleted, and why the others were not.
type Result struct {
	// Freed counts the files that were deleted, or that are safe if the action was not Erase.
	Freed manifest.Totals
	// KeptAt names the sites that keep copies of the freed files.
	KeptAt []string

	// GivenUp counts the files that stay on the disk only because the datasets in SharedWith use them.
	GivenUp    manifest.Totals
	SharedWith []catalog.Name

	// Left counts the files that are not safe to delete, and Reason says why. Reason is nil if there are no such files.
	Left   manifest.Totals
	Reason error
}
