package replica

import (
	"maps"
	"slices"
	"sync"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
)

// unfinishedWork tracks, in memory, the probes and hidden files that have yet to be cleaned up. It is safe for
// concurrent use.
type unfinishedWork struct {
	mu sync.Mutex
	// inUse has the tokens that some goroutine is working with. [Store.Recover] skips these tokens.
	inUse map[Token]bool
	// hidden has the files that may be hidden now, by token.
	hidden map[Token]hiddenIndex
	// stranded has the intents whose files were out of reach when they were last looked for.
	stranded map[Token]*hideIntent
}

func newUnfinishedWork() *unfinishedWork {
	return &unfinishedWork{inUse: map[Token]bool{}, hidden: map[Token]hiddenIndex{}, stranded: map[Token]*hideIntent{}}
}

// A hiddenIndex has the paths and hashes of an intent's files, for quick lookup.
type hiddenIndex struct {
	intent *hideIntent
	paths  map[string]bool
	hashes map[chunk.Hash]bool
}

// begin marks a token as in use. It returns false if the token was in use already.
func (u *unfinishedWork) begin(token Token) bool {
	u.mu.Lock()
	defer u.mu.Unlock()

	free := !u.inUse[token]
	u.inUse[token] = true
	return free
}

// end marks a token as no longer in use.
func (u *unfinishedWork) end(token Token) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.inUse, token)
}

// beginHiding is begin for an intent's token. It also records that the intent's files may be hidden from now on.
func (u *unfinishedWork) beginHiding(intent *hideIntent) bool {
	if !u.begin(intent.Token) {
		return false
	}
	index := hiddenIndex{intent: intent, paths: map[string]bool{}, hashes: map[chunk.Hash]bool{}}
	for _, file := range intent.Files {
		index.paths[file.Path] = true
		index.hashes[file.Hash] = true
	}

	u.mu.Lock()
	defer u.mu.Unlock()
	u.hidden[intent.Token] = index
	return true
}

// endHiding records that all files of an intent have been erased or put back.
func (u *unfinishedWork) endHiding(token Token) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.hidden, token)
	delete(u.stranded, token)
}

// strand records that an intent's files are out of reach, and no longer treats them as hidden. It returns true unless
// the intent was stranded already.
func (u *unfinishedWork) strand(intent *hideIntent) bool {
	u.mu.Lock()
	defer u.mu.Unlock()

	_, known := u.stranded[intent.Token]
	u.stranded[intent.Token] = intent
	delete(u.hidden, intent.Token)
	return !known
}

func (u *unfinishedWork) strandedIntents() []*hideIntent {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.Collect(maps.Values(u.stranded))
}

// intents returns the intents of all files that may be hidden now.
func (u *unfinishedWork) intents() []*hideIntent {
	u.mu.Lock()
	defer u.mu.Unlock()

	var all []*hideIntent
	for _, index := range u.hidden {
		all = append(all, index.intent)
	}
	return all
}

// hiddenAt reports whether a dataset's file may be hidden now, and returns its hidden path.
func (u *unfinishedWork) hiddenAt(name catalog.Name, path string) (string, bool) {
	u.mu.Lock()
	defer u.mu.Unlock()

	for _, index := range u.hidden {
		if index.intent.Dataset == name && index.paths[path] {
			return index.intent.hiddenPath(path), true
		}
	}
	return "", false
}

// hidesContent reports whether a file with a hash may be hidden now, in any dataset.
func (u *unfinishedWork) hidesContent(hash chunk.Hash) bool {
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
	if s.unfinished.hidesContent(bad.Hash) {
		return true
	}

	files := s.filesIn(bad.Dataset, bad.Place.Folder)
	defer files.Close()
	info, err := files.Stat(bad.Path)
	return err == nil && info.SameSizeAndTime(bad.Place.Stamp)
}
