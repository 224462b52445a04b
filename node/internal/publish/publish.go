// Package publish turns files on a site's disks into a publication.
//
// A [Job] describes one pass over some paths. [Job.Run] works as a pipeline of three stages:
//
//  1. One goroutine walks the paths, and cuts each folder into batches of files (walk.go).
//  2. Several workers examine the batches (examine.go). A file is hashed (read.go) only if it has changed since it
//     was last hashed. The file's stamp, which is its size, times and inode, shows whether it has.
//  3. One goroutine collects the results in the order of the walk. It syncs the files to disk, copies them into the
//     replica if need be, and adds them to the draft of the publication (flush.go).
//
// The result is the payload of a publication record, which the caller signs. A path that cannot be published is
// reported to [Job.Skip], and does not stop the job.
//
// The same pipeline registers files for a later release, and adopts existing copies; see [Mode]. A [Watch] carries
// state from one job to the next while a folder is being watched, and a [Tagger] gives files their attributes.
package publish

import (
	"context"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/listing"
	"github.com/ferrymesh/ferry/internal/replica"
)

// A Mode says what a job does with the files that it finds.
type Mode int

const (
	// Publish lists the new and changed files in a publication.
	Publish Mode = iota
	// Register hashes the files and records them at this site only. [Job.Release] publishes them later.
	Register
	// Adopt publishes nothing. It records the files that match the dataset's files as this site's copies.
	Adopt
)

// A Job is one pass over some paths.
type Job struct {
	Disk    disk.Disk
	Content content.Handler
	Catalog *catalogdb.Catalog
	Copies  *replica.Store
	Dataset catalog.Name
	Mode    Mode
	// Paths are files or folders. The contents of a folder go to the top of the dataset. If several paths have a file
	// of the same name, the first path wins.
	Paths []PinnedPath
	// Filter chooses files by their paths in the dataset.
	Filter glob.Filter
	// Intent has the parts of the publication other than its files, such as its message.
	Intent catalogdb.Intent
	Tagger *Tagger
	// Check, if not nil, compares each file with a listing of checksums that the user has supplied.
	Check *listing.Checker
	// Watch, if not nil, holds back the files that may still be being written.
	Watch *Watch
	// Copy has every file copied into the replica. Without Copy, a file stays in place, unless the replica has an
	// earlier version of the file.
	Copy bool
	// Home is the node's home folder, and Root its storage root. Neither is ever published.
	Home, Root string
	// Replica is the folder that has, or would have, the site's replica of the dataset.
	Replica string
	// Skip is called for each path that cannot be published. The calls do not overlap.
	Skip  func(path string, reason error)
	Tally *Tally
}

// restrictsReaders reports whether the publication limits who may read the dataset.
func (j Job) restrictsReaders() bool { return j.Intent.Access != nil && !j.Intent.Access.Open }

// A Tally counts a job's work. Other goroutines may read it while the job runs.
type Tally struct {
	// These count files by how they compare with the dataset. An amended file has the same content as before, and
	// needs a new entry all the same, usually for new attributes.
	Added, Replaced, Amended, Unchanged atomic.Int64
	// Listed and Unlisted count the files that the listing in [Job.Check] does and does not name.
	Listed, Unlisted atomic.Int64
	// Hashed counts bytes.
	Hashed atomic.Int64
}

// Files returns the number of files that have been handled, leaving out the skipped files.
func (t *Tally) Files() int64 {
	return t.Added.Load() + t.Replaced.Load() + t.Amended.Load() + t.Unchanged.Load()
}

// An Outcome is the result of a job.
type Outcome struct {
	// Payload is the payload of the publication record to sign, or nil if there is nothing to publish. Every file that
	// it lists has been synced to disk and recorded as held.
	Payload []byte

	publisher *publisher
}

// A publisher is the state of a running job.
type publisher struct {
	Job
	// isNewDataset is set if the dataset does not exist yet, so that there is nothing to compare files with.
	isNewDataset bool
	// hasConflicts is set if some path of the dataset has a conflict.
	hasConflicts bool
	// draft is nil in the mode Adopt.
	draft *replica.Draft
	cache batchCache
	// skipLock keeps the calls of Skip from overlapping.
	skipLock sync.Mutex

	// unflushed has the findings since the last flush, all of which are from unflushedSource's folder. Only the
	// collecting goroutine uses these two fields.
	unflushed       []finding
	unflushedSource *source
}

// Run carries the job out.
func (j Job) Run(ctx context.Context) (*Outcome, error) {
	p, err := newPublisher(j)
	if err != nil {
		return nil, err
	}

	sources := make([]*source, len(j.Paths))
	for i, path := range j.Paths {
		sources[i], err = openSource(j.Disk, path)
		if err != nil {
			return nil, err
		}
		defer sources[i].dir.Close()
	}
	p.loadCache(sources)
	if j.Watch != nil {
		j.Watch.beginPass()
	}

	outcome := &Outcome{publisher: p}
	if err := p.runPipeline(ctx, sources); err != nil {
		return outcome, err
	}
	if j.Mode == Publish {
		outcome.Payload, err = p.draft.Finish()
	}
	return outcome, err
}

func newPublisher(j Job) (*publisher, error) {
	p := &publisher{Job: j, isNewDataset: !j.Catalog.Has(j.Dataset)}
	if !p.isNewDataset {
		dataset, _ := j.Catalog.Dataset(j.Dataset) // If this fails, so does the draft.
		p.hasConflicts = dataset.Conflicts > 0
	}

	if j.Mode != Adopt {
		var err error
		p.draft, err = j.Copies.Draft(j.Dataset, j.Intent)
		if err != nil {
			return nil, err
		}
	}

	// These folders are compared with the sources, whose links have been resolved.
	p.Home = resolveIfPossible(j.Disk, j.Home)
	p.Root = resolveIfPossible(j.Disk, j.Root)
	p.Replica = resolveIfPossible(j.Disk, j.Replica)
	return p, nil
}

// resolveIfPossible resolves the links in a path. It returns the path as it is if, say, the path does not exist yet.
func resolveIfPossible(d disk.Disk, path string) string {
	resolved, err := d.Resolve(path)
	if err != nil {
		return path
	}
	return resolved
}

// skip reports a path that cannot be published for a reason that does not depend on the file's contents.
func (p *publisher) skip(s *source, name string, reason error) {
	p.skipVersion(s, name, disk.Stamp{}, reason)
}

// skipVersion reports a file that cannot be published as long as it has the given stamp. During a watch, the report is
// not repeated until the file changes.
func (p *publisher) skipVersion(s *source, name string, stamp disk.Stamp, reason error) {
	path := filepath.Join(s.folder, name)
	if p.Watch != nil && !p.Watch.markSkipped(path, stamp) {
		return
	}

	p.skipLock.Lock()
	defer p.skipLock.Unlock()
	p.Skip(path, disk.Cause(reason))
}
