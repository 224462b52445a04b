package publish

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/wake"
)

// A file system's clock advances in ticks. These are the longest ticks that are expected of a file system that stores
// fractions of a second, and of a file system that does not.
const (
	fineTick   = 20 * time.Millisecond
	coarseTick = 2 * time.Second
)

// readFile hashes a file into f.entry, unless hashKnown is set, and compares the file with the user's listing of
// checksums. It skips the file if the file changes meanwhile.
func (p *publisher) readFile(ctx context.Context, dir disk.Dir, name string, hashKnown bool, f *finding) error {
	stamp := f.place.Stamp
	if stamp.Size > manifest.MaxFileSize {
		return skipError{errors.New("it is over the file size limit of 64 TiB")}
	}

	fullPath := filepath.Join(f.place.Folder, f.entry.Path)
	var seen sighting
	if p.Watch != nil {
		var due bool
		seen, due = p.Watch.observe(fullPath, f.traits.Stable(stamp))
		if !due {
			return errSilentSkip
		}
	}
	if !wake.Sleep(ctx, untilNextTick(stamp)) {
		return ctx.Err()
	}

	file, err := dir.Open(name, os.O_RDONLY, 0)
	if err != nil {
		return skipError{err}
	}
	defer file.Close()
	if p.Watch != nil && isBeingWritten(file) {
		p.Watch.postpone(fullPath, seen)
		return errSilentSkip
	}

	if err := p.readContents(ctx, file, hashKnown, f); err != nil {
		return err
	}
	if p.Watch != nil && !seen.writtenWhileWatched {
		return p.checkNotSuperseded(f)
	}
	return nil
}

// isBeingWritten reports whether some program has a file open for writing. It returns false if the disk cannot tell.
func isBeingWritten(file disk.File) bool {
	watchful, canTell := file.(disk.WriteDetector)
	return canTell && watchful.BeingWritten()
}

// readContents does the reading for readFile, and then checks that the file still has the stamp that it had before.
func (p *publisher) readContents(ctx context.Context, file disk.File, hashKnown bool, f *finding) error {
	var fileErr error
	if !hashKnown {
		var dbErr error
		fileErr, dbErr = p.hash(ctx, file, f)
		if dbErr != nil {
			return dbErr
		}
	}
	if fileErr == nil {
		fileErr = p.checkListing(ctx, file, &f.entry)
	}

	after, statErr := file.Stat()
	shrank := errors.Is(fileErr, io.ErrUnexpectedEOF)
	changed := shrank || statErr == nil && !f.traits.Unchanged(f.place.Stamp, after.Stamp)

	// A change comes before fileErr, because the change probably caused that error.
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case changed && p.Watch != nil:
		return errSilentSkip
	case changed:
		return skipError{errChanged}
	case fileErr != nil:
		return skipError{fileErr}
	case statErr != nil:
		return skipError{statErr}
	default:
		return nil
	}
}

// hash hashes a file into f.entry, and stores the hashes of its chunks in the catalog. A fileErr costs only this file,
// and a dbErr must end the job.
func (p *publisher) hash(ctx context.Context, file disk.File, f *finding) (fileErr, dbErr error) {
	digester := chunk.Digester{
		Adler32:  p.Mode != Adopt,
		Progress: func(bytes int64) { p.Tally.Hashed.Add(bytes) },
		Keep: func(id chunk.Hash, data []byte) error {
			dbErr = p.Catalog.StoreBlob(p.Dataset, id, data)
			return dbErr
		},
	}
	stamp := f.place.Stamp
	digest, fileErr := p.Content.Digest(ctx, digester, file, stamp.Size)

	f.entry.Size = stamp.Size
	f.entry.ModTime = stamp.ModTime
	f.entry.Hash = digest.Hash
	f.entry.Adler32 = digest.Adler32
	return fileErr, dbErr
}

// checkListing compares a file with the user's listing of checksums, if the job has a listing.
func (p *publisher) checkListing(ctx context.Context, file disk.File, entry *manifest.Entry) error {
	if p.Check == nil {
		return nil
	}

	stream := func(to io.Writer) error { return p.Content.Stream(ctx, to, file, entry.Size) }
	listed, err := p.Check.Check(entry, stream)
	if listed {
		p.Tally.Listed.Add(1)
	} else {
		p.Tally.Unlisted.Add(1)
	}
	return err
}

// checkNotSuperseded skips a file whose content was published once, and has since been replaced or withdrawn. Without
// this check, a watch would undo that change just because the old file is still in the watched folder.
func (p *publisher) checkNotSuperseded(f *finding) error {
	superseded, err := p.Catalog.Superseded(p.Dataset, f.entry.Path, f.entry.Hash)
	isCurrent := f.old != nil && f.old.Hash == f.entry.Hash
	if superseded && !isCurrent {
		return skipError{errSuperseded}
	}
	return err
}

// untilNextTick returns how long to wait before reading a file that has only just been written. A second write within
// the same tick of the file system's clock would not change the file's stamp, and so would go unnoticed.
func untilNextTick(s disk.Stamp) time.Duration {
	tick := fineTick
	if s.ChangeTime%int64(time.Second) == 0 {
		tick = coarseTick
	}

	age := time.Since(time.Unix(0, s.ChangeTime))
	if age.Abs() >= tick {
		return 0
	}
	return tick - max(age, 0)
}
