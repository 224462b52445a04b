package trust

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

var (
	// ErrUnknownAuthor marks a record that may become acceptable once more certificates are known.
	ErrUnknownAuthor = errors.New("the record's author is not a known member")
	// ErrStranger is the standing of a key with no certificate.
	ErrStranger = errkind.Denied("not a member of this mesh; ask an admin for an invite")
)

// An signedAct is a certificate or a revocation, linked to the certificate under which it was signed.
type signedAct struct {
	ID     chunk.Hash
	Author peer.ID
	Time   int64
	raw    []byte

	authority   *signedAct // nil for the founder's certificate
	depth       int
	certificate Certificate
	revocation  *Revocation // nil for a certificate
}

type storedPeerRecord struct {
	PeerRecord
	position record.Position
}

// A Roster is the members of one mesh.
type Roster struct {
	mesh peer.ID

	mu           sync.RWMutex
	acts         map[chunk.Hash]*signedAct
	certificates map[peer.ID][]*signedAct // each key's certificates
	revocations  []*signedAct
	inForce      map[peer.ID][]*signedAct // the revocations of each key that count
	peerRecords  map[peer.ID]*storedPeerRecord
}

// NewRoster returns an empty roster for the mesh founded by the given key.
func NewRoster(mesh peer.ID) *Roster {
	return &Roster{mesh: mesh, acts: map[chunk.Hash]*signedAct{}, certificates: map[peer.ID][]*signedAct{}, peerRecords: map[peer.ID]*storedPeerRecord{}}
}

// An Entry is a checked membership record, ready for Apply.
type Entry struct {
	// Obsolete is the card that becomes needless: an earlier one, or this one if it is out of date.
	Obsolete *record.Position

	author     peer.ID
	act        *signedAct
	peerRecord *storedPeerRecord
}

// Check examines a membership record whose signature has been verified.
func (r *Roster) Check(rec record.Record) (Entry, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if rec.Topic != record.Members {
		return Entry{}, errors.New("a membership record is filed under a scope")
	}
	if rec.Kind == record.Card {
		return r.checkPeerRecord(rec)
	}
	a, err := r.decodeAct(rec, func(id chunk.Hash) *signedAct { return r.acts[id] })
	return Entry{act: a}, err
}

func (r *Roster) checkPeerRecord(rec record.Record) (Entry, error) {
	if len(r.certificates[rec.Author]) == 0 {
		return Entry{}, ErrUnknownAuthor
	}
	body, err := wire.Decode[PeerRecord](rec.Payload)
	if err != nil {
		return Entry{}, err
	}
	entry := Entry{author: rec.Author, peerRecord: &storedPeerRecord{body, rec.Position()}}
	if old, ok := r.peerRecords[rec.Author]; ok {
		entry.Obsolete = &entry.peerRecord.position
		if entry.peerRecord.newerThan(old) {
			entry.Obsolete = &old.position
		}
	}
	return entry, body.check()
}

func (c *storedPeerRecord) newerThan(d *storedPeerRecord) bool {
	return cmp.Or(cmp.Compare(c.Serial, d.Serial), c.position.Compare(d.position)) > 0
}

// decodeAct decodes an act, and finds the admin's certificate that it rests on.
func (r *Roster) decodeAct(rec record.Record, find func(chunk.Hash) *signedAct) (a *signedAct, err error) {
	a = &signedAct{ID: rec.ID, Author: rec.Author, Time: rec.Time, raw: rec.Raw}
	var authority chunk.Hash
	switch rec.Kind {
	case record.Certificate:
		if a.certificate, err = wire.Decode[Certificate](rec.Payload); err == nil {
			authority, err = a.certificate.Authority, a.certificate.check()
		}
	case record.Revocation:
		a.revocation = new(Revocation)
		*a.revocation, err = wire.Decode[Revocation](rec.Payload)
		authority = a.revocation.Authority
	default:
		err = fmt.Errorf("a record of kind %d is neither a certificate nor a revocation", rec.Kind)
	}
	if err != nil {
		return nil, err
	}
	if authority == (chunk.Hash{}) && rec.Author == r.mesh && a.certificate.Subject == r.mesh {
		return a, nil
	}
	a.authority = find(authority)
	if a.authority == nil {
		return nil, ErrUnknownAuthor
	}
	if by := a.authority.certificate; by.Subject != rec.Author || by.Role != Admin {
		return nil, errkind.Denied("only an admin may invite or revoke")
	}
	a.depth = a.authority.depth + 1
	if a.depth >= MaxChain && rec.Kind == record.Certificate {
		return nil, errkind.Invalid("a chain of invitations is over the limit of %d; ask an admin nearer the founder", MaxChain)
	}
	return a, nil
}

// Apply takes a checked record into account.
func (r *Roster) Apply(e Entry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch a := e.act; {
	case a == nil:
		if old, ok := r.peerRecords[e.author]; !ok || e.peerRecord.newerThan(old) {
			r.peerRecords[e.author] = e.peerRecord
		}
	case r.acts[a.ID] != nil:
	case a.revocation == nil:
		r.acts[a.ID] = a
		r.certificates[a.certificate.Subject] = append(r.certificates[a.certificate.Subject], a)
	default:
		r.acts[a.ID] = a
		r.revocations = append(r.revocations, a)
		r.inForce = resolveRevocations(r.revocations)
	}
}

// Member returns a present or past member.
func (r *Roster) Member(id peer.ID) (Member, bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	a := r.currentCertificate(id)
	if a == nil {
		return Member{}, false
	}
	return r.member(a), true
}

func (r *Roster) member(a *signedAct) Member {
	id := a.certificate.Subject
	member := Member{Certificate: a.certificate, Revoked: len(r.inForce[id]) > 0 || isVoid(a, r.inForce)}
	if c := r.peerRecords[id]; c != nil {
		member.PeerRecord = c.PeerRecord
	}
	for _, revoked := range r.inForce[id] {
		member.Kept = slices.Concat(member.Kept, revoked.revocation.Kept)
	}
	for _, other := range r.certificates[id] {
		if other != a && !isVoid(other, r.inForce) {
			member.Former = append(member.Former, other.certificate.Groups...)
		}
	}
	return member
}

// currentCertificate returns the latest of a key's certificates, preferring those that are not void.
func (r *Roster) currentCertificate(id peer.ID) *signedAct {
	all := r.certificates[id]
	if len(all) == 0 {
		return nil
	}
	return slices.MaxFunc(all, func(a, b *signedAct) int {
		if aVoid, bVoid := isVoid(a, r.inForce), isVoid(b, r.inForce); aVoid != bVoid {
			if aVoid {
				return -1
			}
			return 1
		}
		return cmp.Or(cmp.Compare(a.certificate.Issue, b.certificate.Issue), cmp.Compare(a.Time, b.Time), bytes.Compare(a.ID[:], b.ID[:]))
	})
}

// CheckMember returns why a key is not a member now, or nil.
func (r *Roster) CheckMember(id peer.ID) error {
	member, ok := r.Member(id)
	if !ok {
		return ErrStranger
	}
	return member.CheckActive(time.Now())
}

// Members returns all present and past members, by name.
func (r *Roster) Members() []Member {
	r.mu.RLock()
	defer r.mu.RUnlock()
	members := make([]Member, 0, len(r.certificates))
	for id := range r.certificates {
		members = append(members, r.member(r.currentCertificate(id)))
	}
	slices.SortFunc(members, func(a, b Member) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Subject, b.Subject))
	})
	return members
}

// Chain returns the records that lead from the founder to a member, and the ID of the last.
func (r *Roster) Chain(id peer.ID) (chain [][]byte, own chunk.Hash) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for a := r.currentCertificate(id); a != nil; a = a.authority {
		chain = append(chain, a.raw)
		if len(chain) == 1 {
			own = a.ID
		}
	}
	slices.Reverse(chain)
	return chain, own
}

// Authority returns the ID of the certificate under which an admin acts. That is the one nearest the founder,
// so that renewals lengthen no chain.
func (r *Roster) Authority(id peer.ID) chunk.Hash {
	r.mu.RLock()
	defer r.mu.RUnlock()
	best := r.currentCertificate(id)
	for _, a := range r.certificates[id] {
		if a.depth < best.depth && a.certificate.Role == Admin && !isVoid(a, r.inForce) {
			best = a
		}
	}
	return best.ID
}

// CheckChain checks, without keeping it, the chain that a key presents about itself.
func (r *Roster) CheckChain(id peer.ID, chain []record.Record) error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if len(chain) == 0 || len(chain) > MaxChain {
		return ErrStranger
	}
	var last *signedAct
	for _, rec := range chain {
		next, err := r.decodeAct(rec, func(id chunk.Hash) *signedAct {
			if last != nil && last.ID == id {
				return last
			}
			return nil
		})
		if err != nil || rec.Verify(r.mesh) != nil {
			return ErrStranger
		}
		last = next
	}
	if last.certificate.Subject != id {
		return ErrStranger
	}
	return r.member(last).CheckActive(time.Now())
}

// SignedBy returns the IDs of a key's certificates and revocations that are not void.
func (r *Roster) SignedBy(id peer.ID) []chunk.Hash {
	r.mu.RLock()
	defer r.mu.RUnlock()
	var ids []chunk.Hash
	for _, a := range slices.SortedFunc(maps.Values(r.acts), bySeniority) {
		if a.Author == id && !isVoid(a, r.inForce) {
			ids = append(ids, a.ID)
		}
	}
	return ids
}

// PeerRecordPosition returns where a member's card is in the log.
func (r *Roster) PeerRecordPosition(id peer.ID) (p record.Position) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if c := r.peerRecords[id]; c != nil {
		p = c.position
	}
	return p
}
