package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/node/internal/deletion"
)

// A Publication is one step in a dataset's history.
type Publication struct {
	catalog.Publication
	// By is the name of its author.
	By string `json:"by"`
}

// Log returns a dataset's publications, the latest first.
func (n *Node) Log(ctx context.Context, name catalog.Name) ([]Publication, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if _, err := n.learn(ctx, name); err != nil {
		return nil, err
	}
	entries, err := n.catalog.Log(name)
	log := make([]Publication, len(entries))
	for i, p := range entries {
		author, _ := peer.Decode(p.Author) // it has just been encoded
		log[i] = Publication{p, n.ledger.Name(author)}
	}
	return log, err
}

// A Change is how a path differs between two versions.
type Change string

// The changes. A file that is amended differs only in its attributes.
const (
	Added     Change = "added"
	Replaced  Change = "replaced"
	Amended   Change = "amended"
	Withdrawn Change = "withdrawn"
)

// A Difference is what two versions have at one path.
type Difference struct {
	Path   Path   `json:"path"`
	Change Change `json:"change"`
	Before *File  `json:"before,omitempty"`
	After  *File  `json:"after,omitempty"`
}

// Diff returns the files that differ between two versions, by path. An empty version is the present one.
func (n *Node) Diff(ctx context.Context, name catalog.Name, from, to catalog.Version) (all []Difference, _ error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if _, err := n.learnReadable(ctx, name); err != nil {
		return nil, err
	}
	before, err := n.transfer.At(ctx, name, from)
	if err != nil {
		return nil, err
	}
	after, err := n.transfer.At(ctx, name, to)
	if err != nil {
		return nil, err
	}
	differences, err := n.catalog.Diff(name, before, after)
	for _, d := range differences {
		described := Difference{Path(d.Path()), Replaced, fileOrNil(d.Before), fileOrNil(d.After)}
		switch {
		case described.Before == nil && described.After == nil:
			continue
		case described.Before == nil:
			described.Change = Added
		case described.After == nil:
			described.Change = Withdrawn
		case d.Before.Resembles(d.After):
			described.Change = Amended
		}
		all = append(all, described)
	}
	return all, err
}

func fileOrNil(entry *manifest.Entry) *File {
	if entry == nil || entry.Totals().Files == 0 {
		return nil
	}
	return new(describeFile(entry))
}

// A Contender is one of the different things that concurrent publications have put at a path.
type Contender struct {
	Path Path `json:"path"`
	// Version is one in which it has the path, and Wins is set if it has that now too.
	Version catalog.Version `json:"version"`
	Wins    bool            `json:"wins"`
	// File is nil for a withdrawal or an empty folder.
	File *File `json:"file"`
}

// Conflicts yields the contenders for each path that has several, until that path is published again.
func (n *Node) Conflicts(ctx context.Context, name catalog.Name) iter.Seq2[Contender, error] {
	return resolved(ctx, n, name, func(_ context.Context, yield func(Contender, error) bool) {
		for path, err := range n.catalog.Conflicts(name) {
			contenders, contendersErr := n.catalog.Contenders(name, path)
			if err = cmp.Or(err, contendersErr); err != nil {
				yield(Contender{}, err)
				return
			}
			for i, c := range contenders {
				if !yield(Contender{Path(path), c.Version, i == 0, fileOrNil(&c.Entry)}, nil) {
					return
				}
			}
		}
	})
}

// An Aside is content that has been replaced or withdrawn, and that this site still has.
type Aside struct {
	Dataset catalog.Name `json:"dataset"`
	// Path is the one that it had, and Location is where it lies now.
	Path     Path      `json:"path"`
	Location Path      `json:"location"`
	Size     int64     `json:"size"`
	BLAKE3   string    `json:"blake3"`
	Since    time.Time `json:"since"`
}

// Asides yields what this site has set aside of the datasets that match. An empty pattern matches all.
func (n *Node) Asides(pattern catalog.Pattern) iter.Seq2[Aside, error] {
	pattern, err := catalog.ParsePattern(string(cmp.Or(pattern, "*")))
	return unless(err, func(yield func(Aside, error) bool) {
		for a, err := range n.copies.Asides(pattern) {
			location := n.copies.AsideLocation(a)
			if !yield(Aside{a.Dataset, Path(a.Path), Path(location), a.Size, a.Hash.String(), time.UnixMilli(a.Since).UTC()}, err) {
				return
			}
		}
	})
}

// PurgeOptions choose among what has been set aside.
type PurgeOptions struct {
	Pattern   catalog.Pattern `json:"pattern"`
	OlderThan time.Duration   `json:"older_than_ns,omitempty"`
	// Force also deletes what no owner has knowingly replaced or withdrawn, such as the loser of a conflict or a voided
	// file. It applies to the scopes in which this member may publish.
	Force bool `json:"force,omitempty"`
}

// A PurgeResult is what was deleted.
type PurgeResult struct {
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
	// Left files of LeftBytes stay, for a Reason.
	Left      int64  `json:"left"`
	LeftBytes int64  `json:"left_bytes"`
	Reason    string `json:"reason,omitempty"`
}

// Purge deletes for good what this site has set aside. A file outside the storage root is only forgotten.
func (n *Node) Purge(ctx context.Context, o PurgeOptions) (PurgeResult, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if _, err := catalog.ParsePattern(string(o.Pattern)); err != nil {
		return PurgeResult{}, err
	} else if o.OlderThan < 0 {
		return PurgeResult{}, errkind.Invalid("an age must not be negative")
	}

	request := deletion.PurgeRequest{Pattern: o.Pattern}
	if o.OlderThan > 0 {
		request.Before = time.Now().Add(-o.OlderThan)
	}
	if o.Force {
		request.OwnerOrders = func(name catalog.Name) bool { return n.mayPublish(name) == nil }
	}
	outcome, err := n.deletion.Purge(ctx, request)
	n.reconciler.roomMayBeFree()

	result := PurgeResult{
		Files: outcome.Freed.Files, Bytes: outcome.Freed.Bytes, Left: outcome.Left.Files, LeftBytes: outcome.Left.Bytes,
	}
	if outcome.Reason != nil {
		result.Reason = withPurgeRemedy(outcome.Reason).Error()
	}
	return result, err
}

// withPurgeRemedy adds to the reason why a file stays aside what the user can do about it.
func withPurgeRemedy(reason error) error {
	if !errors.Is(reason, deletion.ErrUnclaimed) {
		return reason
	}
	return fmt.Errorf("%w; `ferry conflicts` or `ferry voided` may list it, and a member who may publish in its scope "+
		"can delete it with `ferry aside purge --force`", reason)
}
