package transfer

import (
	"context"
	"io"
	"iter"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/replica"
)

// Copy fetches the files of a request that are missing at the destination. A file that fails is listed in the
// tracker's progress, and holds up no other file. An error means that the work as a whole had to stop.
func (e *Engine) Copy(ctx context.Context, request Request, tracker *Tracker) error {
	return e.puller.Copy(ctx, request, tracker)
}

// UpToDate reports whether nothing has changed in a dataset since a request with the same [Sync] last succeeded.
func (e *Engine) UpToDate(name catalog.Name, s Sync) bool { return e.puller.UpToDate(name, s) }

// Read writes the verified bytes of some ranges of a file to w, one range after another. It fetches only the chunks
// that the ranges lie in.
func (e *Engine) Read(ctx context.Context, w io.Writer, request ReadRequest) error {
	return e.puller.Read(ctx, w, request)
}

// Challenge fetches random chunks from one site, verifies them, and discards them. It fails if the site cannot be
// asked.
func (e *Engine) Challenge(ctx context.Context, c Challenge) ([]Answer, error) {
	return e.puller.Challenge(ctx, c)
}

// ReadBack fetches some parts of a dataset from one site, verifies every chunk, and keeps nothing. It uses only a
// direct link, so that the bytes come from that site's own copy.
func (e *Engine) ReadBack(
	ctx context.Context, name catalog.Name, site peer.ID, parts []catalogdb.Part, requester Requester,
) (replica.Proof, error) {
	return e.puller.ReadBack(ctx, name, site, parts, requester)
}

// Holders yields the members that may have some of a dataset, as they are found. It does not ask them what they have.
func (e *Engine) Holders(ctx context.Context, name catalog.Name) iter.Seq[peer.ID] {
	return e.finder.Holders(ctx, name)
}

// Locate asks the likely holders, including this site, what they have of the files at some paths or, if there are no
// paths, of the whole dataset. It leaves out the members that have nothing or do not answer.
func (e *Engine) Locate(ctx context.Context, name catalog.Name, paths []string) ([]Holding, error) {
	return e.finder.Locate(ctx, name, paths)
}
