package node

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/listing"
	"github.com/ferrymesh/ferry/node/internal/publish"
	"github.com/ferrymesh/ferry/node/internal/publisher"
)

// PublishOptions say which files to publish, and into which dataset.
type PublishOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Paths are absolute. A file lands at the top of the dataset, and so do the contents of a folder.
	Paths []Path `json:"paths"`
	// Include and Exclude are globs. A glob without a slash matches a name at any depth.
	Include []string `json:"include,omitempty"`
	Exclude []string `json:"exclude,omitempty"`
	// Attrs are set on the dataset.
	Attrs map[string]string `json:"attrs,omitempty"`
	FileAttrs
	Message string `json:"message,omitempty"`
	// Readers, unless it is empty, replaces the dataset's readers; see [ReaderOptions]. A new dataset is otherwise open
	// to all members.
	Readers []string `json:"readers,omitempty"`
	// Check is a listing of checksums. A file that disagrees with the listing is not published.
	Check []Checksum `json:"check,omitempty"`
	// Copy first copies the files into the storage root, so that they need not stay where they are.
	Copy bool `json:"copy,omitempty"`
	// Settle is how long a file must stay unchanged before [Node.Watch] publishes it. The default is 2 seconds.
	Settle time.Duration `json:"settle_ns,omitempty"`
	// Progress is called now and then, from another goroutine.
	Progress func(Progress) `json:"-"`
}

func (o PublishOptions) request(mode publish.Mode) publisher.ScanRequest {
	return publisher.ScanRequest{
		Dataset: o.Dataset,
		Mode:    mode,
		Paths:   convertEach(o.Paths, func(path Path) string { return string(path) }),
		Filter:  glob.Filter{Include: o.Include, Exclude: o.Exclude},
		Intent:  catalogdb.Intent{Attrs: o.Attrs, Message: o.Message},
		Readers: o.Readers,
		Checksums: convertEach(o.Check, func(c Checksum) listing.Line {
			return listing.Line{Path: string(c.Path), Checksum: c.Sum, Size: c.Size}
		}),
		FileAttrs: o.internal(),
		Copy:      o.Copy,
		Settle:    o.Settle,
	}
}

// A Checksum is one line of a listing of checksums.
type Checksum struct {
	// Path may have more leading folders than the file has in the dataset.
	Path Path `json:"path"`
	// Sum is in hex, after "adler32:", "md5:", "sha1:", "sha256:", "sha512:" or "blake3:". Without such a prefix, the
	// number of digits tells the algorithm, and 64 digits may be either SHA-256 or BLAKE3.
	Sum  string `json:"sum"`
	Size *int64 `json:"size,omitempty"`
}

// A PublishResult describes a dataset after a call, and what the call did to it.
type PublishResult struct {
	catalog.Dataset
	catalog.Changes
	Unchanged   int64 `json:"unchanged"`
	HashedBytes int64 `json:"hashed_bytes"`
	// Skipped counts links, FIFOs, storage roots and the like, which are never published. Failed counts the files that
	// should have been published, but were unreadable, still changing, or not as the listing says. Problems names up to
	// a thousand of each.
	Skipped  int64     `json:"skipped"`
	Failed   int64     `json:"failed"`
	Problems []Problem `json:"problems,omitempty"`
	Warnings []string  `json:"warnings,omitempty"`
}

func describePublishing(r publisher.Result) PublishResult {
	return PublishResult{
		Dataset:     r.Dataset,
		Changes:     r.Changes,
		Unchanged:   r.Unchanged,
		HashedBytes: r.HashedBytes,
		Skipped:     r.Skipped,
		Failed:      r.Failed,
		Problems: convertEach(r.Problems, func(p publisher.Problem) Problem {
			return Problem{Path: Path(p.Path), Reason: p.Reason}
		}),
		Warnings: r.Warnings,
	}
}

// Publish hashes files where they lie, and adds the new and changed ones to a dataset. The files are served from where
// they lie, so they must stay there until other sites have them.
func (n *Node) Publish(ctx context.Context, o PublishOptions) (PublishResult, error) {
	result, err := n.scan(ctx, o, publish.Publish)
	if err != nil || n.copies.Folder(o.Dataset) == "" {
		return result, err
	}

	if shared := n.root.CheckOwner(o.Dataset); shared != nil {
		result.Warnings = append(result.Warnings, fmt.Sprintf("the folder %v, which does not know that this "+
			"dataset needs the files and may delete them; --copy makes a copy of this site's own", shared))
	}
	return result, nil
}

// AdoptOptions name a folder that has some of a dataset's files.
type AdoptOptions struct {
	Dataset catalog.Name `json:"dataset"`
	Folder  Path         `json:"folder"`
	// Progress is called now and then, from another goroutine.
	Progress func(Progress) `json:"-"`
}

// Adopt verifies files that came by other means, and counts them as this site's copies where they lie. The result
// counts the adopted files as Unchanged.
func (n *Node) Adopt(ctx context.Context, o AdoptOptions) (PublishResult, error) {
	options := PublishOptions{Dataset: o.Dataset, Paths: []Path{o.Folder}, Progress: o.Progress}
	result, err := n.scan(ctx, options, publish.Adopt)
	if err == nil && result.Unchanged+result.Failed == 0 && result.Files > 0 {
		return result, errors.New("none of its files is there; name the folder that is the top of the dataset")
	}
	return result, err
}

// scan publishes, registers or adopts files.
func (n *Node) scan(ctx context.Context, o PublishOptions, mode publish.Mode) (PublishResult, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	job, err := n.publisher.NewScan(ctx, o.request(mode))
	if err != nil {
		return PublishResult{}, err
	}

	start := time.Now()
	stopReporting := reportProgress(o.Progress, func() Progress {
		bytes := job.Tally.Hashed.Load()
		seconds := max(time.Since(start), time.Millisecond).Seconds()
		return Progress{Dataset: o.Dataset, Files: job.Tally.Files(), Bytes: bytes, Rate: float64(bytes) / seconds}
	})
	defer stopReporting()

	result, err := n.publisher.Scan(ctx, job, o.Readers)
	return describePublishing(result), err
}

// Watch publishes the files below some paths as they are completed, and yields the result of each scan that did
// anything. A file is complete when it has stayed unchanged for a while, no process has it open for writing, and its
// name is not a temporary one.
//
// Watch goes on until ctx ends, or the dataset is closed or destroyed. If the first scan fails, Watch ends with that
// error. The failure of a later scan is yielded as a warning, and the scan is tried again.
func (n *Node) Watch(ctx context.Context, o PublishOptions) iter.Seq2[PublishResult, error] {
	return during(ctx, n.life, func(ctx context.Context) seq[PublishResult] {
		return convertSeq(n.publisher.Watch(ctx, o.request(publish.Publish)), describePublishing)
	})
}
