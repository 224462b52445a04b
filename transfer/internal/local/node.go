// Package local is the view that transfers have of their own node. All the other parts of package transfer share it.
//
// The node implements three interfaces: [Mesh] knows the other members, [Site] makes this site's decisions, and
// [Archive] is its tape. Four small helpers are built on them:
//
//   - [Names] names members and routes in messages.
//   - [Access] checks who may read a dataset.
//   - [Files] finds what this site can send, on disk or on tape.
//   - [Tasks] tracks the goroutines that must end before the engine has closed.
package local

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Mesh tells transfers about the other members.
type Mesh interface {
	// Candidates calls found for members that may hold some of a dataset, and may repeat a member. It returns when it
	// has no more candidates, or has looked up limit holders. A limit of zero means no limit.
	Candidates(ctx context.Context, name catalog.Name, limit int, found func(peer.ID))
	// ListHolders returns the sites that are likely to keep a dataset's lists of files without holding its files.
	ListHolders(name catalog.Name) []peer.ID
	// Member returns a present or past member. For an unknown ID, it returns a guest with no name.
	Member(id peer.ID) trust.Member
	// MayCharge reports whether a member's transfer of a dataset may use a group's share of a link.
	MayCharge(id peer.ID, group string, name catalog.Name) bool
	// Reopened is called when a halted link works again.
	Reopened()
}

// Site makes the decisions that belong to this site's policy.
type Site interface {
	// MayRead returns nil if this site lets a member have a dataset's files and their list. The member may be this
	// site itself. MayRead returns [ErrUnknownDataset] if it cannot tell yet.
	MayRead(id peer.ID, name catalog.Name) error
	// Restricted reports whether only some members may read a dataset.
	Restricted(name catalog.Name) bool
	// Reserve reserves room for more bytes of a replica, until release is called. If piecemeal is set, Reserve may
	// grant fewer bytes than were requested, and then also returns the reason as an error.
	Reserve(
		ctx context.Context, name catalog.Name, bytes int64, piecemeal bool,
	) (granted int64, release func(), _ error)
	// Used is called when this site's copy of a dataset is read.
	Used(name catalog.Name)
	// Coming is called before a file is fetched into a replica. If it returns an error, the file is not fetched.
	Coming(ctx context.Context, name catalog.Name, item manifest.Item) error
}

// Archive is the site's tape. No method waits for the tape.
type Archive interface {
	// Has reports whether any file of a dataset is on tape.
	Has(name catalog.Name) bool
	// Taped returns the chunks of a page that count as a copy on tape.
	Taped(name catalog.Name, page chunk.Hash) ranges.Set
	// Offer returns the chunks of a page that can be recalled, and the chunks that have been recalled and can be sent.
	Offer(name catalog.Name, page chunk.Hash) (taped, ready ranges.Set)
	// Open opens a file that has been recalled.
	Open(name catalog.Name, hash chunk.Hash) (disk.File, error)
	// Recall asks for files to be brought from tape. The call must be repeated for as long as the files are wanted.
	// It returns the files whose recall has failed.
	Recall(name catalog.Name, parts []catalogdb.Part) (failed []catalogdb.Part, reason error)
	// Wait estimates how long a new recall would take to bring its first file.
	Wait() time.Duration
}

// ErrUnknownDataset is the error of [Site.MayRead] for a dataset whose records have not reached this site, so that the
// site cannot know its readers yet.
var ErrUnknownDataset = errors.New("it has not heard of the dataset yet")
