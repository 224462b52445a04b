package ledger

import (
	"errors"
	"slices"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
)

// AcceptVoided stores a void publication that another site had accepted before the author lost the right to publish.
// The record does not enter the log, and is not gossiped. AcceptVoided ignores every other kind of record.
func (l *Ledger) AcceptVoided(r record.Record) error {
	if r.Kind != record.Publication || l.logRefusal(r, r.Verify(l.signer.Mesh)) {
		return nil
	}
	_, verdict := l.validate(r)
	if !errors.As(verdict, new(notEntitledError)) {
		return nil
	}

	// Refuse the record unless the author once had the right to publish in the scope.
	author, _ := l.Member(r.Author)
	author.Groups = slices.Concat(author.Groups, author.FormerGroups)
	if l.logRefusal(r, decide.MayPublish(author.Certificate, r.Scope)) {
		return nil
	}
	return l.db.Update(func(tx *kv.Tx) error { return l.catalog.KeepVoided(tx, r) })
}
