package placement

import (
	"bytes"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wire"
)

// states has a row for each dataset that has a rule that covers this site.
var states = kv.Table[datasetState]("custody")

// A datasetState is the result of this site's latest evaluation of a dataset's rules. Losing it is harmless: the next
// evaluation asks the other sites and builds it again.
type datasetState struct {
	// Dataset is empty if the rules have not been evaluated.
	Dataset catalog.Name `cbor:"1,keyasint"`
	// Assignments has the shards that this site keeps for each rule.
	Assignments map[decide.RuleID]decide.Shards `cbor:"2,keyasint,omitempty"`
	// Holders are the other assigned sites. They are stored so that a site that stops answering can keep its share
	// for the rule's grace period.
	Holders map[peer.ID]holderShards `cbor:"3,keyasint,omitempty"`
	// StorageID identifies the storage that had this site's copy. After a move to other storage, the site may share
	// its copy with another site, so the rules must be evaluated again.
	StorageID uint64 `cbor:"4,keyasint,omitempty"`
}

// holderShards says which shards another site was assigned, and which it had, when it last answered.
type holderShards struct {
	Disk decide.Medium `cbor:"1,keyasint"`
	Tape decide.Medium `cbor:"2,keyasint"`
}

func stateKey(name catalog.Name) string { return string(name) + "\x00" }

// An Assignment is this site's share of one rule for one dataset.
type Assignment struct {
	decide.Rule
	Shards decide.Shards
}

// Assignments returns this site's assignments for a dataset. It leaves out rules that have expired or been removed.
func (s *Service) Assignments(name catalog.Name) []Assignment {
	rules := s.Rules.For(name)
	if len(rules) == 0 {
		return nil
	}

	state := s.loadState(name)
	var assignments []Assignment
	for _, rule := range rules {
		if shards := state.Assignments[rule.ID]; len(shards) > 0 {
			assignments = append(assignments, Assignment{Rule: rule, Shards: shards})
		}
	}
	return assignments
}

// AssignedSites returns the other sites that had assignments for a dataset when this site last evaluated its rules.
func (s *Service) AssignedSites(name catalog.Name) []peer.ID {
	return slices.Collect(maps.Keys(s.loadState(name).Holders))
}

// Relinquish gives up this site's assignments to keep a dataset on disk. It then queues the dataset, and the next
// evaluation may take the assignments up again.
func (s *Service) Relinquish(name catalog.Name) error {
	defer s.Review(name)

	_, err := s.updateState(name, 0, func(state *datasetState) {
		for id := range state.Assignments {
			if rule, _, _ := s.Rules.Get(id); !rule.Tape {
				delete(state.Assignments, id)
			}
		}
	})
	return err
}

func (s *Service) loadState(name catalog.Name) datasetState {
	state, _, _ := states.Get(s.DB, stateKey(name)) // The next evaluation rebuilds a row that cannot be read.
	return state
}

// updateState changes a dataset's stored state. If the assignments have changed, it tells the rest of the node that
// they need lacking more bytes on disk, and returns true.
func (s *Service) updateState(name catalog.Name, lacking int64, change func(*datasetState)) (bool, error) {
	s.stateLock <- struct{}{}
	defer func() { <-s.stateLock }()

	// The state is loaded twice so that the two values share no map.
	before := s.loadState(name)
	after := s.loadState(name)
	change(&after)
	if bytes.Equal(wire.Encode(after), wire.Encode(before)) {
		return false, nil
	}

	err := s.DB.Update(func(tx *kv.Tx) error {
		if after.Dataset == "" {
			states.Delete(tx, stateKey(name))
		} else {
			states.Put(tx, stateKey(name), after)
		}
		return nil
	})
	if err != nil {
		return false, err
	}
	if maps.EqualFunc(after.Assignments, before.Assignments, slices.Equal) {
		return false, nil
	}

	s.changes.add(name)
	s.Site.AssignmentChanged(name, lacking)
	return true, nil
}
