package node

import (
	"cmp"
	"context"
	"encoding/hex"
	"io"
	"math"
	"path/filepath"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/jobs"
	"github.com/ferrymesh/ferry/transfer"
)

// GetOptions ask for a plain copy of a dataset.
type GetOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Dest is the absolute path of the folder that gets the dataset's files.
	Dest Path `json:"dest"`
	Choice
	// Version is empty for the present version.
	Version catalog.Version `json:"version,omitempty"`
	// Group is as in [ReplicateOptions].
	Group string `json:"group,omitempty"`
	// Force replaces the files in Dest that differ from the dataset's.
	Force bool `json:"force,omitempty"`
	// Progress is called now and then, from another goroutine.
	Progress func(Progress) `json:"-"`
}

// A GetResult describes a plain copy. The copy is whole if there are no Problems.
type GetResult struct {
	Dataset catalog.Name    `json:"dataset"`
	Version catalog.Version `json:"version"`
	Dest    Path            `json:"dest"`
	// Files and Bytes count what is verified and on disk. FetchedBytes counts the bytes that crossed the network.
	Files        int64 `json:"files"`
	Bytes        int64 `json:"bytes"`
	FetchedBytes int64 `json:"fetched_bytes"`
	// Failed counts the files that are not on disk. Problems names up to a thousand of them.
	Failed int64 `json:"failed"`
	// InTheWay counts the failed files at whose path there is a different file.
	InTheWay int64     `json:"in_the_way"`
	Problems []Problem `json:"problems,omitempty"`
	// Warnings name the features that the file system of Dest lacks, and that the copy did without.
	Warnings []string `json:"warnings,omitempty"`
}

// Get makes a verified copy of a dataset, which the mesh does not count or manage. A second call fetches only the files
// that are missing or damaged.
func (n *Node) Get(ctx context.Context, o GetOptions) (GetResult, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()

	dest, err := n.paths.Check(ctx, string(o.Dest))
	if err != nil {
		return GetResult{}, err
	}
	selection, err := o.selection()
	if err != nil {
		return GetResult{}, err
	}
	group, err := decide.ShareGroup(n.ledger.Self().Certificate, o.Dataset.Scope(), o.Group)
	if err != nil {
		return GetResult{}, err
	}
	if _, remote := access.CallerOf(ctx); remote && o.Force {
		return GetResult{}, errkind.Denied("over TCP, a copy replaces no file, since that could be a replica's")
	}
	dataset, err := n.lookup.Fetchable(ctx, o.Dataset, o.Version)
	if err != nil {
		return GetResult{}, err
	}

	var tracker transfer.Tracker
	defer n.scheduler.FollowPlainCopy(o.Dataset, &tracker)()
	stopReporting := reportProgress(o.Progress, func() Progress {
		return Progress(jobs.DescribeProgress(o.Dataset, tracker.Progress()))
	})
	err = n.transfer.Copy(ctx, transfer.Request{
		Dataset:   o.Dataset,
		Version:   o.Version,
		Want:      query.Selections{selection},
		Requester: transfer.Requester{Group: group},
		Dest:      filepath.Clean(dest),
		Force:     o.Force,
	}, &tracker)
	stopReporting()

	p := tracker.Progress()
	return GetResult{
		Dataset:      o.Dataset,
		Version:      cmp.Or(p.Version, dataset.Version),
		Dest:         Path(dest),
		Files:        p.Files,
		Bytes:        p.Placed,
		FetchedBytes: p.Fetched,
		Failed:       p.Failed,
		InTheWay:     p.InTheWay,
		Problems:     convertEach(jobs.DescribeProblems(p, "--force replaces it"), describeProblem),
		Warnings:     p.Warnings,
	}, err
}

// CatOptions ask for bytes of one file.
type CatOptions struct {
	Dataset catalog.Name
	// Version is empty for the present version.
	Version catalog.Version
	Path    Path
	// BLAKE3, if it is set, is the hash that the file must have. It lets several calls be sure to read the same
	// content.
	BLAKE3 string
	Offset int64
	// Length is the most bytes wanted. Nil means all bytes up to the end of the file.
	Length *int64
}

// Cat writes verified bytes of one file to w. It fetches only the chunks in which those bytes lie.
func (n *Node) Cat(ctx context.Context, w io.Writer, o CatOptions) error {
	ctx, leave := n.life.Enter(ctx)
	defer leave()

	hash, err := parseHash(o.BLAKE3)
	if err != nil {
		return err
	}
	length := int64(math.MaxInt64)
	if o.Length != nil {
		length = *o.Length
	}
	if o.Offset < 0 || length < 0 {
		return errkind.Invalid("offset and length must not be negative")
	}

	if hash != nil && n.catalog.Has(o.Dataset) { // No new record could change the bytes, so other sites are not asked.
		err = n.access.MayServe(ctx, o.Dataset)
	} else {
		_, err = n.lookup.Fetchable(ctx, o.Dataset, o.Version)
	}
	if err != nil {
		return err
	}

	end := o.Offset + min(length, math.MaxInt64-o.Offset)
	return n.transfer.Read(ctx, w, transfer.ReadRequest{
		Dataset:   o.Dataset,
		Version:   o.Version,
		Hash:      hash,
		Path:      string(o.Path),
		Ranges:    []ranges.Range{ranges.New(o.Offset, end)},
		Remember:  hash != nil,
		Requester: transfer.Requester{Group: n.access.DefaultGroup(o.Dataset)},
	})
}

// parseHash reads a hash in hex. It returns nil for an empty string.
func parseHash(hexDigits string) (*chunk.Hash, error) {
	if hexDigits == "" {
		return nil, nil
	}
	raw, err := hex.DecodeString(hexDigits)
	if err != nil || len(raw) != len(chunk.Hash{}) {
		return nil, errkind.Invalid("%.80q is not a BLAKE3 hash of 64 hex digits", hexDigits)
	}
	return new(chunk.Hash(raw)), nil
}
