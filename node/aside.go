package node

import (
	"cmp"
	"context"
	"iter"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/replica"
)

// An Aside is a file that has been replaced or withdrawn, and whose content this site still has.
type Aside struct {
	Dataset catalog.Name `json:"dataset"`
	// Path is the path that the file had in the dataset, and Location is where the file lies now.
	Path     Path      `json:"path"`
	Location Path      `json:"location"`
	Size     int64     `json:"size"`
	BLAKE3   string    `json:"blake3"`
	Since    time.Time `json:"since"`
}

// Asides yields the files that this site has set aside of the datasets that match. An empty pattern matches all.
func (n *Node) Asides(pattern catalog.Pattern) iter.Seq2[Aside, error] {
	pattern, err := catalog.ParsePattern(string(cmp.Or(pattern, "*")))
	if err != nil {
		return failedSeq[Aside](err)
	}
	return convertSeq(n.copies.Asides(pattern), func(a replica.Aside) Aside {
		return Aside{
			Dataset:  a.Dataset,
			Path:     Path(a.Path),
			Location: Path(n.copies.AsideLocation(a)),
			Size:     a.Size,
			BLAKE3:   a.Hash.String(),
			Since:    time.UnixMilli(a.Since).UTC(),
		}
	})
}

// PurgeOptions choose among the files that have been set aside.
type PurgeOptions struct {
	Pattern   catalog.Pattern `json:"pattern"`
	OlderThan time.Duration   `json:"older_than_ns,omitempty"`
	// Force also deletes the files that no owner has knowingly replaced or withdrawn, such as the loser of a conflict
	// or a voided file. It applies only to the scopes in which this member may publish.
	Force bool `json:"force,omitempty"`
}

// A PurgeResult counts what was deleted.
type PurgeResult struct {
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
	// Left and LeftBytes count the files that stay, and Reason says why they do.
	Left      int64  `json:"left"`
	LeftBytes int64  `json:"left_bytes"`
	Reason    string `json:"reason,omitempty"`
}

// Purge deletes for good the files that this site has set aside. A file outside the storage root is only forgotten.
func (n *Node) Purge(ctx context.Context, o PurgeOptions) (PurgeResult, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()

	r, err := n.reclaim.Purge(ctx, o.Pattern, o.OlderThan, o.Force)
	result := PurgeResult{Files: r.Freed.Files, Bytes: r.Freed.Bytes, Left: r.Left.Files, LeftBytes: r.Left.Bytes}
	if r.Reason != nil {
		result.Reason = r.Reason.Error()
	}
	return result, err
}
