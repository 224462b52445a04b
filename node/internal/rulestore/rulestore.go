// Package rulestore keeps a mesh's rules at hand, as the log of records has them.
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

// MaxRules is the most that a site adds to.
const MaxRules = 100_000

// An Entry is a rule with when it was made, by its author's clock.
type Entry struct {
	decide.Rule
	Made time.Time
}

type ending struct {
	id      decide.RuleID
	pattern catalog.Pattern
}

// A Store is safe for concurrent use.
type Store struct {
	log   *record.Log
	clock func() time.Time

	mu      sync.RWMutex
	entries map[decide.RuleID]Entry
	ended   map[ending]bool
	// byName has the rules for one dataset under its name, and all others under "".
	byName map[catalog.Name][]decide.RuleID
	expiry int64 // the soonest of any rule that was in force when it was last looked for, or zero
}

// Open reads the rules in a log.
func Open(log *record.Log, clock func() time.Time) (*Store, error) {
	b := &Store{log: log, clock: clock}
	return b, b.Reload()
}

// Reload follows a log that has lost records.
func (b *Store) Reload() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	records, err := kv.Collect(b.log.Records(record.Rules))
	if err != nil {
		return err
	}
	b.entries, b.ended, b.byName = map[decide.RuleID]Entry{}, map[ending]bool{}, map[catalog.Name][]decide.RuleID{}
	for _, r := range records {
		b.add(r)
	}
	return nil
}

// Add takes a record that has entered the log, and returns the pattern that it bears on.
func (b *Store) Add(r record.Record) catalog.Pattern {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.add(r)
}

func (b *Store) add(r record.Record) catalog.Pattern {
	rule, _ := decide.ReadRule(r) // the log has no other kind
	if _, known := b.entries[rule.ID]; rule.Ends != "" {
		b.ended[ending{rule.Ends, rule.Pattern}] = true
	} else if !known {
		var name catalog.Name
		if !strings.Contains(string(rule.Pattern), "*") {
			name = catalog.Name(rule.Pattern)
		}
		b.entries[rule.ID], b.byName[name] = Entry{rule, time.UnixMilli(r.Time)}, append(b.byName[name], rule.ID)
		b.expect(rule)
	}
	return rule.Pattern
}

func (b *Store) expect(rule decide.Rule) {
	if rule.Expires != 0 {
		b.expiry = min(cmp.Or(b.expiry, rule.Expires), rule.Expires)
	}
}

func (b *Store) removed(e Entry) bool { return b.ended[ending{e.ID, e.Pattern}] }

// Empty reports whether there has never been a rule.
func (b *Store) Empty() bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return len(b.entries) == 0
}

// Get returns a rule, even one that has expired or been removed.
func (b *Store) Get(id decide.RuleID) (e Entry, removed, known bool) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	e, known = b.entries[id]
	return e, b.removed(e), known
}

// For returns the rules in force for a dataset, by ID.
func (b *Store) For(name catalog.Name) (rules []decide.Rule) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	for _, id := range slices.Concat(b.byName[name], b.byName[""]) {
		if e := b.entries[id]; b.inForce(e) && e.Pattern.Match(name) {
			rules = append(rules, e.Rule)
		}
	}
	slices.SortFunc(rules, func(a, b decide.Rule) int { return cmp.Compare(a.ID, b.ID) })
	return rules
}

func (b *Store) inForce(e Entry) bool { return !b.removed(e) && !e.Expired(b.clock().UnixMilli()) }

// All returns the rules in force, the oldest first.
func (b *Store) All() []Entry {
	b.mu.RLock()
	defer b.mu.RUnlock()
	all := slices.DeleteFunc(slices.Collect(maps.Values(b.entries)), func(e Entry) bool { return !b.inForce(e) })
	slices.SortFunc(all, func(a, b Entry) int { return cmp.Or(a.Made.Compare(b.Made), cmp.Compare(a.ID, b.ID)) })
	return all
}

// Full reports whether [MaxRules] are in force.
func (b *Store) Full() bool {
	b.mu.RLock()
	atMost := len(b.entries)
	b.mu.RUnlock()
	return atMost >= MaxRules && len(b.All()) >= MaxRules
}

// NextExpiry returns a time until which no rule in force expires, or the zero time if none will.
func (b *Store) NextExpiry() time.Time {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.expiry != 0 && b.expiry <= b.clock().UnixMilli() {
		b.expiry = 0
		for _, e := range b.entries {
			if b.inForce(e) {
				b.expect(e.Rule)
			}
		}
	}
	if b.expiry == 0 {
		return time.Time{}
	}
	return time.UnixMilli(b.expiry)
}
