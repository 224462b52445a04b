package rulestore

import (
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

// A fixture is a Store with its log, and a clock that the test sets.
type fixture struct {
	*Store
	t      *testing.T
	signer record.Signer
	now    time.Time
}

func newFixture(t *testing.T) *fixture {
	key, _, err := crypto.GenerateEd25519Key(nil)
	check.OK(t, err)
	log := check.Must(record.OpenLog(check.Must(kv.Open(datastore.NewMapDatastore()))))

	f := &fixture{t: t, signer: record.Signer{Key: key}, now: time.UnixMilli(1000)}
	f.Store = check.Must(Open(log, func() time.Time { return f.now }))
	return f
}

// sign returns the record of a rule, and the rule's ID.
func (f *fixture) sign(rule decide.Rule) (record.Record, decide.RuleID) {
	rule.Copies = 1
	rule.On = "*"
	rule.Grace = 1000
	signed := check.Must(f.signer.Sign(record.Rule, record.Rules, wire.Encode(rule)))
	return signed, check.Must(decide.ReadRule(signed)).ID
}

// addRule signs a rule, and adds it to the log and to the store.
func (f *fixture) addRule(rule decide.Rule) decide.RuleID {
	signed, id := f.sign(rule)
	check.OK(f.t, f.log.Change([]record.Record{signed}, nil, func(*kv.Tx) error { return nil }))
	check.Equal(f.t, f.Add(signed), rule.Pattern)
	return id
}

func (f *fixture) idsFor(name catalog.Name) []decide.RuleID {
	var ids []decide.RuleID
	for _, rule := range f.For(name) {
		ids = append(ids, rule.ID)
	}
	return ids
}

func TestADatasetGetsItsOwnRulesAndTheMatchingWildcards(t *testing.T) {
	f := newFixture(t)
	check.That(t, f.Empty(), "a new store has rules")
	exact := f.addRule(decide.Rule{Pattern: "cms:a"})
	wildcard := f.addRule(decide.Rule{Pattern: "cms:*"})

	check.Equal(t, f.idsFor("cms:a"), []decide.RuleID{min(exact, wildcard), max(exact, wildcard)})
	check.Equal(t, f.idsFor("cms:b"), []decide.RuleID{wildcard})
	check.Equal(t, f.idsFor("atlas:a"), nil)
}

func TestARemovalWorksEvenIfItArrivesBeforeItsRule(t *testing.T) {
	f := newFixture(t)
	rule, id := f.sign(decide.Rule{Pattern: "cms:a"})
	f.addRule(decide.Rule{Pattern: "cms:a", Ends: id})
	f.Add(rule)

	_, removed, known := f.Get(id)
	check.That(t, removed && known, "removed is %v, and known is %v", removed, known)
	check.Equal(t, f.idsFor("cms:a"), nil)
}

// A member's right to remove a rule is checked against the removal's pattern, so another pattern must have no effect.
func TestARemovalWithAnotherPatternIsIgnored(t *testing.T) {
	f := newFixture(t)
	id := f.addRule(decide.Rule{Pattern: "cms:a"})
	f.addRule(decide.Rule{Pattern: "atlas:a", Ends: id})
	check.Equal(t, f.idsFor("cms:a"), []decide.RuleID{id})
}

func TestRulesExpireInTurn(t *testing.T) {
	f := newFixture(t)
	late := f.addRule(decide.Rule{Pattern: "cms:a", Expires: 3000})
	f.addRule(decide.Rule{Pattern: "cms:a", Expires: 2000})
	check.Equal(t, f.NextExpiry(), time.UnixMilli(2000))

	f.now = time.UnixMilli(2000)
	check.Equal(t, f.idsFor("cms:a"), []decide.RuleID{late})
	check.Equal(t, f.NextExpiry(), time.UnixMilli(3000))

	f.now = time.UnixMilli(3000)
	check.Equal(t, len(f.All()), 0)
	check.Equal(t, f.NextExpiry(), time.Time{})
}

func TestReloadKeepsOnlyTheRulesInTheLog(t *testing.T) {
	f := newFixture(t)
	logged := f.addRule(decide.Rule{Pattern: "cms:a"})
	unlogged, _ := f.sign(decide.Rule{Pattern: "cms:*"})
	f.Add(unlogged)
	f.Add(unlogged)
	check.Equal(t, len(f.For("cms:a")), 2)

	check.OK(t, f.Reload())
	check.Equal(t, f.idsFor("cms:a"), []decide.RuleID{logged})
}
