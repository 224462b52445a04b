// Package ledger is the only way in which signed records enter a node, including the records that the node signs.
//
// [Ledger.Accept] checks each record's signature, its form and its author's rights (accept.go). It writes the accepted
// records to the log, and applies them to the roster of members and to the catalog. An [Observer] then tells the rest
// of the node. When a member loses a right, the ledger takes the records that have become void out of the log again
// (rights.go).
package ledger

import (
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
)

// An Observer receives the ledger's notifications. It must be set before other goroutines can use the ledger. Any of
// its functions may be nil.
type Observer struct {
	// InTransaction is called with new records inside the transaction that logs them.
	InTransaction func(*kv.Tx, []record.Record)
	// OnRecords is called with new records after they have been logged and applied.
	OnRecords func([]record.Record)
	// OnVoided is called for a topic in which records have become void, or have become valid again.
	OnVoided func(record.Topic)
}

// A Ledger checks records, logs them, and applies them to the roster and the catalog.
type Ledger struct {
	*trust.Roster
	Log *record.Log
	Observer

	self    peer.ID
	signer  record.Signer
	catalog *catalogdb.Catalog
	logger  *slog.Logger
	db      *kv.DB
	clock   func() time.Time

	// lockToken is a lock that is held while the log changes. Sending on the channel takes the lock.
	lockToken chan struct{}
	keepLists keepLists
}

// Open loads the ledger that is stored in db, and accepts the records of the node's own membership.
func Open(
	db *kv.DB, c *catalogdb.Catalog, signer record.Signer, membership [][]byte,
	clock func() time.Time, logger *slog.Logger,
) (*Ledger, error) {
	self, err := peer.IDFromPrivateKey(signer.Key)
	if err != nil {
		return nil, err
	}
	log, err := record.OpenLog(db)
	if err != nil {
		return nil, err
	}
	l := &Ledger{
		Roster:    trust.NewRoster(signer.Mesh),
		Log:       log,
		self:      self,
		signer:    signer,
		catalog:   c,
		logger:    logger,
		db:        db,
		clock:     clock,
		lockToken: make(chan struct{}, 1),
	}

	if err := l.loadMembers(); err != nil {
		return nil, err
	}
	if err := l.upgradeOrders(); err != nil {
		return nil, err
	}
	return l, l.acceptMembership(membership)
}

// acceptMembership accepts the records that make this node a member, and checks that they are about this node's key.
func (l *Ledger) acceptMembership(membership [][]byte) error {
	records, err := parseAll(membership)
	if err != nil {
		return err
	}
	if _, _, err := l.Accept(records); err != nil {
		return err
	}
	// A crash may have come between a change of rights and its review.
	if _, err := l.review(); err != nil {
		return err
	}

	if _, known := l.Member(l.self); !known {
		return errors.New("the home's key and membership do not belong together")
	}
	return nil
}

// loadMembers rebuilds the roster and the keep lists from the log.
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

	// A record can be applied only after its author's certificate, so repeat until a round applies nothing.
	for {
		before := len(waiting)
		waiting = slices.DeleteFunc(waiting, func(r record.Record) bool {
			entry, err := l.Check(r)
			if err == nil {
				l.Apply(entry)
			}
			return err == nil
		})
		if len(waiting) == before {
			return nil
		}
	}
}

func parseAll(raws [][]byte) ([]record.Record, error) {
	records := make([]record.Record, len(raws))
	for i, raw := range raws {
		r, err := record.Parse(raw)
		if err != nil {
			return nil, err
		}
		records[i] = r
	}
	return records, nil
}

// Review voids the records that a change of rights has made void. [Ledger.Accept] does that by itself, so Review is
// needed only after a database error may have interrupted Accept.
func (l *Ledger) Review() error {
	l.lockToken <- struct{}{}
	voided, err := l.review()
	l.unlockAndNotify(voided)
	return err
}

// unlockAndNotify releases the ledger's lock, and then calls OnVoided for each of the topics.
func (l *Ledger) unlockAndNotify(voided []record.Topic) {
	<-l.lockToken
	if l.OnVoided == nil {
		return
	}
	for _, topic := range voided {
		l.OnVoided(topic)
	}
}

// Self returns the member that this node acts for.
func (l *Ledger) Self() trust.Member {
	self, _ := l.Member(l.self)
	return self
}

// Sign signs a new record as this member, and accepts the record. The record is durable when Sign returns.
func (l *Ledger) Sign(kind record.Kind, topic record.Topic, payload []byte) (record.Record, error) {
	r, err := l.signer.Sign(kind, topic, payload)
	if err != nil {
		return r, err
	}
	// Accept only logs why it refuses a record, so validate first to get the reason.
	if _, err := l.validate(r); err != nil {
		return r, err
	}
	_, _, err = l.Accept([]record.Record{r})
	return r, err
}

// Name returns a member's name. For a peer that is not a known member, it returns the peer's ID as text.
func (l *Ledger) Name(id peer.ID) string {
	if member, ok := l.Member(id); ok {
		return member.Name
	}
	return id.String()
}

// IsDialableSite reports whether a member is a site that is not revoked, and that has an address for others to dial.
func (l *Ledger) IsDialableSite(id peer.ID) bool {
	member, ok := l.Member(id)
	return ok && member.IsSite() && !member.Revoked && len(member.Addresses) > 0
}

// Credentials returns this node's chain of certificates.
func (l *Ledger) Credentials() [][]byte {
	chain, _ := l.Chain(l.self)
	return chain
}

// Addresses returns the addresses in a member's peer record.
func (l *Ledger) Addresses(id peer.ID) (addresses []multiaddr.Multiaddr) {
	member, _ := l.Member(id)
	for _, text := range member.Addresses {
		if address, err := multiaddr.NewMultiaddr(text); err == nil {
			addresses = append(addresses, address)
		}
	}
	return addresses
}

// Admit returns nil if a peer is an active member. If the peer's certificate has not arrived by gossip yet, Admit first
// checks and accepts the chain of certificates that the peer presents.
func (l *Ledger) Admit(id peer.ID, raws [][]byte) error {
	if l.CheckMember(id) == nil {
		return nil
	}

	chain, err := parseAll(raws)
	if err != nil {
		return err
	}
	if err := l.CheckChain(id, chain); err != nil {
		return err
	}
	if _, _, err := l.Accept(chain); err != nil {
		return err
	}

	// A valid chain is not enough, because the peer's certificate may since have been replaced or revoked.
	return l.CheckMember(id)
}
