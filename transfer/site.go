package transfer

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
)

// Site is what an Engine needs of the site's own policy.
type Site interface {
	// MayRead returns nil if this site lets a member, or itself, have a dataset's files and their list.
	MayRead(id peer.ID, name catalog.Name) error
	// Restricted reports whether some members may not.
	Restricted(name catalog.Name) bool
	// Reserve sets aside room for so many more bytes of a replica, until release is called. If piecemeal is set it
	// may grant fewer, and then returns the reason too.
	Reserve(ctx context.Context, name catalog.Name, bytes int64, piecemeal bool) (granted int64, release func(), _ error)
	// Used is told that a copy has been read.
	Used(name catalog.Name)
	// Coming is asked before a file is fetched for a replica. An error keeps the file out.
	Coming(ctx context.Context, name catalog.Name, item manifest.Item) error
}

// Archive is the site's tape. Its methods do not wait for it.
type Archive interface {
	// Has reports whether anything of a dataset is there.
	Has(name catalog.Name) bool
	// Taped returns the chunks of a page that count as being there.
	Taped(name catalog.Name, page chunk.Hash) ranges.Set
	// Offer returns the chunks of a page that can be asked for, and those of them that have been recalled.
	Offer(name catalog.Name, page chunk.Hash) (taped, ready ranges.Set)
	// Open opens a file that has been recalled.
	Open(name catalog.Name, hash chunk.Hash) (disk.File, error)
	// Recall asks for files, and must be repeated for as long as they are wanted. It returns those that have failed.
	Recall(name catalog.Name, parts []catalogdb.Part) (failed []catalogdb.Part, reason error)
	// Wait estimates how long a recall that was asked for now would take to bring anything.
	Wait() time.Duration
}

// ErrUnheard is what [Site.MayRead] returns for a dataset whose readers it cannot know yet.
var ErrUnheard = errors.New("it has not heard of the dataset yet")

// admit checks a member, and any whom it asks for, against a dataset's readers.
func (e *Engine) admit(name catalog.Name, members ...peer.ID) error {
	for _, id := range members {
		if err := e.site.MayRead(id, name); err != nil {
			return err
		}
	}
	return nil
}

// bar words a refusal for the destination, or returns nil.
func (e *Engine) bar(from peer.ID, h heading) *link.Refusal {
	err := e.admit(h.Dataset, append([]peer.ID{from}, h.Behind...)...)
	if err == nil && len(h.Ahead) > 0 {
		err = e.admit(h.Dataset, e.host.ID())
	}
	if err == nil {
		return nil
	}
	return &link.Refusal{Reason: e.name(e.host.ID()) + " refuses: " + err.Error()}
}

// about is how every request that a hop passes on begins.
type about struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
}

// mayForward lets a request pass if both the asker and this site may read what it is about.
func (e *Engine) mayForward(from peer.ID, request []byte) error {
	a, err := wire.Decode[about](request)
	if err != nil {
		return err
	}
	return e.admit(a.Dataset, from, e.host.ID())
}

// Touch tells those who pull a dataset that what this site can offer of some pages has changed.
func (e *Engine) Touch(name catalog.Name, pages ...chunk.Hash) { e.board.touch(name, pages...) }
