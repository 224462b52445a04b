package replica

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// A copy is deleted in two steps. Hiding moves the file into a new folder beside it, so that nobody who shares the
// storage can find it by its name. Erasing then removes the file. A hidden file that is not erased is put back, even
// after a crash.
//
// A full disk has no room for the new folder. The copy is then hidden "flat": it gets another name in its own folder.
// An empty placeholder file, which takes no room, is created under the hidden folder's name. Like the hidden folder,
// the placeholder shows after a crash that the right disk is mounted.

const hiddenPrefix = manifest.Reserved + "-hidden-"

// hiddenFolder returns the folder in which a file is hidden. The name is reserved, so publishing skips the folder.
func hiddenFolder(filePath string, token Token) string {
	return path.Join(path.Dir(filePath), hiddenPrefix+token.String())
}

// hiddenPath returns where a file lies while it is hidden.
func (i *hideIntent) hiddenPath(filePath string) string {
	if i.Flat {
		// The name is kept short, because a folder on a full disk may be unable to grow.
		return path.Join(path.Dir(filePath), hiddenPrefix+i.Token.String()[:8]+"-"+shortName(filePath))
	}
	folder, name := path.Split(filePath)
	return folder + hiddenPrefix + i.Token.String() + "/" + name
}

// Hidden is a batch of copies that have been moved away from their names. They still count, and are still served. A
// Hidden is for one goroutine, and must be closed.
type Hidden struct {
	// Changed has the copies that were not hidden because they are gone or are no longer as they were published.
	Changed []Copy
	// Stuck has the reason, by path, for each other copy that could not be hidden.
	Stuck map[string]error

	store  *Store
	intent *hideIntent
	// files has the copies that are hidden and not yet erased, by path.
	files map[string]hiddenCopy
	// inPlace has the hidden files that lie in place, by their original location on the disk.
	inPlace map[string]*fileInPlace
}

// A fileInPlace is one physical file of the user's that is hidden. A dataset lists the file under several paths if both
// a folder and one of its subfolders were published.
type fileInPlace struct {
	paths  []string
	erased bool
}

// A hiddenCopy is a copy that is being hidden, or has been hidden.
type hiddenCopy struct {
	Copy
	// checkedStamp is the stamp at the latest check that the file is unchanged: first before the move, then after it.
	checkedStamp disk.Stamp
}

// Hide durably hides some copies of a dataset. If the disk is full, it starts again and hides them flat. The result
// lists the copies that could not be hidden.
func (s *Store) Hide(ctx context.Context, name catalog.Name, going []Copy) (*Hidden, error) {
	h, err := s.hide(ctx, &hideIntent{Dataset: name, Token: newToken()}, going)
	if err != nil || !slices.ContainsFunc(slices.Collect(maps.Values(h.Stuck)), disk.IsFull) {
		return h, err
	}

	if err := h.Close(); err != nil {
		return nil, err
	}
	return s.hide(ctx, &hideIntent{Dataset: name, Token: newToken(), Flat: true}, going)
}

// hide checks the copies, saves the intent, and only then moves the files, so that a crash cannot lose track of a file.
func (s *Store) hide(ctx context.Context, intent *hideIntent, going []Copy) (*Hidden, error) {
	h := &Hidden{
		Stuck:   map[string]error{},
		store:   s,
		intent:  intent,
		files:   make(map[string]hiddenCopy, len(going)),
		inPlace: map[string]*fileInPlace{},
	}
	intact := h.keepIntact(ctx, going)
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}

	h.intent.Files = make([]hiddenFile, 0, len(intact))
	for _, c := range intact {
		if c.Kind != manifest.Folder {
			h.intent.Files = append(h.intent.Files, hiddenFile{Folder: c.Folder, Path: c.Path, Hash: c.Hash})
		}
	}
	s.unfinished.beginHiding(h.intent)
	if err := s.saveIntent(h.intent); err != nil {
		return nil, errors.Join(err, h.Close())
	}

	for folder, copies := range byFolder(intact, func(c hiddenCopy) string { return c.Folder }) {
		if err := h.move(folder, copies); err != nil {
			return nil, errors.Join(err, h.Close())
		}
	}
	return h, nil
}

// byFolder groups files by their [Place.Folder]. If there is only one group, it is the slice all itself.
func byFolder[T any](all []T, folder func(T) string) map[string][]T {
	isElsewhere := func(each T) bool { return folder(each) != folder(all[0]) }
	if len(all) > 0 && !slices.ContainsFunc(all, isElsewhere) {
		return map[string][]T{folder(all[0]): all}
	}

	groups := map[string][]T{}
	for _, each := range all {
		groups[folder(each)] = append(groups[folder(each)], each)
	}
	return groups
}

// keepIntact returns the copies that are as they were published, each with its present stamp. It adds the other copies
// to Changed or Stuck.
func (h *Hidden) keepIntact(ctx context.Context, going []Copy) []hiddenCopy {
	r := h.store.Reader(h.intent.Dataset)
	defer r.Close()

	intact := make([]hiddenCopy, 0, len(going))
	for _, c := range going {
		if _, hidden := h.store.unfinished.hiddenAt(h.intent.Dataset, c.Path); hidden {
			h.Stuck[c.Path] = errors.New("an earlier deletion has hidden it, and it cannot be put back yet")
			continue
		}

		stamp, err := r.checkIntact(ctx, c)
		if isAbsent(err) && c.Managed() {
			if offline := r.filesAt(c.Place).Online(); offline != nil {
				err = errors.New(offline.Error()) // The file is out of reach, and not gone.
			}
		}
		switch {
		case err == nil:
			intact = append(intact, hiddenCopy{c, stamp})
		case errors.Is(err, pool.ErrChanged), isAbsent(err):
			h.Changed = append(h.Changed, c)
		default:
			h.Stuck[c.Path] = disk.Cause(err)
		}
	}
	return intact
}

// checkIntact returns a copy's stamp, or fails with [pool.ErrChanged] if the file may hold something that was never
// published.
func (r *Reader) checkIntact(ctx context.Context, c Copy) (disk.Stamp, error) {
	if c.Kind == manifest.Folder {
		return disk.Stamp{}, nil
	}
	files := r.filesAt(c.Place)
	if c.Managed() {
		info, err := files.Stat(c.Path)
		if err != nil || info.Mode.IsRegular() && info.SameSizeAndTime(c.Stamp) {
			return info.Stamp, err
		}
	}

	var stamp disk.Stamp
	file, err := files.Open(c.Path, func(found disk.Stamp) bool {
		stamp = found
		return found.Size == c.Size
	})
	if err != nil {
		return stamp, err
	}
	defer file.Close()

	if isBeingWritten(file) {
		return stamp, pool.ErrChanged
	}
	// A program can set a file's time back, so the file is read again if anything at all has happened to it.
	if stamp == c.Stamp {
		return stamp, nil
	}
	digest, err := r.store.content.Digest(ctx, chunk.Digester{}, file, c.Size)
	if err == nil && digest.Hash != c.Hash {
		err = pool.ErrChanged
	}
	return stamp, err
}

// isBeingWritten reports whether some program has a file open for writing, on systems that can tell.
func isBeingWritten(file disk.File) bool {
	watchful, can := file.(disk.WriteDetector)
	return can && watchful.BeingWritten()
}

// move hides copies that have the same [Place.Folder].
func (h *Hidden) move(folder string, copies []hiddenCopy) error {
	files := h.store.filesIn(h.intent.Dataset, folder)
	defer files.Close()

	moves := make([]pool.Move, 0, len(copies))
	moving := make([]hiddenCopy, 0, len(copies))
	placeholders := map[string]error{}
	for _, c := range copies {
		if c.Kind == manifest.Folder {
			h.files[c.Path] = c
			continue
		}

		// A file in place may have been hidden already under another of its paths.
		var same *fileInPlace
		if !c.Managed() {
			same = h.inPlace[files.Location(c.Path)]
		}
		if same != nil && h.files[same.paths[0]].Hash == c.Hash {
			h.files[c.Path] = hiddenCopy{c.Copy, h.files[same.paths[0]].checkedStamp}
			same.paths = append(same.paths, c.Path)
			continue
		}
		if err := h.makePlaceholder(files, c.Path, placeholders); err != nil {
			h.Stuck[c.Path] = whyStuck(err)
			continue
		}
		moves = append(moves, pool.Move{From: c.Path, To: h.intent.hiddenPath(c.Path)})
		moving = append(moving, c)
	}
	if len(moves) == 0 {
		return nil
	}

	each, err := files.Move(moves)
	if err != nil {
		return fmt.Errorf("hide the files in %s: %w", files.Location("."), disk.Cause(err))
	}
	for i, c := range moving {
		if each[i] != nil {
			h.Stuck[c.Path] = whyStuck(each[i])
		} else {
			h.noteMoved(files, c, moves[i].To)
		}
	}
	return nil
}

// noteMoved counts a copy as hidden, provided that the file which was moved is the file which was checked.
func (h *Hidden) noteMoved(files pool.Files, c hiddenCopy, hiddenPath string) {
	info, err := files.Stat(hiddenPath)
	switch {
	case err != nil:
		h.Stuck[c.Path] = whyStuck(err)
	case !info.SameSizeAndTime(c.checkedStamp): // Another file took the name just before the move.
		h.Changed = append(h.Changed, c.Copy)
	default:
		h.files[c.Path] = hiddenCopy{c.Copy, info.Stamp}
		if !c.Managed() {
			h.inPlace[files.Location(c.Path)] = &fileInPlace{paths: []string{c.Path}}
		}
	}
}

// makePlaceholder durably creates the placeholder beside a file that is to be hidden flat. The map made has the outcome
// for each placeholder that has been tried, so that each is tried only once.
func (h *Hidden) makePlaceholder(files pool.Files, filePath string, made map[string]error) error {
	if !h.intent.Flat {
		return nil
	}
	name := hiddenFolder(filePath, h.intent.Token)
	if err, done := made[name]; done {
		return err
	}

	err := files.CreateEmpty(name)
	if err == nil {
		err = files.Sync(name)
	}
	made[name] = err
	return err
}

// whyStuck words the error of a file that could not be hidden.
func whyStuck(err error) error {
	if disk.IsFull(err) {
		const remedy = "a file is renamed before it is deleted, so free a little room on its disk, and try again"
		return fmt.Errorf("%w; %s", disk.Cause(err), remedy)
	}
	return disk.Cause(err)
}

// Has reports whether the copy at a path is hidden.
func (h *Hidden) Has(path string) bool {
	_, found := h.files[path]
	return found
}
