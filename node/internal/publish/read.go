package publish

import (
	"cmp"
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

// read hashes a file unless that is known, holds it to the listing, and makes sure that it did not change
// meanwhile.
func (p *publisher) read(ctx context.Context, dir disk.Dir, name string, known bool, f *finding) error {
	stamp, where := f.place.Stamp, filepath.Join(f.place.Folder, f.entry.Path)
	if stamp.Size > manifest.MaxFileSize {
		return skipError{errors.New("it is over the file size limit of 64 TiB")}
	}
	var seen sighting
	if p.Watch != nil {
		var due bool
		seen, due = p.Watch.sight(where, f.traits.Stable(stamp))
		if !due {
			return errSilentSkip
		}
	}
	if !wake.Sleep(ctx, settleTime(stamp)) {
		return ctx.Err()
	}
	file, err := dir.Open(name, os.O_RDONLY, 0)
	if err != nil {
		return skipError{err}
	}
	defer file.Close()
	if watchful, can := file.(disk.Watchful); p.Watch != nil && can && watchful.BeingWritten() {
		p.Watch.wait(where, seen)
		return errSilentSkip
	}
	var fatal error
	if !known {
		fatal, err = p.hash(ctx, file, f)
	}
	if err == nil {
		err = p.check(ctx, file, &f.entry)
	}
	after, statErr := file.Stat()
	changed := errors.Is(err, io.ErrUnexpectedEOF) || statErr == nil && !f.traits.Unchanged(stamp, after.Stamp)
	switch {
	case fatal != nil || ctx.Err() != nil:
		return cmp.Or(fatal, ctx.Err())
	case changed && p.Watch != nil:
		return errSilentSkip
	case changed:
		return skipError{errChanged}
	case err != nil || statErr != nil:
		return skipError{cmp.Or(err, statErr)}
	case p.Watch != nil && !seen.recent:
		return p.checkNotOutdone(f)
	default:
		return nil
	}
}

// hash tells a failure of the database from one of the file.
func (p *publisher) hash(ctx context.Context, file disk.File, f *finding) (fatal, err error) {
	stamp := f.place.Stamp
	digest, err := p.Content.Digest(ctx, chunk.Digester{
		Adler32:  p.Mode != Adopt,
		Progress: func(bytes int64) { p.Tally.Hashed.Add(bytes) },
		Keep: func(id chunk.Hash, data []byte) error {
			fatal = p.Catalog.StoreBlob(p.Dataset, id, data)
			return fatal
		},
	}, file, stamp.Size)
	f.entry.Size, f.entry.ModTime, f.entry.Hash, f.entry.Adler32 = stamp.Size, stamp.ModTime, digest.Hash, digest.Adler32
	return fatal, err
}

func (p *publisher) check(ctx context.Context, file disk.File, entry *manifest.Entry) error {
	if p.Check == nil {
		return nil
	}
	listed, err := p.Check.Check(entry, func(to io.Writer) error { return p.Content.Stream(ctx, to, file, entry.Size) })
	if listed {
		p.Tally.Listed.Add(1)
	} else {
		p.Tally.Unlisted.Add(1)
	}
	return err
}

// checkNotOutdone keeps a watch from undoing what has been published since it saw a file.
func (p *publisher) checkNotOutdone(f *finding) error {
	outdone, err := p.Catalog.Superseded(p.Dataset, f.entry.Path, f.entry.Hash)
	if outdone && (f.old == nil || f.old.Hash != f.entry.Hash) {
		return skipError{errSuperseded}
	}
	return err
}

// settleTime returns how long to wait before reading a file that has only just been written. File
// times advance in ticks, and a second write within the same tick would leave no trace.
func settleTime(s disk.Stamp) time.Duration {
	tick := 20 * time.Millisecond
	if s.ChangeTime%int64(time.Second) == 0 {
		tick = 2 * time.Second
	}
	if age := time.Since(time.Unix(0, s.ChangeTime)); age.Abs() < tick {
		return tick - max(age, 0)
	}
	return 0
}
