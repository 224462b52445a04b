// Package ledger is the one gate through which records enter a node, its own included.
package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
)

// An Observer must be set before others can reach the ledger. Any of its functions may be nil.
type Observer struct {
	// Within is told of new records in the transaction that logs them, and OnRecords afterwards.
	Within    func(*kv.Tx, []record.Record)
	OnRecords func([]record.Record)
	// OnVoided is told of a topic of which other records count than before.
	OnVoided func(record.Topic)
}

// A Ledger checks records, logs them, and applies them to the roster and the catalog.
type Ledger struct {
	*trust.Roster
	Log *record.Log
	Observer

	self      peer.ID
	signer    record.Signer
	catalog   *catalogdb.Catalog
	logger    *slog.Logger
	lockToken chan struct{}
	db        *kv.DB
	clock     func() time.Time
	keepLists keepLists
}

// Open loads the ledger in db, and adds the records of the node's membership.
func Open(db *kv.DB, c *catalogdb.Catalog, signer record.Signer, membership [][]byte, clock func() time.Time, logger *slog.Logger) (_ *Ledger, err error) {
	l := &Ledger{Roster: trust.NewRoster(signer.Mesh), signer: signer, catalog: c, logger: logger, db: db, clock: clock, lockToken: make(chan struct{}, 1)}
	if l.self, err = peer.IDFromPrivateKey(signer.Key); err != nil {
		return nil, err
	}
	if l.Log, err = record.OpenLog(db); err != nil {
		return nil, err
	}
	if err := l.loadMembers(); err != nil {
		return nil, err
	}
	if err := l.upgradeOrders(); err != nil {
		return nil, err
	}
	records, err := parseAll(membership)
	if err == nil {
		_, _, err = l.Accept(records)
	}
	if err == nil {
		_, err = l.review() // in case a crash came before it
	}
	if _, ok := l.Member(l.self); err == nil && !ok {
		err = errors.New("the home's key and membership do not belong together")
	}
	return l, err
}

func (l *Ledger) loadMembers() error {
	var waiting []record.Record
	for r, err := range l.Log.Records(record.Members) {
		if err != nil {
			return err
		}
		if r.Kind == record.Keep {
			l.keepLists.add(r)
		} else {
			waiting = append(waiting, r)
		}
	}
	for before := -1; before != len(waiting); {
		before = len(waiting)
		waiting = slices.DeleteFunc(waiting, func(r record.Record) bool {
			entry, err := l.Check(r)
			if err == nil {
				l.Apply(entry)
			}
			return err == nil
		})
	}
	return nil
}

func parseAll(raws [][]byte) (records []record.Record, err error) {
	records = make([]record.Record, len(raws))
	for i := 0; i < len(raws) && err == nil; i++ {
		records[i], err = record.Parse(raws[i])
	}
	return records, err
}

// Review finishes what a failing disk may have cut short after a change of rights.
func (l *Ledger) Review() error {
	l.lockToken <- struct{}{}
	voided, err := l.review()
	l.unlockAndNotify(voided)
	return err
}

func (l *Ledger) unlockAndNotify(voided []record.Topic) {
	<-l.lockToken
	for i := 0; i < len(voided) && l.OnVoided != nil; i++ {
		l.OnVoided(voided[i])
	}
}

// Self returns this node's own member.
func (l *Ledger) Self() trust.Member {
	self, _ := l.Member(l.self)
	return self
}

// Sign makes a record of this node's own, and accepts it. It is durable on return.
func (l *Ledger) Sign(kind record.Kind, topic record.Topic, payload []byte) (record.Record, error) {
	r, err := l.signer.Sign(kind, topic, payload)
	if err == nil {
		_, err = l.validate(r)
	}
	if err == nil {
		_, _, err = l.Accept([]record.Record{r})
	}
	return r, err
}

// Accept returns the records that were new and right, and counts those that came ahead of their
// author's right to them or of their parents.
func (l *Ledger) Accept(records []record.Record) (fresh []record.Record, premature int, err error) {
	waiting := slices.DeleteFunc(slices.Clone(records), func(r record.Record) bool {
		return l.Log.Has(r.Position()) || l.logRefusal(r, r.Verify(l.signer.Mesh))
	})
	if len(waiting) == 0 {
		return nil, 0, nil
	}
	l.lockToken <- struct{}{}
	// Each wave takes the records whose authors the waves before it have made known.
	for more := true; more && err == nil; {
		var wave []record.Record
		wave, waiting, err = l.acceptWave(waiting)
		fresh, more = append(fresh, wave...), len(wave) > 0 && len(waiting) > 0
	}
	var voided []record.Topic
	if err == nil && slices.ContainsFunc(fresh, changesRights) {
		voided, err = l.review()
	}
	l.unlockAndNotify(voided)
	for _, r := range waiting {
		if _, reason := l.validate(r); errors.Is(reason, errkind.ErrDenied) {
			l.logRefusal(r, reason)
		}
	}
	if len(fresh) > 0 && l.OnRecords != nil {
		l.OnRecords(fresh)
	}
	if slices.ContainsFunc(fresh, func(r record.Record) bool {
		return r.Kind == record.Publication && l.catalog.HasGaps(catalog.Name(r.Subject))
	}) {
		premature++
	}
	return fresh, premature + len(waiting), err
}

func (l *Ledger) acceptWave(records []record.Record) (wave, waiting []record.Record, err error) {
	var entries []trust.Entry
	var obsolete []record.Position
	seen, hasPeerRecord := map[record.Position]bool{}, map[peer.ID]bool{}
	for _, r := range records {
		position := r.Position()
		if seen[position] || l.Log.Has(position) {
			continue
		}
		seen[position] = true
		entry, err := l.validate(r)
		switch {
		case errors.As(err, new(notEntitledError)) && r.Kind == record.Publication && l.catalog.Awaits(catalog.Name(r.Subject), r.ID):
		case errors.Is(err, trust.ErrUnknownAuthor), errors.As(err, new(notEntitledError)), r.Kind == record.Card && hasPeerRecord[r.Author]:
			waiting = append(waiting, r)
			continue
		case l.logRefusal(r, err), entry.Obsolete != nil && *entry.Obsolete == position:
			continue
		case entry.Obsolete != nil:
			obsolete = append(obsolete, *entry.Obsolete)
		}
		wave = append(wave, r)
		if r.Topic == record.Members && r.Kind != record.Keep {
			entries, hasPeerRecord[r.Author] = append(entries, entry), hasPeerRecord[r.Author] || r.Kind == record.Card
		}
	}
	if len(wave) == 0 {
		return nil, waiting, nil
	}
	if err = l.Log.Change(wave, obsolete, func(tx *kv.Tx) error {
		if l.Within != nil {
			l.Within(tx, wave)
		}
		return l.addToCatalog(tx, wave)
	}); !kv.Applied(err) {
		return nil, nil, err
	}
	for _, entry := range entries {
		l.Apply(entry)
	}
	for _, r := range wave {
		if r.Kind == record.Keep {
			l.keepLists.add(r)
		}
	}
	return wave, waiting, err
}

// file enters in the catalog those of some records that are about datasets.
func (l *Ledger) addToCatalog(tx *kv.Tx, records []record.Record) (err error) {
	for i := 0; i < len(records) && err == nil; i++ {
		switch r := records[i]; {
		case r.Subject == "":
		case l.checkEntitled(r) != nil:
			err = l.catalog.AddVoid(tx, r)
		default:
			err = l.catalog.Add(tx, r, l.clock())
		}
	}
	return err
}

// judge looks at all but the signature. It consults no clock, so that every node judges alike.
func (l *Ledger) validate(r record.Record) (_ trust.Entry, err error) {
	switch r.Kind {
	case record.Certificate, record.Revocation, record.Card:
		return l.Check(r)
	case record.Keep:
		return trust.Entry{}, l.checkKeep(r)
	case record.Publication, record.Decree:
		_, err = catalogdb.Check(r)
	case record.Rule:
		_, err = decide.ReadRule(r)
	default:
		err = fmt.Errorf("its kind, %d, is unknown: upgrade ferry", r.Kind)
	}
	if err == nil {
		err = l.checkEntitled(r)
	}
	return trust.Entry{}, err
}

func (l *Ledger) logRefusal(r record.Record, reason error) bool {
	if reason != nil {
		l.logger.Warn("refused a record", "author", l.Name(r.Author), "reason", reason)
	}
	return reason != nil
}

// Name returns a member's name, or the key of a stranger.
func (l *Ledger) Name(id peer.ID) string {
	if member, ok := l.Member(id); ok {
		return member.Name
	}
	return id.String()
}

// Follows reports whether a member is a site that others can dial.
func (l *Ledger) Follows(id peer.ID) bool {
	member, ok := l.Member(id)
	return ok && member.Holds() && !member.Revoked && len(member.Addresses) > 0
}

// Credentials returns this node's chain of certificates.
func (l *Ledger) Credentials() [][]byte {
	chain, _ := l.Chain(l.self)
	return chain
}

// Addresses returns those on a member's card.
func (l *Ledger) Addresses(id peer.ID) (addresses []multiaddr.Multiaddr) {
	member, _ := l.Member(id)
	for _, text := range member.Addresses {
		if address, err := multiaddr.NewMultiaddr(text); err == nil {
			addresses = append(addresses, address)
		}
	}
	return addresses
}

// Admit lets in a member whose certificate has not been gossiped this far yet.
func (l *Ledger) Admit(id peer.ID, raws [][]byte) error {
	if l.CheckMember(id) == nil {
		return nil
	}
	chain, err := parseAll(raws)
	if err == nil {
		err = l.CheckChain(id, chain)
	}
	if err == nil {
		_, _, err = l.Accept(chain)
	}
	return cmp.Or(err, l.CheckMember(id)) // it may have shown a certificate that has been replaced
}
