package publisher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/listing"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/publish"
)

// maxPaths is the most paths in one call. Each keeps a folder open.
const maxPaths = 10_000

// A ScanRequest names files on disk, and says what to do with them.
type ScanRequest struct {
	Dataset catalog.Name
	Mode    publish.Mode
	// Paths are absolute paths of files and folders.
	Paths  []string
	Filter glob.Filter
	Intent catalogdb.Intent
	// Readers, unless it is empty, replaces the dataset's readers.
	Readers []string
	// Checksums, unless it is empty, is a listing with which the files must agree.
	Checksums []listing.Line
	// FileAttrs gives the files their attributes.
	FileAttrs FileAttrs
	// Copy first copies the files into the storage root.
	Copy bool
	// Settle is how long a watched file must stay unchanged before it is published.
	Settle time.Duration
}

func (s *Service) checkScan(r ScanRequest) error {
	switch {
	case len(r.Paths) == 0 || len(r.Paths) > maxPaths:
		return errkind.Invalid("give from 1 path to the limit of %d; a folder counts as one", maxPaths)
	case r.Settle < 0:
		return errkind.Invalid("a time to settle must not be negative")
	case r.Copy && r.Mode == publish.Register:
		return errkind.Invalid("files are copied into the storage root only as they are published")
	case len(r.Readers) > 0 && r.Mode == publish.Register:
		return errkind.Invalid("readers are named when the files are released")
	case r.Mode == publish.Adopt:
		return s.Access.MayHold()
	}

	if err := s.Access.MayPublish(r.Dataset); err != nil {
		return err
	}
	if r.Copy {
		return s.Access.MayHold()
	}
	return nil
}

// NewScan checks a request and the caller's rights, and returns the job that [Service.RunScan] runs.
func (s *Service) NewScan(ctx context.Context, r ScanRequest) (job publish.Job, err error) {
	if err := s.checkScan(r); err != nil {
		return job, err
	}
	job = publish.Job{
		Disk:    s.Root.Disk,
		Content: s.Content,
		Catalog: s.Catalog,
		Copies:  s.Copies,
		Home:    s.Paths.Home,
		Root:    s.Root.Path,
		Replica: s.Root.Folder(string(r.Dataset)),
		Dataset: r.Dataset,
		Mode:    r.Mode,
		Filter:  r.Filter,
		Intent:  r.Intent,
		Copy:    r.Copy,
		Tally:   new(publish.Tally),
	}

	if len(r.Checksums) > 0 {
		job.Check, err = listing.NewChecker(r.Checksums)
		if err != nil {
			return job, err
		}
	}
	job.Tagger, err = r.FileAttrs.newTagger()
	if err != nil {
		return job, err
	}
	if err := job.Filter.Check(); err != nil {
		return job, err
	}
	job.Paths, err = s.pinPaths(ctx, r.Paths)
	return job, err
}

// pinPaths checks the paths to publish and resolves their links. No link in them is followed after this.
func (s *Service) pinPaths(ctx context.Context, paths []string) ([]publish.PinnedPath, error) {
	pinned := make([]publish.PinnedPath, len(paths))
	for i, path := range paths {
		checked, err := s.Paths.Check(ctx, path)
		if err != nil {
			return nil, err
		}
		pinned[i], err = publish.Pin(s.Root.Disk, checked)
		if err != nil {
			return nil, err
		}
	}
	return pinned, nil
}

// Scan catches up on a dataset, and then publishes, registers or adopts the files of a job from [Service.NewScan].
// Readers, unless it is empty, replaces the dataset's readers.
func (s *Service) Scan(ctx context.Context, job publish.Job, readers []string) (Result, error) {
	var err error
	if job.Mode == publish.Adopt {
		_, err = s.Lookup.Readable(ctx, job.Dataset)
	} else {
		err = s.Peers.Refresh(ctx, catalogdb.Topic(job.Dataset))
	}
	if err != nil {
		return Result{}, err
	}

	result, err := s.RunScan(ctx, job, readers)
	result.warnOfAttrs(job.Tagger)
	result.warnOfListing(job)
	if err != nil {
		return result, err
	}
	if result.Name == "" {
		return result, nothingToPublish(result.Problems)
	}

	// After the loss of the database, only the root's description says which datasets have files that lie in place.
	s.Describe(ctx, job.Dataset)
	return result, nil
}

func nothingToPublish(problems []Problem) error {
	if len(problems) == 0 {
		return errors.New("there are no files to publish")
	}
	return fmt.Errorf("there are no files that can be published: %s: %s", problems[0].Path, problems[0].Reason)
}

// warnOfListing warns of the files that a listing of checksums lacks, and of the lines that have no file.
func (r *Result) warnOfListing(job publish.Job) {
	if job.Check == nil {
		return
	}
	if unlisted := job.Tally.Unlisted.Load(); unlisted > 0 {
		r.Warnings = append(r.Warnings, "the listing says nothing of "+units.Count(unlisted, "file"))
	}
	if unmet := job.Check.Unmatched(); unmet > 0 {
		r.Warnings = append(r.Warnings, "no file was found for "+units.Count(unmet, "line")+" of the listing")
	}
}

// RunScan goes through a job's files once, without asking other sites for records first. The result has no name if the
// scan has found nothing with which to start a dataset or a register.
func (s *Service) RunScan(ctx context.Context, job publish.Job, readers []string) (result Result, _ error) {
	name := job.Dataset
	readError := s.DB.WatchReadErrors()
	unlock, err := s.LockAndResolve(ctx, name, AvailableList)
	if err != nil {
		return result, err
	}
	defer unlock()

	if job.Mode == publish.Publish {
		job.Intent.Access, err = s.readersForPublication(ctx, name, readers)
		if err != nil {
			return result, err
		}
		if len(readers) > 0 && job.Intent.Access != nil {
			result.Warnings = s.Access.WarnOfEmptyGroups(*job.Intent.Access)
		}
	}

	if job.Skip == nil {
		job.Skip = result.AddProblem
	}
	outcome, err := job.Run(ctx)
	if err == nil {
		err = checkListingWasUsed(job)
	}
	if err == nil {
		err = readError()
	}
	if err != nil && ctx.Err() != nil {
		return result, context.Cause(ctx)
	}
	if err != nil {
		return result, err
	}

	result.addTally(job.Tally)
	result.Dataset, err = s.finishScan(ctx, job, outcome, result.Failed)
	return result, err
}

// checkListingWasUsed fails if a listing of checksums matched none of the files, since its paths are then probably
// wrong, and nothing has been checked.
func checkListingWasUsed(job publish.Job) error {
	if job.Check != nil && job.Watch == nil && job.Tally.Listed.Load() == 0 && job.Tally.Unlisted.Load() > 0 {
		return errors.New("the listing names none of the files, so nothing was published; its paths must end in theirs")
	}
	return nil
}

func (r *Result) addTally(tally *publish.Tally) {
	r.Added = tally.Added.Load()
	r.Replaced = tally.Replaced.Load()
	r.Amended = tally.Amended.Load()
	r.Unchanged = tally.Unchanged.Load()
	r.HashedBytes = tally.Hashed.Load()
}

// finishScan signs or registers what a scan has found. Failed is the number of files that the scan had to leave out.
func (s *Service) finishScan(
	ctx context.Context, job publish.Job, outcome *publish.Outcome, failed int64,
) (catalog.Dataset, error) {
	name := job.Dataset
	foundFiles := job.Tally.Files() > 0
	if job.Mode == publish.Register {
		if !foundFiles {
			return catalog.Dataset{}, nil
		}
		register, err := s.Copies.AddRegistered(name, job.Intent.Attrs, nil)
		return catalog.Dataset{Name: name, Files: register.Files, Bytes: register.Bytes, Attrs: register.Attrs}, err
	}

	// A new dataset may be empty on purpose, but not because every file failed or a watched folder has none yet.
	emptyByAccident := !foundFiles && (failed > 0 || job.Watch != nil)
	if !s.Catalog.Has(name) && (outcome.Payload == nil || emptyByAccident) {
		return catalog.Dataset{}, nil
	}

	if job.Mode == publish.Adopt {
		s.Adopted(name)
	}
	dataset, err := s.sign(ctx, name, outcome.Payload)
	if err != nil {
		return dataset, err
	}
	return dataset, outcome.Remember()
}
