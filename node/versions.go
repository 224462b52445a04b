package node

import (
	"context"
	"iter"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A Publication is one step in a dataset's history.
type Publication struct {
	catalog.Publication
	// By is the name of the publication's author.
	By string `json:"by"`
}

// Log returns a dataset's publications, the latest first.
func (n *Node) Log(ctx context.Context, name catalog.Name) ([]Publication, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	if _, err := n.lookup.Dataset(ctx, name); err != nil {
		return nil, err
	}

	entries, err := n.catalog.Log(name)
	log := make([]Publication, len(entries))
	for i, p := range entries {
		author, _ := peer.Decode(p.Author) // The catalog has just encoded it.
		log[i] = Publication{Publication: p, By: n.ledger.Name(author)}
	}
	return log, err
}

// A Change says how a path differs between two versions.
type Change string

// The changes. An amended file differs only in its attributes.
const (
	Added     Change = "added"
	Replaced  Change = "replaced"
	Amended   Change = "amended"
	Withdrawn Change = "withdrawn"
)

// A Difference has the files that two versions have at one path. Before or After is nil if that version has no file
// there.
type Difference struct {
	Path   Path   `json:"path"`
	Change Change `json:"change"`
	Before *File  `json:"before,omitempty"`
	After  *File  `json:"after,omitempty"`
}

// Diff returns the files that differ between two versions, by path. An empty version means the present version.
func (n *Node) Diff(ctx context.Context, name catalog.Name, from, to catalog.Version) (all []Difference, _ error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	if _, err := n.lookup.Readable(ctx, name); err != nil {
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
		described := Difference{Path: Path(d.Path()), Before: fileOrNil(d.Before), After: fileOrNil(d.After)}
		switch {
		case described.Before == nil && described.After == nil: // Only an empty folder has come or gone.
			continue
		case described.Before == nil:
			described.Change = Added
		case described.After == nil:
			described.Change = Withdrawn
		case d.Before.SameContent(d.After):
			described.Change = Amended
		default:
			described.Change = Replaced
		}
		all = append(all, described)
	}
	return all, err
}

// fileOrNil describes an entry, or returns nil if the entry is no file.
func fileOrNil(entry *manifest.Entry) *File {
	if entry == nil || entry.Totals().Files == 0 {
		return nil
	}
	return new(describeFile(entry))
}

// A Contender is one side of a conflict: one of the different things that concurrent publications have put at a path.
type Contender struct {
	Path Path `json:"path"`
	// Version names a version in which this contender is at the path. Wins is set if it is also there in the present
	// version.
	Version catalog.Version `json:"version"`
	Wins    bool            `json:"wins"`
	// File is nil for a withdrawal or an empty folder.
	File *File `json:"file"`
}

// Conflicts yields the contenders for each path that has a conflict. Publishing the path again settles its conflict.
func (n *Node) Conflicts(ctx context.Context, name catalog.Name) iter.Seq2[Contender, error] {
	return produce(ctx, n.life, func(ctx context.Context, emit func(Contender) error) error {
		return n.withFileList(ctx, name, func() error { return n.emitContenders(name, emit) })
	})
}

func (n *Node) emitContenders(name catalog.Name, emit func(Contender) error) error {
	for path, err := range n.catalog.Conflicts(name) {
		if err != nil {
			return err
		}
		contenders, err := n.catalog.Contenders(name, path)
		if err != nil {
			return err
		}
		for i, c := range contenders {
			err := emit(Contender{Path: Path(path), Version: c.Version, Wins: i == 0, File: fileOrNil(&c.Entry)})
			if err != nil {
				return err
			}
		}
	}
	return nil
}
