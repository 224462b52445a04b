package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/listing"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/publish"
)

const (
	// maxPaths is the most paths in one call. Each keeps a folder open.
	maxPaths      = 10_000
	defaultSettle = 2 * time.Second
)

// PublishOptions say which files to publish, and as what.
type PublishOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Paths are absolute. A file, or a folder's contents, land at the top of the dataset.
	Paths []Path `json:"paths"`
	// Include and Exclude are globs. One without a slash matches a name at any depth.
	Include []string `json:"include,omitempty"`
	Exclude []string `json:"exclude,omitempty"`
	// Attrs are set on the dataset.
	Attrs map[string]string `json:"attrs,omitempty"`
	FileAttrs
	Message string `json:"message,omitempty"`
	// Readers, if there are any, replace the dataset's; see [ReaderOptions]. A new dataset is otherwise for everyone.
	Readers []string `json:"readers,omitempty"`
	// Check refuses the files that disagree with it.
	Check []Checksum `json:"check,omitempty"`
	// Copy first copies the files into the storage root, so that they need not stay where they are.
	Copy bool `json:"copy,omitempty"`
	// Settle is how long a file must stay as it is before [Node.Watch] publishes it; by default, 2 seconds.
	Settle time.Duration `json:"settle_ns,omitempty"`
	// Progress is called now and then, from another goroutine.
	Progress func(Progress) `json:"-"`
}

// A Checksum is what a listing says of one file.
type Checksum struct {
	// Path may have more folders before it than the file has in the dataset.
	Path Path `json:"path"`
	// Sum is hex, after "adler32:", "md5:", "sha1:", "sha256:", "sha512:" or "blake3:". Without that, its length
	// tells, and 64 digits may be either of the two that have them.
	Sum  string `json:"sum"`
	Size *int64 `json:"size,omitempty"`
}

// A PublishResult describes the dataset afterwards, and what one call did to it.
type PublishResult struct {
	catalog.Dataset
	catalog.Changes
	Unchanged   int64 `json:"unchanged"`
	HashedBytes int64 `json:"hashed_bytes"`
	// Skipped counts links, FIFOs, storage roots and the like, which are never published. Failed counts the files
	// that should have been, but were unreadable, changing or not as listed. Problems names up to a thousand
	// of each.
	Skipped  int64     `json:"skipped"`
	Failed   int64     `json:"failed"`
	Problems []Problem `json:"problems,omitempty"`
	Warnings []string  `json:"warnings,omitempty"`
}

func (r *PublishResult) note(path string, reason error) {
	count := &r.Failed
	if errors.Is(reason, publish.ErrSpecial) || errors.Is(reason, publish.ErrForeign) ||
		errors.Is(reason, publish.ErrOwnCopies) {
		count = &r.Skipped
	}
	*count++
	if *count <= maxProblems {
		r.Problems = append(r.Problems, Problem{Path: Path(path), Reason: reason.Error()})
	}
}

func (r *PublishResult) warn(count int64, thing, words string) {
	if count > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf(words, units.Count(count, thing)))
	}
}

// Publish hashes files where they lie, and adds those that are new or changed to a dataset. They
// are served from there, so they must stay in place until other sites have them.
func (n *Node) Publish(ctx context.Context, o PublishOptions) (PublishResult, error) {
	return n.examine(ctx, o, publish.Publish)
}

// Register is like [Node.Publish], but keeps the files private until [Node.Release]. The result's Files and
// Bytes are all that are registered.
func (n *Node) Register(ctx context.Context, o PublishOptions) (PublishResult, error) {
	return n.examine(ctx, o, publish.Register)
}

// AdoptOptions name a folder that has some of a dataset's files.
type AdoptOptions struct {
	Dataset catalog.Name `json:"dataset"`
	Folder  Path         `json:"folder"`
	// Progress is called now and then, from another goroutine.
	Progress func(Progress) `json:"-"`
}

// Adopt verifies files that came by other means, and counts them as this site's copies where they lie. In the
// result, they are the Unchanged ones.
func (n *Node) Adopt(ctx context.Context, o AdoptOptions) (PublishResult, error) {
	r, err := n.examine(ctx, PublishOptions{Dataset: o.Dataset, Paths: []Path{o.Folder}, Progress: o.Progress}, publish.Adopt)
	if err == nil && r.Unchanged+r.Failed == 0 && r.Files > 0 {
		err = errors.New("none of its files is there; name the folder that is the top of the dataset")
	}
	return r, err
}

func (n *Node) examine(ctx context.Context, o PublishOptions, mode publish.Mode) (PublishResult, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	job, err := n.newPublishJob(ctx, o, mode)
	if err == nil && mode == publish.Adopt {
		_, err = n.learnReadable(ctx, o.Dataset)
	} else if err == nil {
		err = n.neighbours.refresh(ctx, catalogdb.Topic(o.Dataset))
	}
	if err != nil {
		return PublishResult{}, err
	}
	result, err := n.look(ctx, job, o.Readers, o.Progress)
	if err == nil && result.Name == "" {
		err = nothingToPublish(result)
	}
	if err == nil { // After a lost database, only the description says which datasets need files that lie in place.
		n.describeNow(ctx, o.Dataset)
	}
	if err == nil && mode == publish.Publish && n.copies.Folder(o.Dataset) != "" {
		if shared := n.lodging(o.Dataset); shared != nil {
			result.Warnings = append(result.Warnings, fmt.Sprintf("the folder %v, which does not know that this "+
				"dataset needs the files and may delete them; --copy makes a copy of this site's own", shared))
		}
	}
	result.warnOf(job.Tagger)
	if job.Check != nil {
		result.warn(job.Tally.Unlisted.Load(), "file", "the listing says nothing of %s")
		result.warn(job.Check.Unmet(), "line", "no file was found for %s of the listing")
	}
	return result, err
}

// Watch publishes the files below some paths as they are completed, and yields what each look has done, if
// anything. It goes on until ctx ends, and also after an error that it has yielded, unless that was its first
// look's. A file is complete when it has stayed the same for a while, no process has it open for writing, and
// its name is not a temporary one.
func (n *Node) Watch(ctx context.Context, o PublishOptions) iter.Seq2[PublishResult, error] {
	return func(yield func(PublishResult, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()
		o.Exclude = slices.Concat(o.Exclude, publish.Unfinished)
		job, err := n.newPublishJob(ctx, o, publish.Publish)
		job.Watch = (&publish.Watch{Settle: cmp.Or(o.Settle, defaultSettle)})
		if err == nil {
			err = n.neighbours.refresh(ctx, catalogdb.Topic(o.Dataset))
		}
		for first, said := true, ""; err == nil; first = false {
			start := time.Now()
			job.Tally = new(publish.Tally)
			result, lookErr := n.look(ctx, job, o.Readers, nil)
			if lookErr != nil && (first || errors.Is(lookErr, catalogdb.ErrClosed) || errors.Is(lookErr, catalogdb.ErrBeingDestroyed) || ctx.Err() != nil) {
				err = lookErr
				break
			} else if lookErr != nil && lookErr.Error() != said {
				result.Warnings = []string{lookErr.Error() + "; trying again"}
			}
			said = fmt.Sprint(lookErr)
			if (result.Changes != catalog.Changes{} || len(result.Problems)+len(result.Warnings) > 0) && !yield(result, nil) {
				return
			}
			if n.catalog.Has(o.Dataset) { // so as not to undo a later correction
				job.Intent.Attrs, o.Readers = nil, nil
			}
			// Looking takes at most a fifth of the time, however large the folders are.
			if !wake.Sleep(ctx, max(min(job.Watch.Settle/4, time.Second), 50*time.Millisecond, min(4*time.Since(start), 10*time.Second))) {
				err = context.Cause(ctx)
			}
		}
		yield(PublishResult{}, err)
	}
}

func (n *Node) newPublishJob(ctx context.Context, o PublishOptions, mode publish.Mode) (job publish.Job, err error) {
	job = publish.Job{
		Disk: n.root.Disk, Content: n.options.Machine.Content, Catalog: n.catalog, Copies: n.copies, Dataset: o.Dataset, Mode: mode,
		Filter: glob.Filter{Include: o.Include, Exclude: o.Exclude}, Intent: catalogdb.Intent{Attrs: o.Attrs, Message: o.Message},
		Copy: o.Copy, Home: n.options.Home, Replica: n.root.Folder(string(o.Dataset)), Tally: new(publish.Tally),
	}
	switch {
	case len(o.Paths) == 0 || len(o.Paths) > maxPaths:
		return job, errkind.Invalid("give from 1 path to the limit of %d; a folder counts as one", maxPaths)
	case o.Settle < 0:
		return job, errkind.Invalid("a time to settle must not be negative")
	case o.Copy && mode == publish.Register:
		return job, errkind.Invalid("files are copied into the storage root only as they are published")
	case len(o.Readers) > 0 && mode == publish.Register:
		return job, errkind.Invalid("readers are named when the files are released")
	case mode == publish.Adopt:
		err = n.mayHold(0)
	case o.Copy:
		err = cmp.Or(n.mayPublish(o.Dataset), n.mayHold(0))
	default:
		err = n.mayPublish(o.Dataset)
	}
	job.Root = n.root.Path
	if err == nil && len(o.Check) > 0 {
		lines := make([]listing.Line, len(o.Check))
		for i, c := range o.Check {
			lines[i] = listing.Line{Path: string(c.Path), Checksum: c.Sum, Size: c.Size}
		}
		job.Check, err = listing.NewChecker(lines)
	}
	if err == nil {
		job.Tagger, err = o.tagger(nil)
	}
	if err == nil {
		err = job.Filter.Check()
	}
	if err == nil {
		job.Paths, err = n.pinPaths(ctx, o.Paths)
	}
	return job, err
}

// pinPaths checks the paths to publish, and resolves their links for the last time.
func (n *Node) pinPaths(ctx context.Context, paths []Path) ([]publish.PinnedPath, error) {
	pinned := make([]publish.PinnedPath, len(paths))
	for i, path := range paths {
		if err := checkAbsolute(path); err != nil {
			return nil, err
		}
		confined, err := n.confine(ctx, path)
		if err != nil {
			return nil, err
		}
		pinned[i], err = publish.Pin(n.options.Machine.Disk, string(confined))
		if err != nil {
			return nil, err
		}
	}
	return pinned, nil
}

// look runs a job once. The result has no name if there is then neither a dataset nor a register.
func (n *Node) look(ctx context.Context, job publish.Job, readers []string, progress func(Progress)) (result PublishResult, err error) {
	name, tally, start, vigil := job.Dataset, job.Tally, time.Now(), n.db.WatchReadErrors()
	done, err := n.takeTurn(ctx, name, false)
	if err != nil {
		return result, err
	}
	defer done()
	if job.Mode == publish.Publish {
		if job.Intent.Access, err = n.accessFor(ctx, name, readers); err != nil {
			return result, err
		} else if len(readers) > 0 && job.Intent.Access != nil {
			result.Warnings = n.describeReaders(name, *job.Intent.Access).Warnings
		}
	}
	if job.Skip == nil {
		job.Skip = result.note
	}
	stop := report(progress, func() Progress {
		bytes := tally.Hashed.Load()
		return Progress{Dataset: name, Files: tally.Files(), Bytes: bytes, Rate: float64(bytes) / max(time.Since(start), time.Millisecond).Seconds()}
	})
	outcome, err := job.Run(ctx)
	stop()
	if err == nil && job.Check != nil && job.Watch == nil && tally.Listed.Load() == 0 && tally.Unlisted.Load() > 0 {
		err = errors.New("the listing names none of the files, so nothing was published; its paths must end in theirs")
	}
	if err = cmp.Or(err, vigil()); err != nil {
		return result, cmp.Or(context.Cause(ctx), err)
	}
	result.Changes = catalog.Changes{Added: tally.Added.Load(), Replaced: tally.Replaced.Load(), Amended: tally.Amended.Load()}
	result.Unchanged, result.HashedBytes = tally.Unchanged.Load(), tally.Hashed.Load()
	switch {
	case job.Mode == publish.Register && tally.Files() > 0:
		r, err := n.copies.AddRegistered(name, job.Intent.Attrs, nil)
		result.Dataset = catalog.Dataset{Name: name, Files: r.Files, Bytes: r.Bytes, Attrs: r.Attrs}
		return result, err
	case job.Mode == publish.Register, !n.catalog.Has(name) && (outcome.Payload == nil || tally.Files() == 0 && (result.Failed > 0 || job.Watch != nil)):
		return result, nil
	case job.Mode == publish.Adopt:
		n.reconciler.notice(name)
	}
	if result.Dataset, err = n.sign(ctx, name, outcome.Payload); err == nil {
		err = outcome.Remember()
	}
	return result, err
}

func nothingToPublish(r PublishResult) error {
	if len(r.Problems) == 0 {
		return errors.New("there are no files to publish")
	}
	return errors.New("there are no files that can be published: " + string(r.Problems[0].Path) + ": " + r.Problems[0].Reason)
}
