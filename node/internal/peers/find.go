package peers

import (
	"context"
	"fmt"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/siteexpr"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Find returns the active member that has a name or key. If this node knows of none, it first asks other sites.
func (m *Manager) Find(ctx context.Context, nameOrKey string) (trust.Member, error) {
	member, err := m.Ledger.FindActive(nameOrKey)
	if err == nil {
		return member, nil
	}
	if err := m.Refresh(ctx, record.Members); err != nil {
		return trust.Member{}, err
	}
	return m.Ledger.FindActive(nameOrKey)
}

// FindOrSelf is [Manager.Find], except that an empty name means this node.
func (m *Manager) FindOrSelf(ctx context.Context, nameOrKey string) (peer.ID, error) {
	if nameOrKey == "" {
		return m.Host.ID(), nil
	}
	member, err := m.Find(ctx, nameOrKey)
	return member.Subject, err
}

// CheckSiteExpression refuses a site expression that has a word which is no member's name or tag, since a misspelling
// could cut the site off. An empty expression passes.
func (m *Manager) CheckSiteExpression(ctx context.Context, expression string) error {
	if expression == "" {
		return nil
	}
	if _, err := siteexpr.Parse(expression, m.checkNameOrTag); err == nil {
		return nil
	}

	_ = m.Refresh(ctx, record.Members) // If this fails, the second try reports the unknown word.
	_, err := siteexpr.Parse(expression, m.checkNameOrTag)
	return err
}

func (m *Manager) checkNameOrTag(word string) error {
	for _, member := range m.Ledger.Members() {
		if _, tagged := member.Tags[word]; tagged || strings.EqualFold(member.Name, word) {
			return nil
		}
	}
	return fmt.Errorf("no member or tag is called %q; `ferry sites` lists them", word)
}
