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

// An act is a certificate or a revocation, linked to the certificate under which it was signed.
type act struct {
	ID     chunk.Hash
	Author peer.ID
	Time   int64
	raw    []byte

	authority  *act // nil for the founder's certificate
	depth      int
	grants     Certificate
	revocation *Revocation // nil for a certificate
}

type card struct {
	PeerRecord
	position record.Position
}

// A Roster is the members of one mesh.
type Roster struct {
	mesh peer.ID

	mu          sync.RWMutex
	acts        map[chunk.Hash]*act
	granted     map[peer.ID][]*act // each key's certificates
	revocations []*act
	inForce     map[peer.ID][]*act // the revocations of each key that count
	cards       map[peer.ID]*card
}

// NewRoster returns an empty roster for the mesh founded by the given key.
func NewRoster(mesh peer.ID) *Roster {
	return &Roster{mesh: mesh, acts: map[chunk.Hash]*act{}, granted: map[peer.ID][]*act{}, cards: map[peer.ID]*card{}}
}

// An Entry is a checked membership record, ready for Apply.
type Entry struct {
	// Obsolete is the card that becomes needless: an earlier one, or this one if it is out of date.
	Obsolete *record.Position

	author peer.ID
	act    *act
	card   *card
}

// Check examines a membership record whose signature has been verified.
func (r *Roster) Check(rec record.Record) (Entry, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if rec.Topic != record.Members {
		return Entry{}, errors.New("a membership record is filed under a scope")
	}
	if rec.Kind == record.Card {
		return r.checkCard(rec)
	}
	a, err := r.link(rec, func(id chunk.Hash) *act { return r.acts[id] })
	return Entry{act: a}, err
}

func (r *Roster) checkCard(rec record.Record) (Entry, error) {
	if len(r.granted[rec.Author]) == 0 {
		return Entry{}, ErrUnknownAuthor
	}
	body, err := wire.Decode[PeerRecord](rec.Payload)
	if err != nil {
		return Entry{}, err
	}
	entry := Entry{author: rec.Author, card: &card{body, rec.Position()}}
	if old, ok := r.cards[rec.Author]; ok {
		entry.Obsolete = &entry.card.position
		if entry.card.after(old) {
			entry.Obsolete = &old.position
		}
	}
	return entry, body.check()
}

func (c *card) after(d *card) bool {
	return cmp.Or(cmp.Compare(c.Serial, d.Serial), c.position.Compare(d.position)) > 0
}

// link decodes an act, and finds the admin's certificate that it rests on.
func (r *Roster) link(rec record.Record, find func(chunk.Hash) *act) (a *act, err error) {
	a = &act{ID: rec.ID, Author: rec.Author, Time: rec.Time, raw: rec.Raw}
	var authority chunk.Hash
	switch rec.Kind {
	case record.Certificate:
		if a.grants, err = wire.Decode[Certificate](rec.Payload); err == nil {
			authority, err = a.grants.Authority, a.grants.check()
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
	if authority == (chunk.Hash{}) && rec.Author == r.mesh && a.grants.Subject == r.mesh {
		return a, nil
	}
	a.authority = find(authority)
	if a.authority == nil {
		return nil, ErrUnknownAuthor
	}
	if by := a.authority.grants; by.Subject != rec.Author || by.Role != Admin {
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
		if old, ok := r.cards[e.author]; !ok || e.card.after(old) {
			r.cards[e.author] = e.card
		}
	case r.acts[a.ID] != nil:
	case a.revocation == nil:
		r.acts[a.ID] = a
		r.granted[a.grants.Subject] = append(r.granted[a.grants.Subject], a)
	default:
		r.acts[a.ID] = a
		r.revocations = append(r.revocations, a)
		r.inForce = settle(r.revocations)
	}
}

// Member returns a present or past member.
func (r *Roster) Member(id peer.ID) (Member, bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	a := r.certificate(id)
	if a == nil {
		return Member{}, false
	}
	return r.member(a), true
}

func (r *Roster) member(a *act) Member {
	id := a.grants.Subject
	member := Member{Certificate: a.grants, Revoked: len(r.inForce[id]) > 0 || void(a, r.inForce)}
	if c := r.cards[id]; c != nil {
		member.PeerRecord = c.PeerRecord
	}
	for _, revoked := range r.inForce[id] {
		member.Kept = slices.Concat(member.Kept, revoked.revocation.Kept)
	}
	for _, other := range r.granted[id] {
		if other != a && !void(other, r.inForce) {
			member.Former = append(member.Former, other.grants.Groups...)
		}
	}
	return member
}

// certificate returns the latest of a key's certificates, preferring those that are not void.
func (r *Roster) certificate(id peer.ID) *act {
	all := r.granted[id]
	if len(all) == 0 {
		return nil
	}
	return slices.MaxFunc(all, func(a, b *act) int {
		if aVoid, bVoid := void(a, r.inForce), void(b, r.inForce); aVoid != bVoid {
			if aVoid {
				return -1
			}
			return 1
		}
		return cmp.Or(cmp.Compare(a.grants.Issue, b.grants.Issue), cmp.Compare(a.Time, b.Time), bytes.Compare(a.ID[:], b.ID[:]))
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
	members := make([]Member, 0, len(r.granted))
	for id := range r.granted {
		members = append(members, r.member(r.certificate(id)))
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
	for a := r.certificate(id); a != nil; a = a.authority {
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
	best := r.certificate(id)
	for _, a := range r.granted[id] {
		if a.depth < best.depth && a.grants.Role == Admin && !void(a, r.inForce) {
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
	var last *act
	for _, rec := range chain {
		next, err := r.link(rec, func(id chunk.Hash) *act {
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
	if last.grants.Subject != id {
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
		if a.Author == id && !void(a, r.inForce) {
			ids = append(ids, a.ID)
		}
	}
	return ids
}

// PeerRecordPosition returns where a member's card is in the log.
func (r *Roster) PeerRecordPosition(id peer.ID) (p record.Position) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if c := r.cards[id]; c != nil {
		p = c.position
	}
	return p
}
