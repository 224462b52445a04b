package replica

import (
	"maps"
	"slices"
	"sync"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
)

// unfinishedWork is the probes and hidden files that the store knows of.
type unfinishedWork struct {
	mu sync.Mutex
	// inUse has the tokens that some goroutine is working with. Recovery leaves those alone.
	inUse map[Token]bool
	// hidden has the files that may be hidden now, by token.
	hidden map[Token]hiddenIndex
	// stranded has the intents whose files were out of reach when they were last looked for.
	stranded map[Token]*hideIntent
}

type hiddenIndex struct {
	intent *hideIntent
	paths  map[string]bool
	hashes map[chunk.Hash]bool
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
	index := hiddenIndex{intent: intent, paths: map[string]bool{}, hashes: map[chunk.Hash]bool{}}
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
	delete(u.stranded, token)
}

// strand is endHiding for files that are out of reach. It reports whether that is news.
func (u *unfinishedWork) strand(intent *hideIntent) bool {
	u.mu.Lock()
	defer u.mu.Unlock()

	if u.stranded == nil {
		u.stranded = map[Token]*hideIntent{}
	}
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

// hiddenAt returns the path at which a dataset's file may be hidden.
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

// hidesContent reports whether a file with some content may be hidden, under any dataset's name.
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
	return err == nil && info.Resembles(bad.Place.Stamp)
}
