package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
)

var (
	// ErrSpecial is the reason for passing over what is neither a file nor a folder.
	ErrSpecial = errors.New("only regular files and folders are published")
	// ErrForeign is the reason for not adopting a file.
	ErrForeign = errors.New("the dataset has no such file")
	errChanged = errors.New("it changed while it was being read; publish again when it is complete")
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
		return errChanged
	}
	return fmt.Errorf("it is a %s, and %w", kind, ErrSpecial)
}

// A finding is what examining one path showed.
type finding struct {
	entry manifest.Entry
	place replica.Place
	// traits are those of the file system that the file is on.
	traits disk.Traits
	// old is what the dataset has at the path, if anything, and contested is set if that has a conflict.
	old       *manifest.Item
	contested bool
	// registered is the attributes that it has been registered with.
	registered manifest.Attrs
	// recorded is set if the holdings need no change, and imports if the file is to go into the replica.
	recorded, imports bool
}

func (f finding) unchanged() bool {
	return f.old != nil && f.old.Resembles(&f.entry) && f.old.Attrs == f.entry.Attrs && !f.contested
}

// isAt reports whether the file is the one that was seen at a place, and has not changed since.
func (f finding) isAt(place replica.Place) bool {
	return place.Folder == f.place.Folder && f.traits.Unchanged(place.Stamp, f.place.Stamp)
}

// isExecutable reports whether the file is published as a program. A disk that has no modes changes none.
func (f finding) isExecutable(mode fs.FileMode) bool {
	if f.traits.IsRealMode(mode) {
		return mode&0o100 != 0
	}
	return f.old != nil && f.old.Kind == manifest.Executable
}

// A skipError costs one path its place in the publication, and stops nothing else.
type skipError struct{ error }

func (p *publisher) examineBatch(ctx context.Context, b *batch) error {
	dir, err := b.source.dir.Sub(b.folder)
	if err != nil {
		p.skip(b.source, b.folder, err)
		return nil
	}
	defer dir.Close()
	if b.names == nil {
		b.names = []string{"."}
	}
	infos, failures := make([]disk.Info, len(b.names)), make([]error, len(b.names))
	for i, name := range b.names {
		infos[i], failures[i] = dir.Lstat(name)
		if failures[i] == nil && name != "." {
			failures[i] = checkRegular(infos[i].Mode)
		}
	}
	traits := disk.TraitsOf(dir)
	if p.memo.before != nil && len(b.earlier) == 0 && b.names[0] != "." {
		b.settled = new(p.fingerprint(b, infos, traits))
		if p.memo.before[*b.settled] {
			p.Tally.Unchanged.Add(int64(len(b.names)))
			return nil
		}
	}
	for i, name := range b.names {
		f := finding{
			entry:  manifest.Entry{Path: join(b.folder, name)},
			place:  replica.Place{Folder: b.source.folder, Stamp: infos[i].Stamp},
			traits: traits,
		}
		err = (skipError{failures[i]})
		if failures[i] == nil {
			err = p.examine(ctx, b, dir, name, infos[i].Mode, &f)
		}
		switch skipped, isSkip := errors.AsType[skipError](err); {
		case err == nil:
			b.findings = append(b.findings, f)
			continue
		case isSkip:
			p.refuse(b.source, f.entry.Path, traits.Stable(infos[i].Stamp), skipped.error)
		case !errors.Is(err, errSilentSkip):
			return err
		}
		b.settled = nil
	}
	return nil
}

// examine hashes one file, unless its stamp shows that it is as it was when last hashed.
func (p *publisher) examine(ctx context.Context, b *batch, dir disk.Dir, name string, mode fs.FileMode, f *finding) error {
	if i := slices.IndexFunc(b.earlier, func(s *source) bool { _, ok := s.has(f.entry.Path); return ok }); i >= 0 {
		if name == "." || b.earlier[i].folder == b.source.folder {
			return errSilentSkip
		}
		return skipError{fmt.Errorf("its path in the dataset is taken by one in %s", b.earlier[i].folder)}
	}
	if name == "." {
		f.entry.Kind, f.entry.Hash, f.place.Stamp = manifest.Folder, manifest.Empty, disk.Stamp{}
	}
	held, err := p.recall(f)
	if err != nil {
		return err
	} else if p.Mode == Adopt {
		return p.adopt(ctx, dir, name, held, f)
	}
	if name != "." && f.isExecutable(mode) {
		f.entry.Kind = manifest.Executable
	}
	// A replica that ferry looks after is a better copy to count than the user's own.
	inReplica, fromReplica := held.Entry != nil && held.Managed(), b.source.folder == p.Replica
	known, err := p.known(held, fromReplica, f)
	if err == nil && name != "." && (!known || p.Check != nil) {
		err = p.read(ctx, dir, name, known, f)
	}
	if err != nil {
		return err
	}
	same := f.old != nil && f.old.Resembles(&f.entry)
	f.recorded = same && held.Entry != nil && (inReplica && (!fromReplica || known) || !p.Copy && f.isAt(held.Place))
	f.imports = p.Mode == Publish && !f.recorded && !fromReplica && (p.Copy || inReplica)
	f.entry.Attrs = ""
	if f.old != nil {
		f.entry.Attrs = f.old.Attrs
	}
	if name != "." {
		if f.entry.Attrs, err = p.Tagger.Apply(f.entry.Path, cmp.Or(f.registered, f.entry.Attrs)); err != nil {
			return skipError{err}
		}
	}
	return nil
}

// known fills in a file's hashes, if it has been hashed as it now is.
func (p *publisher) known(held replica.Copy, fromReplica bool, f *finding) (bool, error) {
	var hashed *manifest.Entry
	switch stamp := f.place.Stamp; {
	case held.Entry == nil:
	case f.isAt(held.Place), held.Managed() && fromReplica && f.traits.Unchanged(held.Stamp, stamp):
		hashed = f.old.Entry
	case held.Managed() && p.Copy && stamp.Size == f.old.Size && stamp.ModTime == f.old.ModTime && stamp.ChangeTime <= held.Stamp.ChangeTime:
		hashed = f.old.Entry // it has not changed since it was copied
	}
	if p.Mode == Register {
		earlier, found, err := p.Copies.RegisteredFile(p.Dataset, f.entry.Path)
		f.registered = earlier.Entry.Attrs
		if err != nil {
			return false, err
		} else if found && f.isAt(earlier.Place) {
			hashed = &earlier.Entry
		}
	}
	if hashed == nil || hashed.Kind != f.entry.Kind {
		return false, nil
	}
	f.entry = *hashed
	return true, nil
}

// adopt counts a file as this site's copy, if it is the one that the dataset has.
func (p *publisher) adopt(ctx context.Context, dir disk.Dir, name string, held replica.Copy, f *finding) error {
	if f.old == nil || (name == ".") != (f.old.Kind == manifest.Folder) {
		return skipError{ErrForeign}
	}
	if f.place.Folder == p.Replica && held.Folder != p.Replica { // an original stays one
		f.place.Folder = ""
	}
	f.recorded = held.Entry != nil && (f.isAt(held.Place) || held.Managed() && f.place.Folder != "")
	if !f.recorded && name != "." {
		if f.place.Stamp.Size != f.old.Size {
			return skipError{fmt.Errorf("it has %d bytes, and the dataset's has %d", f.place.Stamp.Size, f.old.Size)}
		}
		if err := p.read(ctx, dir, name, false, f); err != nil {
			return err
		} else if f.entry.Hash != f.old.Hash {
			return skipError{errors.New("its content is not the dataset's")}
		}
	}
	f.entry, f.contested = *f.old.Entry, false
	return nil
}

// recall fills in what the dataset has at the finding's path, and returns this site's copy of it.
func (p *publisher) recall(f *finding) (replica.Copy, error) {
	if p.first {
		return replica.Copy{}, nil
	}
	name := f.entry.Path
	old, found, err := p.Catalog.Lookup(p.Dataset, name)
	if err != nil {
		return replica.Copy{}, err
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
		return replica.Copy{}, err
	}
	f.old = &old
	if p.conflicts {
		contenders, _ := p.Catalog.Contenders(p.Dataset, name) // its row has just been read
		f.contested = len(contenders) > 0
	}
	held, found, err := p.Copies.Copy(p.Dataset, name)
	if !found || held.Page != old.Page || held.Chunks != old.Chunks {
		held = replica.Copy{}
	}
	return held, err
}
