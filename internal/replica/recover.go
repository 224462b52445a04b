package replica

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/internal/wire"
)

// hideIntents has a row, by token, from before files are hidden until all have been erased or put back. The pool has a
// note with the same contents, in case the database is lost meanwhile.
var hideIntents = kv.Table[*hideIntent]("hidden")

const (
	// intentNotes is the folder of those notes. No scope can have this name.
	intentNotes = ".hidden"
	// maxIntentNote is the most bytes in one.
	maxIntentNote = 1 << 30
)

type hideIntent struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	Token   Token        `cbor:"2,keyasint"`
	Files   []hiddenFile `cbor:"3,keyasint"`

	erased []Copy // These are known to be gone, from the disk and from the holdings.
}

type hiddenFile struct {
	Folder string     `cbor:"1,keyasint,omitempty"`
	Path   string     `cbor:"2,keyasint"`
	Hash   chunk.Hash `cbor:"3,keyasint"`
}

// intentNote names the node too, since other nodes may use the same pool.
func (s *Store) intentNote(token Token) string {
	return path.Join(intentNotes, s.owner+"-"+token.String())
}

func (s *Store) saveIntent(intent *hideIntent) error {
	if len(intent.Files) == 0 {
		return nil
	}
	// A full disk must not prevent a deletion, so the note is only written where it can be.
	_ = s.pool.WriteNote(s.intentNote(intent.Token), wire.Encode(intent))
	return hideIntents.Save(s.db, intent.Token.String(), intent)
}

// unfinishedWork is the probes and hidden files that the store knows of.
type unfinishedWork struct {
	mu sync.Mutex
	// inUse has the tokens that some goroutine is working with. Recovery leaves those alone.
	inUse map[Token]bool
	// hidden has the files that may be hidden now, by token.
	hidden map[Token]hiddenIndex
}

type hiddenIndex struct {
	dataset catalog.Name
	paths   map[string]bool
	hashes  map[chunk.Hash]bool
}

// begin takes a token into use, and reports whether it was free.
func (u *unfinishedWork) begin(token Token) bool {
	u.mu.Lock()
	defer u.mu.Unlock()

	free := !u.inUse[token]
	u.inUse[token] = true
	return free
}

func (u *unfinishedWork) end(token Token) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.inUse, token)
}

// beginHiding is begin for the token of some hidden files.
func (u *unfinishedWork) beginHiding(intent *hideIntent) bool {
	if !u.begin(intent.Token) {
		return false
	}
	index := hiddenIndex{dataset: intent.Dataset, paths: map[string]bool{}, hashes: map[chunk.Hash]bool{}}
	for _, file := range intent.Files {
		index.paths[file.Path], index.hashes[file.Hash] = true, true
	}

	u.mu.Lock()
	defer u.mu.Unlock()
	u.hidden[intent.Token] = index
	return true
}

func (u *unfinishedWork) endHiding(token Token) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.hidden, token)
}

// hiddenAt returns the path at which a dataset's file may be hidden.
func (u *unfinishedWork) hiddenAt(name catalog.Name, path string) (string, bool) {
	u.mu.Lock()
	defer u.mu.Unlock()

	for token, index := range u.hidden {
		if index.dataset == name && index.paths[path] {
			return hiddenPath(path, token), true
		}
	}
	return "", false
}

// hides reports whether a file with some content may be hidden, under any dataset's name.
func (u *unfinishedWork) hides(hash chunk.Hash) bool {
	u.mu.Lock()
	defer u.mu.Unlock()

	for _, index := range u.hidden {
		if index.hashes[hash] {
			return true
		}
	}
	return false
}

// isOnlyHidden reports whether a copy that was found missing is hidden by a deletion, or has just been put back.
func (s *Store) isOnlyHidden(bad BadCopy) bool {
	if bad.Damage != Missing {
		return false
	}
	if s.unfinished.hides(bad.Hash) {
		return true
	}

	files := s.filesIn(bad.Dataset, bad.Place.Folder)
	defer files.Close()
	info, err := files.Stat(bad.Path)
	return err == nil && info.Resembles(bad.Place.Stamp)
}

// Recover puts back the files that an interrupted deletion has left hidden, and removes probes that were left behind.
// It goes on past what it cannot do yet, and returns the errors.
func (s *Store) Recover() error {
	intents, listErr := s.savedIntents()
	failures := []error{listErr}
	for _, intent := range intents {
		if s.unfinished.beginHiding(intent) {
			failures = append(failures, s.putBack(intent))
			s.unfinished.end(intent.Token)
		}
	}

	probes, err := probeRows.All(s.db, "")
	failures = append(failures, err)
	for _, row := range probes {
		if s.unfinished.begin(row.Token) {
			failures = append(failures, s.removeProbe(row))
			s.unfinished.end(row.Token)
		}
	}
	return errors.Join(failures...)
}

// savedIntents returns the intents in the database and in the pool. With an error it returns those that it could read.
func (s *Store) savedIntents() ([]*hideIntent, error) {
	intents, err := hideIntents.All(s.db, "")
	if err != nil || s.pool.Online() != nil {
		return intents, err
	}

	for name, err := range s.pool.ListNotes(intentNotes) {
		if err != nil {
			return intents, err
		}
		inDatabase := slices.ContainsFunc(intents, func(i *hideIntent) bool { return s.intentNote(i.Token) == name })
		if inDatabase || !strings.HasPrefix(path.Base(name), s.owner+"-") {
			continue
		}

		data, err := s.pool.ReadNote(name, maxIntentNote)
		if err != nil {
			return intents, err
		}
		intent, err := wire.Decode[hideIntent](data)
		if err != nil {
			return intents, fmt.Errorf("the storage root's note %s is damaged: %w", name, err)
		}
		intents = append(intents, &intent)
	}
	return intents, nil
}

// putBack ends an intent. Each of its files that is still hidden gets its name again.
func (s *Store) putBack(intent *hideIntent) error {
	erased := map[string]bool{}
	for _, c := range intent.erased {
		erased[c.Path] = true
	}

	for folder, all := range byFolder(intent.Files, func(f hiddenFile) string { return f.Folder }) {
		r := restorer{store: s, intent: intent, files: s.filesIn(intent.Dataset, folder)}
		err := r.run(all, erased)
		r.files.Close()
		if err != nil {
			return err
		}
	}

	if len(intent.Files) > 0 {
		// If the note stays, a later recovery finds nothing left to do, and removes it.
		_ = s.pool.RemoveNote(s.intentNote(intent.Token))
		err := s.db.Update(func(tx *kv.Tx) error {
			hideIntents.Delete(tx, intent.Token.String())
			return nil
		})
		if err != nil {
			return err
		}
	}
	s.unfinished.endHiding(intent.Token)
	return nil
}

// A restorer puts back the hidden files of one place.
type restorer struct {
	store  *Store
	intent *hideIntent
	files  pool.Files
}

func (r restorer) hiddenPath(file hiddenFile) string { return hiddenPath(file.Path, r.intent.Token) }

func (r restorer) run(all []hiddenFile, erased map[string]bool) error {
	hiddenFolders := map[string]bool{}
	var stillHidden []hiddenFile
	var gone []Copy
	for _, file := range all {
		hiddenFolders[path.Dir(r.hiddenPath(file))] = true
		if erased[file.Path] {
			continue
		}

		_, err := r.files.Stat(r.hiddenPath(file))
		if err == nil {
			stillHidden = append(stillHidden, file)
			continue
		}
		if !isAbsent(err) {
			return err
		}
		held, wasErased, err := r.findErased(file)
		if err != nil {
			return err
		}
		if wasErased {
			gone = append(gone, held)
		}
	}

	if err := r.moveBack(stillHidden); err != nil {
		return err
	}
	if err := r.store.Forget(r.intent.Dataset, gone); err != nil {
		return err
	}
	// The hidden folders go last. Until then they show that the disk is mounted.
	return r.files.Remove(slices.Collect(maps.Keys(hiddenFolders))...)
}

// findErased looks for a file that is not in its hidden folder. It returns the copy if that was erased and still counts.
func (r restorer) findErased(file hiddenFile) (held Copy, wasErased bool, err error) {
	_, err = r.files.Stat(file.Path)
	if !isAbsent(err) {
		return held, false, err
	}

	held, counts, err := r.store.Copy(r.intent.Dataset, file.Path)
	if err != nil {
		return held, false, err
	}
	counts = counts && held.Hash == file.Hash && held.Folder == file.Folder

	if r.files.HasFolder(path.Dir(r.hiddenPath(file))) {
		return held, counts, nil
	}
	// Without the hidden folder, either the deletion is complete or the disk is not mounted.
	if counts || !r.store.HasHeld(r.intent.Dataset) {
		return held, false, r.files.Online()
	}
	return held, false, nil
}

func (r restorer) moveBack(hidden []hiddenFile) error {
	if len(hidden) == 0 {
		return nil
	}
	moves := make([]pool.Move, len(hidden))
	for i, file := range hidden {
		moves[i] = pool.Move{From: r.hiddenPath(file), To: file.Path}
	}

	each, err := r.files.Move(moves)
	if err != nil {
		return err
	}
	var failure error
	for i, err := range each {
		if errors.Is(err, fs.ErrExist) {
			err = r.keepBeside(hidden[i])
		}
		if err != nil {
			failure = fmt.Errorf("put back %s: %w", r.files.Location(hidden[i].Path), disk.Cause(err))
		}
	}
	return failure
}

// keepBeside deals with a hidden file whose name has been taken meanwhile. Unless the newcomer is the same content, the
// hidden file gets a visible name beside it.
func (r restorer) keepBeside(file hiddenFile) error {
	if r.hasContent(file.Path, file.Hash) && r.hasContent(r.hiddenPath(file), file.Hash) {
		if err := r.files.Sync(file.Path); err != nil {
			return err
		}
		return r.files.Remove(r.hiddenPath(file))
	}

	beside := besidePath(file.Path, r.intent.Token)
	each, err := r.files.Move([]pool.Move{{From: r.hiddenPath(file), To: beside}})
	if err != nil {
		return err
	}
	if each[0] == nil {
		r.store.log.Warn("a new file took the name of a file that was to be deleted; both are kept",
			"new", r.files.Location(file.Path), "old", r.files.Location(beside))
	}
	return each[0]
}

// besidePath returns a name for a file that cannot have its own back. The result is short enough for any file system.
func besidePath(filePath string, token Token) string {
	const maxStem = 200
	stem := path.Base(filePath)
	if len(stem) > maxStem {
		stem = contentKey(chunk.Sum([]byte(stem)))
	}
	return path.Join(path.Dir(filePath), stem+".ferry-"+token.String()[:8])
}

func (r restorer) hasContent(path string, hash chunk.Hash) bool {
	var size int64
	file, err := r.files.Open(path, func(found disk.Stamp) bool {
		size = found.Size
		return true
	})
	if err != nil {
		return false
	}
	defer file.Close()

	if size == 0 {
		return hash == manifest.Empty
	}
	digest, err := r.store.cargo.Digest(context.Background(), chunk.Digester{}, file, size)
	return err == nil && digest.Hash == hash
}
