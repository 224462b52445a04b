package node

import (
	"cmp"
	"context"
	"io"
	"math"
	"path/filepath"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer"
)

// GetOptions ask for a plain copy of a dataset.
type GetOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Dest is the absolute path of the folder that gets the dataset's files.
	Dest Path `json:"dest"`
	Choice
	// Version is empty for the present one.
	Version catalog.Version `json:"version,omitempty"`
	// Group is as in [ReplicateOptions].
	Group string `json:"group,omitempty"`
	// Force replaces files in Dest that differ.
	Force bool `json:"force,omitempty"`
	// Progress is called now and then, from another goroutine.
	Progress func(Progress) `json:"-"`
}

// A GetResult says what a copy came to. It is whole if there are no Problems.
type GetResult struct {
	Dataset catalog.Name    `json:"dataset"`
	Version catalog.Version `json:"version"`
	Dest    Path            `json:"dest"`
	// Files and Bytes are verified and on disk, and FetchedBytes of them crossed the network.
	Files        int64 `json:"files"`
	Bytes        int64 `json:"bytes"`
	FetchedBytes int64 `json:"fetched_bytes"`
	// Failed counts the files that are not, and Problems names up to a thousand.
	Failed int64 `json:"failed"`
	// InTheWay counts the failures at whose path there is a different file.
	InTheWay int64     `json:"in_the_way"`
	Problems []Problem `json:"problems,omitempty"`
	// Warnings say what the file system of Dest lacks, and the copy did without.
	Warnings []string `json:"warnings,omitempty"`
}

// Get makes a verified copy of a dataset, which the mesh does not count or manage. Calling it
// again fetches only what is missing or damaged.
func (n *Node) Get(ctx context.Context, o GetOptions) (GetResult, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	selection, selectErr := o.selection()
	group, err := decide.Charge(n.ledger.Self().Certificate, o.Dataset.Scope(), o.Group)
	if err = cmp.Or(checkAbsolute(o.Dest), selectErr, err); err == nil {
		o.Dest, err = n.confine(ctx, o.Dest)
	}
	if _, remote := callerOf(ctx); err == nil && remote && o.Force {
		err = errkind.Denied("over TCP, a copy replaces no file, since that could be a replica's")
	}
	if err != nil {
		return GetResult{}, err
	}
	dataset, err := n.learnVersion(ctx, o.Dataset, o.Version)
	if err != nil {
		return GetResult{}, err
	}
	request := transfer.Request{
		Dataset: o.Dataset, Want: query.Selections{selection}, Requester: transfer.Requester{Group: group},
		Dest: filepath.Clean(string(o.Dest)), Version: o.Version, Force: o.Force,
	}
	var tracker transfer.Tracker
	defer n.reconciler.follow(o.Dataset, &tracker)()
	stop := report(o.Progress, func() Progress { return describeProgress(o.Dataset, tracker.Progress()) })
	err = n.transfer.Copy(ctx, request, &tracker)
	stop()
	p := tracker.Progress()
	return GetResult{
		Dataset: o.Dataset, Version: cmp.Or(p.Version, dataset.Version), Dest: o.Dest,
		Files: p.Files, Bytes: p.Placed, FetchedBytes: p.Fetched,
		Failed: p.Failed, InTheWay: p.InTheWay, Problems: describeProblems(p, "--force replaces it"), Warnings: p.Warnings,
	}, err
}

func checkAbsolute(path Path) error {
	if !filepath.IsAbs(string(path)) {
		return errkind.Invalid("path %q is not absolute", path)
	}
	return nil
}

// CatOptions ask for bytes of one file.
type CatOptions struct {
	Dataset catalog.Name
	// Version is empty for the present one.
	Version catalog.Version
	Path    Path
	// BLAKE3, if it is set, is the hash that the file must have, so that several calls read the same content.
	BLAKE3 string
	Offset int64
	// Length is the most bytes wanted; nil is all up to the end.
	Length *int64
}

// Cat writes verified bytes of one file to w, and fetches only the chunks that they lie in.
func (n *Node) Cat(ctx context.Context, w io.Writer, o CatOptions) error {
	ctx, leave := n.enter(ctx)
	defer leave()
	length := *cmp.Or(o.Length, new(int64(math.MaxInt64)))
	hash, err := parseHash(o.BLAKE3)
	switch {
	case err != nil:
	case o.Offset < 0 || length < 0:
		err = errkind.Invalid("offset and length must not be negative")
	case hash != nil && n.catalog.Has(o.Dataset): // no news could change what is read
		err = n.mayServe(ctx, o.Dataset)
	default:
		_, err = n.learnVersion(ctx, o.Dataset, o.Version)
	}
	if err != nil {
		return err
	}
	return n.transfer.Read(ctx, w, transfer.ReadRequest{
		Dataset: o.Dataset, Version: o.Version, Hash: hash, Path: string(o.Path), Remember: hash != nil,
		Ranges: []ranges.Range{ranges.New(o.Offset, o.Offset+min(length, math.MaxInt64-o.Offset))}, Requester: transfer.Requester{Group: n.groupFor(o.Dataset)},
	})
}
