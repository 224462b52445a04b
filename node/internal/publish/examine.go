package publish

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/bell"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
)

var (
	// ErrSpecial is the reason for passing over what is neither a file nor a folder.
	ErrSpecial = errors.New("only regular files and folders are published")
	errMoving  = errors.New("it changed while it was being read; publish again when it is complete")
)

func checkRegular(mode fs.FileMode) error {
	kind := "device"
	switch {
	case mode.IsRegular():
		return nil
	case mode&fs.ModeSymlink != 0:
		kind = "symbolic link"
	case mode&fs.ModeNamedPipe != 0:
		kind = "FIFO"
	case mode&fs.ModeSocket != 0:
		kind = "socket"
	case mode.IsDir():
		return errMoving
	}
	return fmt.Errorf("it is a %s, and %w", kind, ErrSpecial)
}

// A finding is what examining one path showed.
type finding struct {
	entry manifest.Entry
	stamp disk.Stamp
	// old is what the dataset has at the path, if anything.
	old *manifest.Item
	// recorded is set if the holdings need no change.
	recorded bool
}

func (f finding) unchanged() bool {
	return f.old != nil && f.old.Hash == f.entry.Hash && f.old.Kind == f.entry.Kind
}

// A skipError costs one path its place in the publication, and stops nothing else.
type skipError struct{ error }

func (p *publisher) examineBatch(ctx context.Context, b *batch) ([]finding, error) {
	dir, err := b.source.dir.Sub(b.folder)
	if err != nil {
		p.skip(b.source, b.folder, err)
		return nil, nil
	}
	defer dir.Close()
	names := b.names
	if names == nil {
		names = []string{"."}
	}
	findings := make([]finding, 0, len(names))
	for _, name := range names {
		f, err := p.examine(ctx, b, dir, name)
		if skipped, ok := errors.AsType[skipError](err); ok {
			p.skip(b.source, f.entry.Path, skipped.error)
		} else if err != nil {
			return nil, err
		} else if f.entry.Path != "" {
			findings = append(findings, f)
		}
	}
	return findings, nil
}

// examine hashes one file, unless its stamp shows that it is as it was when last hashed.
func (p *publisher) examine(ctx context.Context, b *batch, dir disk.Dir, name string) (f finding, err error) {
	f.entry.Path = path.Join(b.folder, name)
	info, err := dir.Lstat(name)
	if err == nil && name != "." {
		err = checkRegular(info.Mode)
	}
	if err != nil {
		return f, skipError{err}
	}
	if i := slices.IndexFunc(b.earlier, func(s *source) bool { _, ok := s.has(f.entry.Path); return ok }); i >= 0 {
		if name == "." || b.earlier[i].folder == b.source.folder {
			return finding{}, nil
		}
		return f, skipError{fmt.Errorf("its path in the dataset is taken by one in %s", b.earlier[i].folder)}
	}
	f.stamp = info.Stamp
	switch {
	case name == ".":
		f.entry.Kind, f.entry.Hash, f.stamp = manifest.Folder, manifest.Empty, disk.Stamp{}
	case info.Mode&0o100 != 0:
		f.entry.Kind = manifest.Executable
	}
	held, err := p.recall(&f)
	if err != nil {
		return f, err
	}
	here := held.Folder == b.source.folder || held.Folder == "" && b.source.folder == p.Replica
	if f.old != nil && here && held.Entry != nil && held.Stamp == f.stamp && f.old.Kind == f.entry.Kind {
		f.entry, f.recorded = *f.old.Entry, true
		return f, nil
	}
	if name != "." {
		err = p.hash(ctx, dir, name, &f)
	}
	// A replica that ferry looks after is a better copy to count than the user's own.
	f.recorded = held.Entry != nil && held.Folder == "" && !here
	return f, err
}

// recall fills in what the dataset has at the finding's path, and returns this site's copy of it.
func (p *publisher) recall(f *finding) (catalog.Copy, error) {
	if p.first {
		return catalog.Copy{}, nil
	}
	name := f.entry.Path
	old, found, err := p.Catalog.Lookup(p.Dataset, name)
	if err != nil {
		return catalog.Copy{}, err
	}
	if f.entry.Kind != manifest.Folder {
		isFolder := found && old.Kind == manifest.Folder
		if !found {
			for _, err = range p.Catalog.Entries(p.Dataset, name) {
				isFolder = true
				break
			}
		}
		if err == nil && isFolder {
			err = skipError{errors.New("the dataset has a folder of this name")}
		}
	}
	if err != nil || !found {
		return catalog.Copy{}, err
	}
	f.old = &old
	held, found, err := p.Catalog.Copy(p.Dataset, name)
	if !found || held.Page != old.Page || held.Chunks != old.Chunks {
		held = catalog.Copy{}
	}
	return held, err
}

// hash reads a file once, and makes sure that it did not change meanwhile.
func (p *publisher) hash(ctx context.Context, dir disk.Dir, name string, f *finding) error {
	if f.stamp.Size > manifest.MaxFileSize {
		return skipError{errors.New("it is over the file size limit of 64 TiB")}
	}
	if !bell.Sleep(ctx, settleTime(f.stamp)) {
		return ctx.Err()
	}
	file, err := dir.Open(name, os.O_RDONLY, 0)
	if err != nil {
		return skipError{err}
	}
	defer file.Close()
	var keepErr error
	digest, err := p.Cargo.Digest(ctx, chunk.Digester{
		Adler32:  true,
		Progress: func(bytes int64) { p.Tally.Hashed.Add(bytes) },
		Keep: func(id chunk.Hash, data []byte) error {
			keepErr = p.Catalog.Keep(p.Dataset, id, data)
			return keepErr
		},
	}, file, f.stamp.Size)
	if fatal := errors.Join(keepErr, ctx.Err()); fatal != nil {
		return fatal
	}
	after, statErr := file.Stat()
	if errors.Is(err, io.ErrUnexpectedEOF) || statErr == nil && after.Stamp != f.stamp {
		return skipError{errMoving}
	}
	if err = errors.Join(disk.Cause(err), statErr); err != nil {
		return skipError{err}
	}
	f.entry.Size, f.entry.ModTime, f.entry.Hash, f.entry.Adler32 = f.stamp.Size, f.stamp.ModTime, digest.Hash, digest.Adler32
	return nil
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
