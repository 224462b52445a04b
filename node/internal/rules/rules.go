// Package rules checks, signs and removes replication rules on behalf of this node's user. Package rulestore keeps the
// rules that are in force, and package placement acts on them.
package rules

import (
	"context"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/peers"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
)

// DefaultGrace is how long a holder may be away before another site takes over, unless the rule says otherwise.
const DefaultGrace = time.Hour

// An Editor adds and removes rules.
type Editor struct {
	Ledger *ledger.Ledger
	Peers  *peers.Manager
	Store  *rulestore.Store
	// Clock gives the time of day.
	Clock func() time.Time
}

// Prepare completes a rule that a user has given, with an end after lifetime unless that is zero. It checks the rule's
// form, this node's right to make it, and that the names and tags in it exist. It signs nothing.
func (e *Editor) Prepare(ctx context.Context, rule decide.Rule, lifetime time.Duration) (decide.Rule, error) {
	if lifetime < 0 {
		return rule, errkind.Invalid("a lifetime must not be negative")
	}
	if lifetime > 0 {
		rule.Expires = e.Clock().Add(lifetime).UnixMilli()
	}
	if err := rule.Prepare(); err != nil {
		return rule, err
	}

	self := e.Ledger.Self()
	if err := self.CheckActive(time.Now()); err != nil {
		return rule, err
	}
	if err := decide.MayRule(self.Certificate, rule.Pattern); err != nil {
		return rule, err
	}

	if err := e.Peers.Refresh(ctx, record.Rules); err != nil {
		return rule, err
	}
	if err := e.Peers.CheckSiteExpression(ctx, rule.On); err != nil {
		return rule, err
	}
	if rule.Spread != "" && !e.anyMemberHasTag(rule.Spread) {
		return rule, errkind.Invalid("no site has a tag %q to spread over; `ferry sites` lists their tags", rule.Spread)
	}
	return rule, nil
}

func (e *Editor) anyMemberHasTag(tag string) bool {
	return slices.ContainsFunc(e.Ledger.Members(), func(m trust.Member) bool {
		_, tagged := m.Tags[tag]
		return tagged
	})
}

// Add signs and spreads a rule that [Editor.Prepare] has returned.
func (e *Editor) Add(ctx context.Context, rule decide.Rule) (rulestore.Entry, error) {
	if e.Store.Full() {
		return rulestore.Entry{}, errkind.Invalid(
			"the mesh is at the limit of %d rules; one with a * can stand for many", rulestore.MaxRules)
	}
	return e.sign(ctx, rule)
}

// Remove ends a rule, and returns the rule as it was.
func (e *Editor) Remove(ctx context.Context, id decide.RuleID) (rulestore.Entry, error) {
	entry, err := e.Find(ctx, id)
	if err != nil {
		return entry, err
	}
	_, err = e.sign(ctx, decide.Rule{Pattern: entry.Pattern, Ends: entry.ID})
	return entry, err
}

func (e *Editor) sign(ctx context.Context, rule decide.Rule) (rulestore.Entry, error) {
	r, err := e.Ledger.Sign(record.Rule, record.Rules, wire.Encode(rule))
	if err != nil {
		return rulestore.Entry{}, err
	}
	e.Peers.Spread(ctx, r)

	signed, err := decide.ReadRule(r) // This gives the rule its ID and its author.
	return rulestore.Entry{Rule: signed, Made: time.UnixMilli(r.Time)}, err
}

// Find catches up on the rules, and returns the rule with an ID. It fails unless that rule is in force.
func (e *Editor) Find(ctx context.Context, id decide.RuleID) (rulestore.Entry, error) {
	if err := e.Peers.Refresh(ctx, record.Rules); err != nil {
		return rulestore.Entry{}, err
	}

	entry, removed, known := e.Store.Get(id)
	switch {
	case !known:
		return entry, errkind.NotFound("there is no rule %.80q; `ferry rule ls` lists them", id)
	case removed:
		return entry, errkind.NotFound("rule %s has been removed", id)
	case entry.Expired(e.Clock().UnixMilli()):
		end := time.UnixMilli(entry.Expires).UTC().Format(time.RFC3339)
		return entry, errkind.NotFound("rule %s expired at %s", id, end)
	default:
		return entry, nil
	}
}
