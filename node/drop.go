package node

import (
	"context"
	"iter"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/node/internal/reclaim"
)

// A DropResult says what was deleted, and which sites promised to keep their copies of it.
type DropResult struct {
	Dataset catalog.Name `json:"dataset"`
	Files   int64        `json:"files"`
	Bytes   int64        `json:"bytes"`
	KeptAt  []string     `json:"kept_at"`
}

// Drop deletes this site's replica of a dataset from its storage root. Every file must first be proven to be kept
// elsewhere or on tape, and no rule may need the replica. Files that were published or adopted in place stay, and so do
// files that have been set aside.
//
// A large dataset goes in batches. If a later batch fails its proof, the error says how much has gone.
func (n *Node) Drop(ctx context.Context, name catalog.Name) (DropResult, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	result, err := n.reclaim.Drop(ctx, name)
	return DropResult{name, result.Freed.Files, result.Freed.Bytes, nonNil(result.KeptAt)}, err
}

// CleanOptions ask for files to be deleted from where they were published, once they are safe elsewhere.
type CleanOptions struct {
	Pattern catalog.Pattern `json:"pattern"`
	// Rules must hold for a file to be safe. By default all the rules for the file's dataset must hold, and there must
	// be at least one.
	Rules  []RuleID `json:"rules,omitempty"`
	DryRun bool     `json:"dry_run,omitempty"`
}

// A CleanResult says what was deleted of one dataset, or would have been.
type CleanResult struct {
	DropResult
	// Left and LeftBytes count the files that stay, and Reason says why they do.
	Left      int64  `json:"left"`
	LeftBytes int64  `json:"left_bytes"`
	Reason    string `json:"reason,omitempty"`
}

// Clean deletes the files that this site has published or adopted in place, as far as they are safe elsewhere. It
// yields a result for each dataset that has such files. This member must have the right to publish in the dataset's
// scope.
func (n *Node) Clean(ctx context.Context, o CleanOptions) iter.Seq2[CleanResult, error] {
	request := reclaim.CleanRequest{
		Pattern: o.Pattern,
		Rules:   convertEach(o.Rules, func(id RuleID) decide.RuleID { return decide.RuleID(id) }),
		DryRun:  o.DryRun,
	}
	return during(ctx, n.life, func(ctx context.Context) seq[CleanResult] {
		return convertSeq(n.reclaim.Clean(ctx, request), func(r reclaim.CleanResult) CleanResult {
			deleted := DropResult{r.Dataset, r.Freed.Files, r.Freed.Bytes, nonNil(r.KeptAt)}
			return CleanResult{DropResult: deleted, Left: r.Left.Files, LeftBytes: r.Left.Bytes, Reason: r.Reason}
		})
	})
}
