package node

import (
	"cmp"
	"context"
	"fmt"
	"iter"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/node/internal/publisher"
)

// A VoidReason says why a publication does not count.
type VoidReason string

// The reasons. More may be added.
const (
	// VoidClosed means that the dataset was closed by a member who had not heard of the publication.
	VoidClosed VoidReason = "closed"
	// VoidRevoked means that the publication's author was revoked by an admin who had not heard of the publication.
	VoidRevoked VoidReason = "revoked"
	// VoidLeft means that the author was taken out of the scope's group by an admin who had not heard of the
	// publication.
	VoidLeft VoidReason = "left"
)

// A VoidedFile is a file of a void publication. If Warning is set, it is instead a warning that the list may lack
// files.
type VoidedFile struct {
	Dataset catalog.Name `json:"dataset,omitempty"`
	*File
	// Version names the publication, and By names its author.
	Version catalog.Version `json:"version,omitempty"`
	By      string          `json:"by,omitempty"`
	Reason  VoidReason      `json:"reason,omitempty"`
	Warning string          `json:"warning,omitempty"`
}

// Voided asks every site for void publications of the datasets that match. It yields their files, as far as the caller
// may read them and the dataset lacks them. An empty pattern matches all. [Node.Recover] publishes such files again.
func (n *Node) Voided(ctx context.Context, pattern catalog.Pattern) iter.Seq2[VoidedFile, error] {
	return produce(ctx, n.life, func(ctx context.Context, emit func(VoidedFile) error) error {
		pattern, err := n.lookup.SyncPattern(ctx, cmp.Or(pattern, "*"))
		if err != nil {
			return err
		}
		for _, warning := range n.voided.Gather(ctx, pattern) {
			if err := emit(VoidedFile{Warning: warning}); err != nil {
				return err
			}
		}

		for name, err := range n.catalog.Names(pattern, nil) {
			if err != nil {
				return err
			}
			if n.access.MayServe(ctx, name) != nil {
				continue
			}
			publications, err := n.publisher.VoidPublications(ctx, name)
			if err != nil {
				return err
			}
			for _, p := range publications {
				if err := n.emitVoidedFiles(ctx, name, p, emit); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// emitVoidedFiles emits the files of one void publication that its dataset lacks. If the publication's list cannot be
// fetched, it emits a warning instead.
func (n *Node) emitVoidedFiles(
	ctx context.Context, name catalog.Name, p catalogdb.VoidPublication, emit func(VoidedFile) error,
) error {
	reason := VoidLeft
	if p.Closed {
		reason = VoidClosed
	} else if n.ledger.MemberOrGuest(p.Author).Revoked {
		reason = VoidRevoked
	}

	for item, err := range n.voided.Files(ctx, name, p) {
		if err != nil && ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err != nil {
			return emit(VoidedFile{Warning: fmt.Sprintf("%s: %v", name, err)})
		}
		present, _, err := n.voided.Present(name, item.Entry)
		if err != nil {
			return err
		}
		if present || item.Totals().Files == 0 {
			continue
		}

		err = emit(VoidedFile{
			Dataset: name,
			File:    new(describeFile(item.Entry)),
			Version: catalogdb.VersionAfter(p.ID),
			By:      n.ledger.Name(p.Author),
			Reason:  reason,
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// RecoverOptions say which of a dataset's voided files are published again, and where.
type RecoverOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// As names the dataset that gets the files. The default is Dataset itself, which does not work if that is closed.
	As catalog.Name `json:"as,omitempty"`
	// Version names one void publication. By default all count, and the latest wins at each path.
	Version catalog.Version `json:"version,omitempty"`
	Choice
	// Replace lets a recovered file take the place of another file at its path.
	Replace bool   `json:"replace,omitempty"`
	Message string `json:"message,omitempty"`
}

// Recover publishes again the files that [Node.Voided] lists, with their paths and attributes. It first copies the
// files into this site's storage root from wherever they lie. A new dataset gets the readers that the files had, and an
// existing dataset must have no other readers.
func (n *Node) Recover(ctx context.Context, o RecoverOptions) (PublishResult, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	result, err := n.publisher.Recover(ctx, n.voided, publisher.Recovery{
		From:    o.Dataset,
		Into:    cmp.Or(o.As, o.Dataset),
		Version: o.Version,
		Files:   o.internal(),
		Replace: o.Replace,
		Message: o.Message,
	})
	return describePublishing(result), err
}
