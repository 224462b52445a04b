package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
)

// A finding is the result of examining one file or empty folder.
type finding struct {
	// entry is the entry to publish.
	entry manifest.Entry
	// place says where the file is, and has the file's stamp.
	place replica.Place
	// traits describe the file's file system, such as which parts of a stamp can be trusted there.
	traits disk.Traits
	// old is the dataset's present entry at this path, or nil.
	old *manifest.Item
	// inConflict is set if the path has a conflict. Publishing the file again resolves the conflict.
	inConflict bool
	// registeredAttrs are the attributes from an earlier registration of the file.
	registeredAttrs manifest.Attrs
	// alreadyHeld is set if the site's holdings already record a good copy, and need no change.
	alreadyHeld bool
	// needsImport is set if the file has yet to be copied into the replica.
	needsImport bool
}

// sameContent reports whether the dataset already has this file, apart from its attributes.
func (f finding) sameContent() bool { return f.old != nil && f.old.SameContent(&f.entry) }

// unchanged reports whether the publication can leave the file out.
func (f finding) unchanged() bool {
	return f.sameContent() && f.old.Attrs == f.entry.Attrs && !f.inConflict
}

// isAt reports whether the file is the file that was recorded at a place, and has not changed since.
func (f finding) isAt(place replica.Place) bool {
	return place.Folder == f.place.Folder && f.traits.Unchanged(place.Stamp, f.place.Stamp)
}

// isExecutable reports whether the file is published as a program. On a file system that stores no modes, the file
// keeps the kind that it has in the dataset.
func (f finding) isExecutable(mode fs.FileMode) bool {
	if f.traits.IsRealMode(mode) {
		return mode&0o100 != 0
	}
	return f.old != nil && f.old.Kind == manifest.Executable
}

// examineBatch fills in a batch's findings, and reports the files that it skips.
func (p *publisher) examineBatch(ctx context.Context, b *batch) error {
	dir, err := b.source.dir.Sub(b.folder)
	if err != nil {
		p.skip(b.source, b.folder, err)
		return nil
	}
	defer dir.Close()

	infos, statErrs := statAll(dir, b.names)
	traits := disk.TraitsOf(dir)

	if p.cache.enabled() && len(b.earlier) == 0 && b.names[0] != selfName {
		b.fingerprint = new(p.fingerprintOf(b, infos, traits))
		if p.cache.previous[*b.fingerprint] {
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
		if statErrs[i] != nil {
			err = skipError{statErrs[i]}
		} else {
			err = p.examine(ctx, b, dir, name, infos[i].Mode, &f)
		}
		if err == nil {
			b.findings = append(b.findings, f)
			continue
		}

		if skipped, isSkip := errors.AsType[skipError](err); isSkip {
			p.skipVersion(b.source, f.entry.Path, traits.Stable(infos[i].Stamp), skipped.error)
		} else if !errors.Is(err, errSilentSkip) {
			return err
		}
		b.fingerprint = nil // The next job must look at this batch again.
	}
	return nil
}

// statAll returns the metadata of each name in a folder, or the reason why the name cannot be published.
func statAll(dir disk.Dir, names []string) ([]disk.Info, []error) {
	infos := make([]disk.Info, len(names))
	errs := make([]error, len(names))
	for i, name := range names {
		infos[i], errs[i] = dir.Lstat(name)
		if errs[i] == nil && name != selfName {
			errs[i] = checkRegular(infos[i].Mode)
		}
	}
	return infos, errs
}

// examine completes the finding for one name in dir. It hashes the file, unless the file's stamp shows that the file
// has not changed since it was last hashed.
func (p *publisher) examine(
	ctx context.Context, b *batch, dir disk.Dir, name string, mode fs.FileMode, f *finding,
) error {
	isFolder := name == selfName
	if err := b.checkNotTaken(f.entry.Path, isFolder); err != nil {
		return err
	}
	if isFolder {
		f.entry.Kind = manifest.Folder
		f.entry.Hash = manifest.Empty
		f.place.Stamp = disk.Stamp{}
	}

	held, err := p.lookUp(f)
	if err != nil {
		return err
	}
	if p.Mode == Adopt {
		return p.adopt(ctx, dir, name, held, f)
	}
	if p.Copy && !isFolder && p.isLostFromReplica(ctx, held) {
		held = replica.Copy{}
	}
	if !isFolder && f.isExecutable(mode) {
		f.entry.Kind = manifest.Executable
	}

	hashKnown, err := p.reuseHash(held, f)
	if err != nil {
		return err
	}
	if !isFolder && (!hashKnown || p.Check != nil) {
		if err := p.readFile(ctx, dir, name, hashKnown, f); err != nil {
			return err
		}
	}

	p.chooseCopy(held, hashKnown, f)
	return p.setAttrs(f)
}

// checkNotTaken returns an error if an earlier source has the same path in the dataset.
func (b *batch) checkNotTaken(path string, isFolder bool) error {
	for _, earlier := range b.earlier {
		if _, found := earlier.stat(path); !found {
			continue
		}
		// Nothing is lost if two sources share a folder, or if the user has named the same file twice.
		if isFolder || earlier.folder == b.source.folder {
			return errSilentSkip
		}
		return skipError{fmt.Errorf("its path in the dataset is taken by a file or folder in %s", earlier.folder)}
	}
	return nil
}

// lookUp sets f.old and f.inConflict from the catalog. It returns this site's copy of that entry, or the zero Copy if
// the site has no copy of the entry's present version.
func (p *publisher) lookUp(f *finding) (replica.Copy, error) {
	if p.isNewDataset {
		return replica.Copy{}, nil
	}
	path := f.entry.Path
	old, found, err := p.Catalog.Lookup(p.Dataset, path)
	if err != nil {
		return replica.Copy{}, err
	}

	if f.entry.Kind != manifest.Folder {
		// Only an empty folder has an entry of its own. Any other folder shows by the entries beneath it.
		isFolder := found && old.Kind == manifest.Folder
		if !found {
			isFolder, err = kv.Any(p.Catalog.Entries(p.Dataset, path))
			if err != nil {
				return replica.Copy{}, err
			}
		}
		if isFolder {
			return replica.Copy{}, skipError{errors.New("the dataset has a folder of this name")}
		}
	}
	if !found {
		return replica.Copy{}, nil
	}

	f.old = &old
	if p.hasConflicts {
		contenders, _ := p.Catalog.Contenders(p.Dataset, path) // Lookup has just read the same row without an error.
		f.inConflict = len(contenders) > 0
	}

	held, found, err := p.Copies.Copy(p.Dataset, path)
	if !found || held.Page != old.Page || held.Chunks != old.Chunks {
		return replica.Copy{}, err
	}
	return held, err
}

// isLostFromReplica reports whether a copy that the database has in the replica is missing, changed or out of reach.
// The user may delete the originals after a job that copies, so such a job must not trust the database alone.
func (p *publisher) isLostFromReplica(ctx context.Context, held replica.Copy) bool {
	if held.Entry == nil || !held.Managed() {
		return false
	}
	if _, looksRight := p.Copies.Location(p.Dataset, held.Item); looksRight {
		return false
	}
	return p.Copies.CheckFile(ctx, p.Dataset, held.Item) != nil // A file that was only touched passes this.
}

// reuseHash takes f.entry from the dataset or the register, if the file has not changed since it was hashed for them.
// It reports whether it did.
func (p *publisher) reuseHash(held replica.Copy, f *finding) (bool, error) {
	var hashed *manifest.Entry
	if p.matchesHeld(held, f) {
		hashed = f.old.Entry
	}

	if p.Mode == Register {
		registered, found, err := p.Copies.RegisteredFile(p.Dataset, f.entry.Path)
		if err != nil {
			return false, err
		}
		f.registeredAttrs = registered.Entry.Attrs
		if found && f.isAt(registered.Place) {
			hashed = &registered.Entry
		}
	}

	if hashed == nil || hashed.Kind != f.entry.Kind {
		return false, nil
	}
	f.entry = *hashed
	return true, nil
}

// matchesHeld reports whether a file's stamp shows that the file has the same bytes as the site's recorded copy.
func (p *publisher) matchesHeld(held replica.Copy, f *finding) bool {
	if held.Entry == nil {
		return false
	}
	if f.isAt(held.Place) {
		return true
	}
	if !held.Managed() {
		return false
	}

	// The user may be publishing the replica's own folder.
	stamp := f.place.Stamp
	if f.place.Folder == p.Replica && f.traits.Unchanged(held.Stamp, stamp) {
		return true
	}

	// The file may be an original that has not been touched since an earlier job copied it into the replica.
	sameSizeAndTime := stamp.Size == f.old.Size && stamp.ModTime == f.old.ModTime
	return p.Copy && sameSizeAndTime && stamp.ChangeTime <= held.Stamp.ChangeTime
}

// chooseCopy decides which file will count as the site's copy, and sets f.alreadyHeld and f.needsImport. A file in the
// replica is preferred to the user's own file, because only ferry changes the replica.
func (p *publisher) chooseCopy(held replica.Copy, hashKnown bool, f *finding) {
	heldInReplica := held.Entry != nil && held.Managed()
	fromReplica := f.place.Folder == p.Replica

	if held.Entry != nil && f.sameContent() {
		// If the replica's own file had to be hashed, its stamp has changed and must be recorded again.
		replicaIsCurrent := heldInReplica && (!fromReplica || hashKnown)
		heldInPlace := !p.Copy && f.isAt(held.Place)
		f.alreadyHeld = replicaIsCurrent || heldInPlace
	}
	f.needsImport = p.Mode == Publish && !f.alreadyHeld && !fromReplica && (p.Copy || heldInReplica)
}

// setAttrs gives an entry its attributes: the tagger's changes, applied to the attributes that the path had before.
func (p *publisher) setAttrs(f *finding) error {
	f.entry.Attrs = ""
	if f.old != nil {
		f.entry.Attrs = f.old.Attrs
	}
	if f.entry.Kind == manifest.Folder {
		return nil
	}

	attrs, err := p.Tagger.Apply(f.entry.Path, cmp.Or(f.registeredAttrs, f.entry.Attrs))
	if err != nil {
		return skipError{err}
	}
	f.entry.Attrs = attrs
	return nil
}

// adopt completes a finding in the mode Adopt. It skips the file unless the dataset has the same content at that path.
func (p *publisher) adopt(ctx context.Context, dir disk.Dir, name string, held replica.Copy, f *finding) error {
	isFolder := name == selfName
	if f.old == nil || isFolder != (f.old.Kind == manifest.Folder) {
		return skipError{ErrForeign}
	}

	// A file in the replica's folder becomes part of the replica, which an empty Folder stands for. The exception is
	// a file that was published in place from that folder: it remains the user's, and ferry never deletes it.
	if f.place.Folder == p.Replica && held.Folder != p.Replica {
		f.place.Folder = ""
	}
	if held.Entry != nil {
		replicaHasAnother := held.Managed() && !f.place.Managed()
		f.alreadyHeld = f.isAt(held.Place) || replicaHasAnother
	}

	if !f.alreadyHeld && !isFolder {
		if size := f.place.Stamp.Size; size != f.old.Size {
			return skipError{fmt.Errorf("it has %d bytes, and the dataset's file has %d", size, f.old.Size)}
		}
		if err := p.readFile(ctx, dir, name, false, f); err != nil {
			return err
		}
		if f.entry.Hash != f.old.Hash {
			return skipError{errors.New("its content is not the dataset's")}
		}
	}

	f.entry = *f.old.Entry
	f.inConflict = false // Adopting publishes nothing, so it cannot resolve a conflict.
	return nil
}
