// Package rulestore indexes the mesh's rules in memory.
//
// A rule is a signed record in the record log, and so is the removal of a rule. The log is the only durable copy. A
// [Store] reads the log once, is given each new record through [Store.Add], and answers which rules are in force: a
// rule is in force until it expires or is removed.
package rulestore

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
)

// MaxRules is the number of rules in force at which a site refuses to create another rule. Rules that arrive from
// other sites are always accepted.
const MaxRules = 100_000

// wildcardKey is the key in Store.byDataset of the rules whose patterns have a wildcard.
const wildcardKey catalog.Name = ""

// An Entry is a rule and the time at which it was made, by its author's clock.
type Entry struct {
	decide.Rule
	Made time.Time
}

// A removal names a removed rule. A removal takes effect only if its pattern is the same as the rule's.
type removal struct {
	id      decide.RuleID
	pattern catalog.Pattern
}

// A Store holds every rule in the log, in force or not. It is safe for concurrent use.
type Store struct {
	log   *record.Log
	clock func() time.Time

	mu      sync.RWMutex
	entries map[decide.RuleID]Entry
	// removals is kept apart from entries, because a removal may arrive before its rule.
	removals map[removal]bool
	// byDataset lists the rules that name exactly one dataset under that name, and all other rules under wildcardKey.
	byDataset map[catalog.Name][]decide.RuleID
	// nextExpiry is the earliest expiry of a rule in Unix milliseconds, or zero if no rule expires. It may be in the
	// past, or belong to a removed rule, until NextExpiry computes it again.
	nextExpiry int64
}

// Open reads the rules in a log. Rules expire by the given clock.
func Open(log *record.Log, clock func() time.Time) (*Store, error) {
	s := &Store{log: log, clock: clock}
	return s, s.Reload()
}

// Reload reads the log again. Call it after records have been removed from the log.
func (s *Store) Reload() error {
	s.mu.Lock()
	defer s.mu.Unlock()

	records, err := kv.Collect(s.log.Records(record.Rules))
	if err != nil {
		return err
	}

	s.entries = map[decide.RuleID]Entry{}
	s.removals = map[removal]bool{}
	s.byDataset = map[catalog.Name][]decide.RuleID{}
	for _, r := range records {
		s.add(r)
	}
	return nil
}

// Add indexes a rule, or the removal of a rule, that has entered the log. It returns the pattern of the affected
// datasets.
func (s *Store) Add(r record.Record) catalog.Pattern {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.add(r)
}

func (s *Store) add(r record.Record) catalog.Pattern {
	rule, _ := decide.ReadRule(r) // The record was checked before it entered the log.
	if rule.Ends != "" {
		s.removals[removal{id: rule.Ends, pattern: rule.Pattern}] = true
		return rule.Pattern
	}
	if _, known := s.entries[rule.ID]; known {
		return rule.Pattern
	}

	key := catalog.Name(rule.Pattern)
	if strings.Contains(string(rule.Pattern), "*") {
		key = wildcardKey
	}
	s.entries[rule.ID] = Entry{Rule: rule, Made: time.UnixMilli(r.Time)}
	s.byDataset[key] = append(s.byDataset[key], rule.ID)
	s.trackExpiry(rule)
	return rule.Pattern
}

// trackExpiry moves nextExpiry to a rule's expiry, if that is earlier.
func (s *Store) trackExpiry(rule decide.Rule) {
	if rule.Expires != 0 && (s.nextExpiry == 0 || rule.Expires < s.nextExpiry) {
		s.nextExpiry = rule.Expires
	}
}

func (s *Store) isRemoved(e Entry) bool { return s.removals[removal{id: e.ID, pattern: e.Pattern}] }

func (s *Store) inForce(e Entry) bool { return !s.isRemoved(e) && !e.Expired(s.clock().UnixMilli()) }

// Empty reports whether the log has no rule at all, not even an expired or removed rule.
func (s *Store) Empty() bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.entries) == 0
}

// Get returns a rule, even if the rule has expired or been removed.
func (s *Store) Get(id decide.RuleID) (e Entry, removed, known bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()

	e, known = s.entries[id]
	return e, s.isRemoved(e), known
}

// For returns the rules in force for a dataset, sorted by ID.
func (s *Store) For(name catalog.Name) []decide.Rule {
	s.mu.RLock()
	defer s.mu.RUnlock()

	var rules []decide.Rule
	for _, id := range slices.Concat(s.byDataset[name], s.byDataset[wildcardKey]) {
		if e := s.entries[id]; s.inForce(e) && e.Pattern.Match(name) {
			rules = append(rules, e.Rule)
		}
	}
	slices.SortFunc(rules, func(a, b decide.Rule) int { return cmp.Compare(a.ID, b.ID) })
	return rules
}

// All returns the rules in force, oldest first.
func (s *Store) All() []Entry {
	s.mu.RLock()
	defer s.mu.RUnlock()

	all := slices.Collect(maps.Values(s.entries))
	all = slices.DeleteFunc(all, func(e Entry) bool { return !s.inForce(e) })
	slices.SortFunc(all, func(a, b Entry) int { return cmp.Or(a.Made.Compare(b.Made), cmp.Compare(a.ID, b.ID)) })
	return all
}

// Full reports whether at least [MaxRules] rules are in force.
func (s *Store) Full() bool {
	s.mu.RLock()
	known := len(s.entries)
	s.mu.RUnlock()

	// The first test is cheap, and nearly always decides.
	return known >= MaxRules && len(s.All()) >= MaxRules
}

// NextExpiry returns a time before which no rule in force expires. It returns the zero time if no rule will expire.
func (s *Store) NextExpiry() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.nextExpiry != 0 && s.nextExpiry <= s.clock().UnixMilli() {
		s.nextExpiry = 0
		for _, e := range s.entries {
			if s.inForce(e) {
				s.trackExpiry(e.Rule)
			}
		}
	}

	if s.nextExpiry == 0 {
		return time.Time{}
	}
	return time.UnixMilli(s.nextExpiry)
}
