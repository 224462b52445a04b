package replica

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// A copy is deleted in two steps. Hiding moves it into a folder beside it, which takes it away from its name for
// everyone who shares the storage. Erasing then removes it. A hidden file that is not erased goes back, also after a
// crash.
//
// A full disk has no room for that folder. The copy is then hidden flat: it gets another name in its own folder, and an
// empty file, which takes no room, stands in for the hidden folder.

const hiddenPrefix = manifest.Reserved + "-hidden-"

// hiddenFolder returns the folder in which a file is hidden. Publishing passes over such folders.
func hiddenFolder(filePath string, token Token) string {
	return path.Join(path.Dir(filePath), hiddenPrefix+token.String())
}

// hiddenPath returns where a file lies while it is hidden.
func (i *hideIntent) hiddenPath(filePath string) string {
	if i.Flat {
		// The name is kept short, since the folder cannot grow.
		return path.Join(path.Dir(filePath), hiddenPrefix+i.Token.String()[:8]+"-"+shortName(filePath))
	}
	folder, name := path.Split(filePath)
	return folder + hiddenPrefix + i.Token.String() + "/" + name
}

// Hidden is a batch of copies that have been taken away from their names. They still count, and are still served. It
// serves one goroutine, and must be closed.
type Hidden struct {
	// Changed has the copies that were not hidden because they are gone or are no longer as they were published.
	Changed []Copy
	// Stuck has, by path, why other copies could not be hidden.
	Stuck map[string]error

	store  *Store
	intent *hideIntent
	// files has the copies that are hidden and not yet erased, by path, each with its stamp just after it was moved.
	files map[string]hiddenCopy
	// inPlace has the hidden files in place, by location.
	inPlace map[string]*fileInPlace
}

// A fileInPlace is one hidden file of the user's. A dataset has it under several paths if a folder was published, and a
// folder inside that one too.
type fileInPlace struct {
	paths  []string
	erased bool
}

type hiddenCopy struct {
	Copy
	stampAfterMove disk.Stamp
}

// Hide durably hides some copies of a dataset.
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

func (s *Store) hide(ctx context.Context, intent *hideIntent, going []Copy) (*Hidden, error) {
	h := &Hidden{
		Stuck: map[string]error{}, store: s, intent: intent,
		files: make(map[string]hiddenCopy, len(going)), inPlace: map[string]*fileInPlace{},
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
	err := s.saveIntent(h.intent)

	for folder, copies := range byFolder(intact, func(c hiddenCopy) string { return c.Folder }) {
		if err == nil {
			err = h.move(folder, copies)
		}
	}
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

// byFolder groups some files by their [Place.Folder]. A group may share its memory with all.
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

// keepIntact returns the copies that are as they were published, each with its present stamp. It notes the others.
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
		if err != nil || info.Mode.IsRegular() && info.Resembles(c.Stamp) {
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

func isBeingWritten(file disk.File) bool {
	watchful, can := file.(disk.Watchful)
	return can && watchful.BeingWritten()
}

// move hides copies that lie in one place.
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

		var same *fileInPlace
		if !c.Managed() {
			same = h.inPlace[files.Location(c.Path)]
		}
		if same != nil && h.files[same.paths[0]].Hash == c.Hash {
			h.files[c.Path] = hiddenCopy{c.Copy, h.files[same.paths[0]].stampAfterMove}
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
		var info disk.Info
		err := each[i]
		if err == nil {
			info, err = files.Stat(moves[i].To)
		}

		switch {
		case err != nil:
			h.Stuck[c.Path] = whyStuck(err)
		case !info.Resembles(c.stampAfterMove): // Another file took the name just before the move.
			h.Changed = append(h.Changed, c.Copy)
		default:
			h.files[c.Path] = hiddenCopy{c.Copy, info.Stamp}
			if !c.Managed() {
				h.inPlace[files.Location(c.Path)] = &fileInPlace{paths: []string{c.Path}}
			}
		}
	}
	return nil
}

// makePlaceholder durably creates the empty file beside a file that is to be hidden flat. It adds the outcome to made.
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

// whyStuck says why a file could not be hidden.
func whyStuck(err error) error {
	if disk.IsFull(err) {
		return fmt.Errorf("%w; a file is renamed before it is deleted, so free a little room on its disk, and try again",
			disk.Cause(err))
	}
	return disk.Cause(err)
}

// Has reports whether the copy at a path is hidden.
func (h *Hidden) Has(path string) bool {
	_, found := h.files[path]
	return found
}

// Erase deletes some of the hidden copies for good, and returns how much that was. A file in place that a program has
// written to since it was hidden is not erased, and is added to Changed. A file with several paths is erased only if
// all of them are given.
func (h *Hidden) Erase(paths []string) (manifest.Totals, error) {
	spared := h.sparedBy(paths)
	going := make([]hiddenCopy, 0, len(paths))
	for _, p := range paths {
		if c, found := h.files[p]; found && !spared[p] {
			going = append(going, c)
		}
	}

	var freed manifest.Totals
	for folder, copies := range byFolder(going, func(c hiddenCopy) string { return c.Folder }) {
		erased, err := h.eraseIn(folder, copies)
		if err != nil {
			return freed, err
		}
		if err := h.store.Forget(h.intent.Dataset, erased); err != nil {
			return freed, err
		}
		h.intent.erased = append(h.intent.erased, erased...)
		for _, c := range erased {
			freed.Add(c.Totals())
			delete(h.files, c.Path)
		}
	}
	return freed, nil
}

// sparedBy returns all paths of the files in place that have a path which is not going.
func (h *Hidden) sparedBy(going []string) map[string]bool {
	goes := map[string]bool{}
	for _, p := range going {
		goes[p] = true
	}

	spared := map[string]bool{}
	for _, file := range h.inPlace {
		if slices.ContainsFunc(file.paths, func(p string) bool { return !goes[p] }) {
			for _, p := range file.paths {
				spared[p] = true
			}
		}
	}
	return spared
}

func (h *Hidden) eraseIn(folder string, copies []hiddenCopy) ([]Copy, error) {
	files := h.store.filesIn(h.intent.Dataset, folder)
	defer files.Close()

	erased := make([]Copy, 0, len(copies))
	paths := make([]string, 0, len(copies))
	var bytes int64
	for _, c := range copies {
		hidden := h.intent.hiddenPath(c.Path)
		if !c.Managed() && c.Kind != manifest.Folder {
			file := h.inPlace[files.Location(c.Path)]
			if !file.erased && !isUntouched(files, hidden, c.stampAfterMove) {
				h.Changed = append(h.Changed, c.Copy)
				continue
			}
			file.erased = true
		}
		erased = append(erased, c.Copy)
		paths = append(paths, hidden)
		bytes += c.Size
	}
	if bytes < parallelEraseBytes {
		return erased, files.Remove(paths...)
	}
	return erased, h.removeInParallel(folder, paths)
}

// A file system takes time to free the blocks of a file, and can free those of several files at once. So up to
// eraseWorkers files are removed at a time, if they come to parallelEraseBytes.
const eraseWorkers, parallelEraseBytes = 4, 64 << 20

func (h *Hidden) removeInParallel(folder string, paths []string) error {
	var workers errgroup.Group
	for share := range slices.Chunk(paths, (len(paths)+eraseWorkers-1)/eraseWorkers) {
		workers.Go(func() error { return h.store.filesIn(h.intent.Dataset, folder).Remove(share...) })
	}
	return workers.Wait()
}

// isUntouched reports whether a file has kept its stamp, and no program has it open for writing.
func isUntouched(files pool.Files, path string, stamp disk.Stamp) bool {
	file, err := files.Open(path, func(found disk.Stamp) bool {
		return found.Resembles(stamp) && found.ChangeTime == stamp.ChangeTime
	})
	if err != nil {
		return false
	}
	defer file.Close()
	return !isBeingWritten(file)
}

// Close puts back the copies that were not erased. If that fails, [Store.Recover] tries again.
func (h *Hidden) Close() error {
	defer h.store.unfinished.end(h.intent.Token)

	if err := h.store.putBack(h.intent); err != nil {
		h.store.site.NeedsRecovery()
		return fmt.Errorf("files that were hidden for the deletion cannot be put back yet: %w", err)
	}
	h.store.removeEmptiedFolders(h.intent.Dataset, h.intent.erased)
	return nil
}

// removeEmptiedFolders removes the folders of a replica that have lost their last file. A folder that stays does no harm.
func (s *Store) removeEmptiedFolders(name catalog.Name, erased []Copy) {
	folders := map[string]bool{}
	for _, c := range erased {
		if !c.Managed() {
			continue
		}
		if c.Kind == manifest.Folder {
			folders[c.Path] = true
		}
		for dir := path.Dir(c.Path); dir != "." && !folders[dir]; dir = path.Dir(dir) {
			folders[dir] = true
		}
	}

	deepestFirst := slices.Sorted(maps.Keys(folders))
	slices.Reverse(deepestFirst)
	_ = s.replica(name).Remove(deepestFirst...)
}

// Forget durably stops counting some copies, and leaves their files alone.
func (s *Store) Forget(name catalog.Name, gone []Copy) error {
	if len(gone) == 0 {
		return nil
	}
	err := s.db.Commit(func(tx *kv.Tx) error {
		current, err := scanCopies(s.db, name, pathsOf(gone))
		if err != nil {
			return err
		}
		if err := removeCurrentCopies(tx, name, gone, current); err != nil {
			return err
		}
		return catalogdb.Invalidate(tx, name)
	})

	pages := map[chunk.Hash]bool{}
	for _, c := range gone {
		pages[c.Page] = true
	}
	s.site.Changed(name, slices.Collect(maps.Keys(pages))...)
	return err
}
