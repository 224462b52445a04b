package integrity

import (
	"errors"
	"fmt"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/units"
)

// This file says how far the rebuilding of a lost database has come.

// Withheld returns the datasets that are not recovered because a record that may restrict them is lost, each with an
// error that gives the remedy.
func (s *Service) Withheld() (map[catalog.Name]error, error) {
	names, err := s.Description.Withheld()
	reasons := map[catalog.Name]error{}
	for _, name := range names {
		reasons[name] = fmt.Errorf("the storage root's copy of the catalog lacks a record that may restrict %s, "+
			"so the dataset is not recovered until that record can be read or another site supplies it; "+
			"`ferry verify --repair %[1]s` recovers it without, and `ferry readers` should then be checked", name)
	}
	return reasons, err
}

// Unrecovered returns the datasets of which the site may have files that its database does not know of, each with the
// reason. It fails if there may be other such datasets that it cannot name.
func (s *Service) Unrecovered() (map[catalog.Name]error, error) {
	hasUnknownFolders := s.hasOnlyUnknownReplicas()
	reasons, err := s.Withheld()
	if err != nil {
		return nil, err
	}
	queued, err := s.Description.Uncounted()
	if err != nil {
		return nil, err
	}

	for _, each := range queued {
		reasons[each.Dataset] = errors.New("this site is recovering it, and counts a file only after hashing it")
	}
	if hasUnknownFolders && len(reasons) == 0 {
		return nil, errors.New("the storage root has folders that this site has yet to match with their datasets")
	}
	return reasons, nil
}

// CheckRebuilt fails, with a message for the site's admin, while the site has files that it has yet to hash and count.
func (s *Service) CheckRebuilt() error {
	queued, _ := s.Description.Uncounted() // A database that cannot be read has its own alarm.

	var message string
	switch {
	case len(queued) > 0:
		message = fmt.Sprintf("this site is recovering %s, such as %s, and counts a file only after hashing it",
			units.Count(int64(len(queued)), "dataset"), queued[0].Dataset)
	case s.Transient && s.hasOnlyUnknownReplicas():
		message = "the storage root has replicas that the database does not know, and they count only after hashing"
	default:
		return nil
	}
	if s.Transient {
		message += "; `ferry serve` or `ferry verify` does that"
	}
	return errors.New(message)
}

// hasOnlyUnknownReplicas reports whether the storage root has replicas while the database has no holdings at all. That
// is how a new database looks beside a root that has no description.
func (s *Service) hasOnlyUnknownReplicas() bool {
	if _, done, _ := rebuilt.Get(s.DB, rebuiltKey); done || !s.Ledger.Self().IsSite() {
		return false
	}
	if holdsAny, err := kv.Any(s.Copies.HeldNames()); holdsAny || err != nil {
		return false
	}
	folders, _ := s.Root.Replicas()
	return len(folders) > 0
}
