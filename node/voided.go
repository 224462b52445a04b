package node

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/node/internal/voided"
)

// A VoidReason says why a publication does not count.
type VoidReason string

// The reasons. More may be added.
const (
	// VoidClosed means that the dataset was closed by a member who had not heard of the publication.
	VoidClosed VoidReason = "closed"
	// VoidRevoked means that its author was revoked by an admin who had not heard of it.
	VoidRevoked VoidReason = "revoked"
	// VoidLeft means that its author was taken out of the scope's group by an admin who had not heard of it.
	VoidLeft VoidReason = "left"
)

// A VoidedFile is a file of a void publication, or else only a warning that the list may lack some.
type VoidedFile struct {
	Dataset catalog.Name `json:"dataset,omitempty"`
	*File
	// Version names the publication, and By its author.
	Version catalog.Version `json:"version,omitempty"`
	By      string          `json:"by,omitempty"`
	Reason  VoidReason      `json:"reason,omitempty"`
	Warning string          `json:"warning,omitempty"`
}

func newVoided(n *Node) *voided.Service {
	return voided.New(voided.Options{
		Host: n.host, Catalog: n.catalog, Ledger: n.ledger, Witnesses: n.witnesses, Copies: n.copies, Transfer: n.transfer,
	})
}

// Voided asks every site for void publications of the datasets that match, and yields those of their files that the
// caller may read and the dataset lacks. An empty pattern matches all. [Node.Recover] publishes such files again.
func (n *Node) Voided(ctx context.Context, pattern catalog.Pattern) iter.Seq2[VoidedFile, error] {
	if pattern == "" {
		pattern = "*"
	}
	return func(yield func(VoidedFile, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()

		pattern, err := n.learnPattern(ctx, pattern)
		if err != nil {
			yield(VoidedFile{}, err)
			return
		}
		for _, warning := range n.voided.Gather(ctx, pattern) {
			if !yield(VoidedFile{Warning: warning}, nil) {
				return
			}
		}

		for name, err := range n.catalog.Names(pattern, nil) {
			if err != nil {
				yield(VoidedFile{}, err)
				return
			}
			for file, err := range n.voidedFiles(ctx, name) {
				if !yield(file, err) || err != nil {
					return
				}
			}
		}
	}
}

// voidedFiles is Voided for one dataset.
func (n *Node) voidedFiles(ctx context.Context, name catalog.Name) iter.Seq2[VoidedFile, error] {
	return func(yield func(VoidedFile, error) bool) {
		if n.mayServe(ctx, name) != nil {
			return
		}
		publications, err := n.readableVoidPublications(ctx, name)
		if err != nil {
			yield(VoidedFile{}, err)
			return
		}

		for _, p := range publications {
			for item, err := range n.voided.Files(ctx, name, p) {
				if err != nil {
					if !yield(VoidedFile{Warning: fmt.Sprintf("%s: %v", name, err)}, context.Cause(ctx)) {
						return
					}
					break
				}
				present, _, err := n.voided.Present(name, item.Entry)
				if err == nil && (present || item.Totals().Files == 0) {
					continue
				}
				file := VoidedFile{
					Dataset: name, File: new(describeFile(item.Entry)), Version: catalogdb.VersionAfter(p.ID),
					By: n.ledger.Name(p.Author), Reason: n.voidReason(p),
				}
				if !yield(file, err) {
					return
				}
			}
		}
	}
}

func (n *Node) voidReason(p catalogdb.VoidPublication) VoidReason {
	author, _ := n.ledger.Member(p.Author)
	switch {
	case p.Closed:
		return VoidClosed
	case author.Revoked:
		return VoidRevoked
	default:
		return VoidLeft
	}
}

// readableVoidPublications returns those of a dataset that this member and the caller may read, the latest first. If
// there are any, it also brings the dataset's own list of files up to date, to compare theirs with.
func (n *Node) readableVoidPublications(ctx context.Context, name catalog.Name) ([]catalogdb.VoidPublication, error) {
	publications, err := n.catalog.VoidPublications(name)
	if err != nil || len(publications) == 0 {
		return nil, err
	}
	if _, err := catalogdb.SplitIncomplete(n.transfer.Resolve(ctx, name)); err != nil {
		return nil, err
	}

	access := n.access(name)
	caller, remote := callerOf(ctx)
	return slices.DeleteFunc(publications, func(p catalogdb.VoidPublication) bool {
		readers := voided.ReadersOf(access, p)
		return !readers.Admit(n.ledger.Self().Certificate) || remote && !readers.Admit(caller.Certificate)
	}), nil
}
