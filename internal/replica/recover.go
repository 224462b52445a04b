package replica

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wire"
)

// hideIntents has the intents, by token. A row exists from before its files are hidden until all of them have been
// erased or put back. The pool has a note with the same contents, in case the database is lost meanwhile.
var hideIntents = kv.Table[*hideIntent]("hidden")

const (
	// intentNotes is the pool's folder for the notes of intents. No scope can have this name.
	intentNotes = ".hidden"
	// maxIntentNote is the largest such note that is read, in bytes.
	maxIntentNote = 1 << 30
)

// A hideIntent is the durable record that a deletion is about to hide some files. After a crash, it says where to look
// for the files.
type hideIntent struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	Token   Token        `cbor:"2,keyasint"`
	Files   []hiddenFile `cbor:"3,keyasint"`
	// Stranded is set once Files has been cut down to the files whose hidden folders could not be found, because a disk
	// was not mounted or a folder was renamed.
	Stranded bool `cbor:"4,keyasint,omitempty"`
	// Flat is set if the files are hidden in their own folders, because the disk is full.
	Flat bool `cbor:"5,keyasint,omitempty"`

	// erased has the copies that are known to be gone from the disk and from the holdings. It is not stored.
	erased []Copy
}

// A hiddenFile is one file of an intent. Folder is its [Place.Folder], and Path is its path in the dataset.
type hiddenFile struct {
	Folder string     `cbor:"1,keyasint,omitempty"`
	Path   string     `cbor:"2,keyasint"`
	Hash   chunk.Hash `cbor:"3,keyasint"`
}

// intentNote returns the name of an intent's note. The name includes the node's key, since other nodes may use the same
// pool.
func (s *Store) intentNote(token Token) string {
	return path.Join(intentNotes, s.owner+"-"+token.String())
}

// saveIntent durably stores an intent in the database, and in the pool if it can.
func (s *Store) saveIntent(intent *hideIntent) error {
	if len(intent.Files) == 0 {
		return nil
	}
	// A full disk must not prevent a deletion, so a failure to write the note is ignored.
	_ = s.pool.WriteNote(s.intentNote(intent.Token), wire.Encode(intent))
	return hideIntents.Save(s.db, intent.Token.String(), intent)
}

// Recover puts back the files that an interrupted deletion has left hidden, and removes the probes that were left
// behind. It goes on after a failure, and returns all the errors.
func (s *Store) Recover() error {
	intents, listErr := s.savedIntents()
	failures := []error{listErr}
	// An intent that could not be saved exists only in memory, so both sources are used.
	seen := map[Token]bool{}
	for _, intent := range append(s.unfinished.intents(), intents...) {
		if seen[intent.Token] {
			continue
		}
		if !s.unfinished.beginHiding(intent) { // A running deletion owns the intent.
			continue
		}
		seen[intent.Token] = true
		failures = append(failures, s.putBack(intent))
		s.unfinished.end(intent.Token)
	}

	probes, err := probeRows.All(s.db, "")
	failures = append(failures, err)
	for _, row := range probes {
		if s.unfinished.begin(row.Token) {
			failures = append(failures, s.removeProbe(row))
			s.unfinished.end(row.Token)
			s.pruneIfUnused(row.Dataset)
		}
	}
	return errors.Join(failures...)
}

// pruneIfUnused removes the empty folders of a replica that has no files, finished or unfinished. A deletion could not
// remove such a folder if its probe was still in it.
func (s *Store) pruneIfUnused(name catalog.Name) {
	if holds, err := s.HoldsAnything(name); holds || err != nil {
		return
	}
	replica := s.replica(name)
	defer replica.Close()
	if _, isFilling := replica.Unfinished(); !isFilling {
		replica.Prune()
	}
}

// savedIntents returns this node's intents from the database and from the pool. If it fails, it still returns the
// intents that it has read.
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

// putBack gives each file of an intent that is still hidden its name again, and then removes the intent. If some files
// cannot be found or moved, it keeps the intent and fails.
func (s *Store) putBack(intent *hideIntent) error {
	erased := map[string]bool{}
	for _, c := range intent.erased {
		erased[c.Path] = true
	}

	var failure error
	var stranded []hiddenFile
	hiddenFolders := map[string][]string{} // by [Place.Folder]
	for folder, all := range byFolder(intent.Files, func(f hiddenFile) string { return f.Folder }) {
		r := restorer{store: s, intent: intent, files: s.filesIn(intent.Dataset, folder)}
		found, err := r.run(all, erased)
		r.files.Close()

		failure = errors.Join(failure, err)
		stranded = append(stranded, found.stranded...)
		hiddenFolders[folder] = slices.Collect(maps.Keys(found.hiddenFolders))
		if intent.Stranded && len(found.stillHidden) > 0 {
			s.watch.scheduleRecheck(intent.Dataset) // The copies stopped counting while they were away.
		}
	}
	if failure != nil {
		return failure
	}

	// The hidden folders are removed last, because their presence is the evidence that the right disk is mounted.
	for folder, names := range hiddenFolders {
		if err := s.filesIn(intent.Dataset, folder).Remove(names...); err != nil {
			return err
		}
	}
	if len(stranded) > 0 {
		return s.strand(intent, stranded)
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

// strand cuts an intent down to the files that are out of reach, and returns an error that describes them. Those files
// are no longer treated as hidden, so they stop counting like any other missing files.
func (s *Store) strand(intent *hideIntent, files []hiddenFile) error {
	rest := *intent
	rest.Files = files
	rest.Stranded = true
	if !intent.Stranded || len(files) < len(intent.Files) {
		if err := hideIntents.Save(s.db, rest.Token.String(), &rest); err != nil {
			return err
		}
	}

	err := s.outOfReachError(&rest, files[0])
	if s.unfinished.strand(&rest) {
		s.log.Warn("hidden files are out of reach", "reason", err)
	}
	return err
}

// outOfReachError describes a stranded intent to the site's admin, with one of its files as an example.
func (s *Store) outOfReachError(intent *hideIntent, example hiddenFile) error {
	location := s.filesIn(intent.Dataset, example.Folder).Location(intent.hiddenPath(example.Path))
	return fmt.Errorf("an interrupted deletion left files of %s hidden, such as %s, which cannot be found; "+
		"they are put back once the disk is mounted, or the folder has its old name again",
		intent.Dataset, location)
}

// Stranded returns an error for each dataset that lacks files because an interrupted deletion hid them in a folder
// which is now out of reach. The site raises an alarm for each error.
func (s *Store) Stranded() map[catalog.Name]error {
	all := map[catalog.Name]error{}
	for _, intent := range s.unfinished.strandedIntents() {
		for _, file := range intent.Files {
			expected, _ := s.expects(intent.Dataset, file) // A database that fails has its own alarm.
			if expected {
				all[intent.Dataset] = s.outOfReachError(intent, file)
				break
			}
		}
	}
	return all
}
