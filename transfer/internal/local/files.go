package local

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// Files joins the two places from which this site can send a file: its copies on disk, and its tape.
type Files struct {
	Catalog *catalogdb.Catalog
	Copies  *replica.Store
	Archive Archive
	Access  Access
}

// Open opens a file's content, from a copy on disk or else from the files that have been recalled from tape. copies
// must be a reader of the named dataset.
func (f *Files) Open(copies *replica.Reader, name catalog.Name, item manifest.Item) (disk.File, error) {
	file, diskErr := copies.Open(item)
	if diskErr == nil {
		return file, nil
	}
	if recalled, err := f.Archive.Open(name, item.Hash); err == nil {
		return recalled, nil
	}
	return nil, diskErr
}

// OpenRehashed is like Open. But if the copy's modification time has changed, OpenRehashed waits for the copy to be
// hashed again, however large it is.
func (f *Files) OpenRehashed(
	ctx context.Context, copies *replica.Reader, name catalog.Name, item manifest.Item,
) (disk.File, error) {
	file, err := f.Open(copies, name, item)
	if !errors.Is(err, replica.ErrTouched) {
		return file, err
	}
	if err := copies.Rehash(ctx, item); err != nil {
		return nil, err
	}
	return f.Open(copies, name, item)
}

// Offer returns the chunks of a page that this site can send. If past is set, the page may belong to an earlier
// version, and Offer also looks for each file's content under other paths and among the files that are set aside.
func (f *Files) Offer(name catalog.Name, page chunk.Hash, past bool) (sched.Offer, error) {
	held, err := f.Copies.Held(name, page)
	taped, ready := f.Archive.Offer(name, page)
	offer := sched.Offer{Page: page, Have: held.Union(ready), Taped: taped.Subtract(held)}
	if err != nil || !past {
		return offer, err
	}

	copies := f.Copies.Reader(name)
	defer copies.Close()
	hasContent := func(item manifest.Item) bool {
		file, err := f.Open(copies, name, item)
		return err == nil && file.Close() == nil
	}

	rest := catalogdb.WholePage(page)
	rest.Chunks = rest.Chunks.Subtract(held)
	elsewhere, _ := f.Catalog.Narrow(name, rest, hasContent) // A site that lacks the page has none of its files.
	offer.Have = offer.Have.Union(elsewhere.Chunks)
	return offer, nil
}

// OfferedPages yields the pages for which [Files.Offer] may have something to offer.
func (f *Files) OfferedPages(name catalog.Name, past bool) iter.Seq2[chunk.Hash, error] {
	if past || f.Archive.Has(name) {
		return f.Catalog.FoldedPages(name)
	}
	return func(yield func(chunk.Hash, error) bool) {
		for part, err := range f.Copies.Holdings(name) {
			if !yield(part.Page, err) {
				return
			}
		}
	}
}

// TapeWait returns how long a recall would take, if some file of a dataset is only on tape. Otherwise it returns zero.
func (f *Files) TapeWait(name catalog.Name) time.Duration {
	if !f.Archive.Has(name) {
		return 0
	}
	for part, err := range f.Catalog.Parts(name) {
		if err != nil {
			continue // The wait is only an estimate for a quote.
		}
		offer, _ := f.Offer(name, part.Page, false)
		tapeOnly := offer.Taped.Intersect(part.Chunks).Subtract(offer.Have)
		if len(tapeOnly) > 0 {
			return f.Archive.Wait()
		}
	}
	return 0
}

// AnswerRecall starts or renews a recall from tape for a member, which may be this site.
func (f *Files) AnswerRecall(from peer.ID, request protocol.RecallRequest) (protocol.RecallReply, error) {
	if err := f.Access.Check(request.Dataset, from); err != nil {
		return protocol.RecallReply{}, err
	}
	if !catalogdb.ValidParts(request.Parts, protocol.MaxIDs) {
		return protocol.RecallReply{}, wire.ErrMalformed
	}

	failed, reason := f.Archive.Recall(request.Dataset, request.Parts)
	reply := protocol.RecallReply{Failed: failed, Wait: f.Archive.Wait()}
	if reason != nil {
		reply.Reason = reason.Error()
	}
	return reply, nil
}
