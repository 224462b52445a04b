package rules_test

import (
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/node/internal/rules"
	"github.com/ferrymesh/ferry/node/internal/sitetest"
)

func oneCopyOf(pattern catalog.Pattern) node.RuleOptions {
	return node.RuleOptions{Pattern: pattern, Copies: 1, On: "*"}
}

func ruleIDs(t *testing.T, site *sitetest.Site) (ids []node.RuleID) {
	for _, rule := range check.Must(site.Rules(t.Context())) {
		ids = append(ids, rule.ID)
	}
	return ids
}

func TestAFaultyRuleIsRefusedAndNotSigned(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern", Tags: map[string]string{"country": "ch"}})
	for words, options := range map[string]node.RuleOptions{
		"must not be negative":         {Pattern: "cern:*", Copies: 1, On: "*", Lifetime: -time.Hour},
		"from 1 copy":                  {Pattern: "cern:*", Copies: 0, On: "*"},
		`tag is called "nowhere"`:      {Pattern: "cern:*", Copies: 1, On: "nowhere"},
		`no site has a tag "building"`: {Pattern: "cern:*", Copies: 1, On: "*", Spread: "building"},
	} {
		_, err := cern.AddRule(t.Context(), options)
		check.Fails(t, err, words)
	}
	check.Equal(t, ruleIDs(t, cern), nil)

	sound := node.RuleOptions{Pattern: "cern:*", Copies: 1, On: "cern", Spread: "country"}
	rule, err := cern.AddRule(t.Context(), sound)
	check.OK(t, err)
	check.Equal(t, rule.By, "cern")
	check.Equal(t, rule.Grace, rules.DefaultGrace)
}

func TestASiteAddsAndRemovesRulesOnlyInItsOwnScopes(t *testing.T) {
	cern := sitetest.Found(t, sitetest.Config{Name: "cern"})
	fnal := cern.Join(sitetest.Config{Name: "fnal"})

	_, err := fnal.AddRule(t.Context(), oneCopyOf("cern:*"))
	check.That(t, errors.Is(err, node.ErrDenied), "a rule in another scope: %v", err)

	own := check.Must(fnal.AddRule(t.Context(), oneCopyOf("fnal:*")))
	admins := check.Must(cern.AddRule(t.Context(), oneCopyOf("cern:*")))
	sitetest.Eventually(t, "both sites have both rules", func() bool {
		return len(ruleIDs(t, cern)) == 2 && len(ruleIDs(t, fnal)) == 2
	})

	_, err = fnal.RemoveRule(t.Context(), admins.ID)
	check.That(t, errors.Is(err, node.ErrDenied), "removing a rule in another scope: %v", err)
	check.Equal(t, check.Must(fnal.RemoveRule(t.Context(), own.ID)).Pattern, "fnal:*")
	check.Equal(t, ruleIDs(t, fnal), []node.RuleID{admins.ID})
}

func TestRemovingARuleThatIsNotInForceSaysWhy(t *testing.T) {
	var clockAhead atomic.Int64
	clock := func() time.Time { return time.Now().Add(time.Duration(clockAhead.Load())) }
	cern := sitetest.Found(t, sitetest.Config{Name: "cern", Clock: clock})

	removed := check.Must(cern.AddRule(t.Context(), oneCopyOf("cern:old*")))
	check.Must(cern.RemoveRule(t.Context(), removed.ID))

	forAnHour := oneCopyOf("cern:*")
	forAnHour.Lifetime = time.Hour
	expiring := check.Must(cern.AddRule(t.Context(), forAnHour))
	check.Equal(t, ruleIDs(t, cern), []node.RuleID{expiring.ID})
	clockAhead.Store(int64(2 * time.Hour))

	for id, words := range map[node.RuleID]string{
		"unknown":   "there is no rule",
		removed.ID:  "has been removed",
		expiring.ID: "expired at",
	} {
		_, err := cern.RemoveRule(t.Context(), id)
		check.Fails(t, err, words)
		check.That(t, errors.Is(err, node.ErrNotFound), "the error is of another kind: %v", err)
	}
}
