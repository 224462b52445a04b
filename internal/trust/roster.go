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
	// ErrStranger is the error for a key that has no valid certificate.
	ErrStranger = errkind.Denied("not a member of this mesh; ask an admin for an invite")
)

// A signedAct is a certificate or a revocation, linked to the certificate of the admin who signed it.
type signedAct struct {
	// These fields come from the record.
	ID     chunk.Hash
	Author peer.ID
	Time   int64
	raw    []byte

	authority   *signedAct  // the author's certificate; nil for the founder's own certificate
	depth       int         // the number of certificates above this act
	certificate Certificate // zero for a revocation
	revocation  *Revocation // nil for a certificate
}

// A storedPeerRecord is a peer record with its position in the log.
type storedPeerRecord struct {
	PeerRecord
	position record.Position
}

// A Roster knows the present and past members of one mesh. It is kept in memory. A record enters in two steps, so that
// the caller can store the record in between: [Roster.Check], and then [Roster.Apply].
type Roster struct {
	mesh peer.ID

	mu           sync.RWMutex
	acts         map[chunk.Hash]*signedAct     // every certificate and revocation, by record ID
	certificates map[peer.ID][]*signedAct      // by subject
	revocations  []*signedAct                  // every revocation, even if it is void
	inForce      map[peer.ID][]*signedAct      // the revocations that are not void, by subject
	peerRecords  map[peer.ID]*storedPeerRecord // the latest of each member
}

// NewRoster returns an empty roster for the mesh founded by the given key.
func NewRoster(mesh peer.ID) *Roster {
	return &Roster{
		mesh:         mesh,
		acts:         map[chunk.Hash]*signedAct{},
		certificates: map[peer.ID][]*signedAct{},
		peerRecords:  map[peer.ID]*storedPeerRecord{},
	}
}

// An Entry is a checked membership record, ready for Apply.
type Entry struct {
	// Obsolete, if set, is the position of a peer record that the log no longer needs. That is the author's previous
	// peer record, or this record itself if it is out of date.
	Obsolete *record.Position

	// Either act is set, or author and peerRecord are.
	act        *signedAct
	author     peer.ID
	peerRecord *storedPeerRecord
}

// Check decodes and checks a membership record, without changing the roster. The caller must have verified the
// record's signature.
func (r *Roster) Check(rec record.Record) (Entry, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if rec.Topic != record.Members {
		return Entry{}, errors.New("a membership record is filed under a scope")
	}
	if rec.Kind == record.PeerRecord {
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

	stored := &storedPeerRecord{PeerRecord: body, position: rec.Position()}
	entry := Entry{author: rec.Author, peerRecord: stored}
	if old, ok := r.peerRecords[rec.Author]; ok {
		entry.Obsolete = &stored.position
		if stored.newerThan(old) {
			entry.Obsolete = &old.position
		}
	}
	return entry, body.check()
}

// newerThan orders a member's peer records. The position breaks ties, so that all sites keep the same record.
func (p *storedPeerRecord) newerThan(other *storedPeerRecord) bool {
	return cmp.Or(cmp.Compare(p.Serial, other.Serial), p.position.Compare(other.position)) > 0
}

// decodeAct decodes a certificate or a revocation, and checks that an admin signed it. It calls find to get the admin's
// certificate by its record ID; find returns nil if the certificate is unknown.
func (r *Roster) decodeAct(rec record.Record, find func(chunk.Hash) *signedAct) (*signedAct, error) {
	a := &signedAct{ID: rec.ID, Author: rec.Author, Time: rec.Time, raw: rec.Raw}
	authority, err := a.decodePayload(rec)
	if err != nil {
		return nil, err
	}

	isFoundersOwn := authority == (chunk.Hash{}) && rec.Author == r.mesh && a.certificate.Subject == r.mesh
	if isFoundersOwn {
		return a, nil
	}

	a.authority = find(authority)
	if a.authority == nil {
		return nil, ErrUnknownAuthor
	}
	if signer := a.authority.certificate; signer.Subject != rec.Author || signer.Role != Admin {
		return nil, errkind.Denied("only an admin may invite or revoke")
	}

	a.depth = a.authority.depth + 1
	if a.depth >= MaxChain && rec.Kind == record.Certificate {
		return nil, errkind.Invalid("a chain of invitations is over the limit of %d; ask an admin nearer the founder",
			MaxChain)
	}
	return a, nil
}

// decodePayload fills in the act's certificate or revocation, and returns the ID of the authority that it claims.
func (a *signedAct) decodePayload(rec record.Record) (authority chunk.Hash, err error) {
	switch rec.Kind {
	case record.Certificate:
		a.certificate, err = wire.Decode[Certificate](rec.Payload)
		if err != nil {
			return chunk.Hash{}, err
		}
		return a.certificate.Authority, a.certificate.check()
	case record.Revocation:
		revocation, err := wire.Decode[Revocation](rec.Payload)
		a.revocation = &revocation
		return revocation.Authority, err
	default:
		return chunk.Hash{}, fmt.Errorf("a record of kind %d is neither a certificate nor a revocation", rec.Kind)
	}
}

// Apply adds a checked record to the roster. Applying a record again does nothing.
func (r *Roster) Apply(e Entry) {
	r.mu.Lock()
	defer r.mu.Unlock()

	a := e.act
	if a == nil {
		if old, ok := r.peerRecords[e.author]; !ok || e.peerRecord.newerThan(old) {
			r.peerRecords[e.author] = e.peerRecord
		}
		return
	}
	if r.acts[a.ID] != nil {
		return
	}

	r.acts[a.ID] = a
	if a.revocation == nil {
		subject := a.certificate.Subject
		r.certificates[subject] = append(r.certificates[subject], a)
		return
	}
	r.revocations = append(r.revocations, a)
	r.inForce = resolveRevocations(r.revocations)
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

// member describes the subject of a certificate, taking that certificate as the current one. The caller holds r.mu.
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
			member.FormerGroups = append(member.FormerGroups, other.certificate.Groups...)
		}
	}
	return member
}

// currentCertificate returns the latest of a key's certificates, preferring any that is not void. It returns nil if
// the key has no certificate. The caller holds r.mu.
func (r *Roster) currentCertificate(id peer.ID) *signedAct {
	all := r.certificates[id]
	if len(all) == 0 {
		return nil
	}

	return slices.MaxFunc(all, func(a, b *signedAct) int {
		aVoid, bVoid := isVoid(a, r.inForce), isVoid(b, r.inForce)
		switch {
		case aVoid && !bVoid:
			return -1
		case bVoid && !aVoid:
			return 1
		}
		return cmp.Or(
			cmp.Compare(a.certificate.Issue, b.certificate.Issue),
			cmp.Compare(a.Time, b.Time),
			bytes.Compare(a.ID[:], b.ID[:]),
		)
	})
}

// CheckMember returns nil if a key is a member now, and otherwise an error that says why it is not.
func (r *Roster) CheckMember(id peer.ID) error {
	member, ok := r.Member(id)
	if !ok {
		return ErrStranger
	}
	return member.CheckActive(time.Now())
}

// Members returns all present and past members, sorted by name.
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

// Chain returns the encoded certificates that lead from the founder to a member, and the record ID of the member's own.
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

// Authority returns the ID of the certificate under which an admin signs. Of the admin's valid certificates, that is
// the one nearest to the founder, so that renewing a certificate does not make chains longer. The key must be known.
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

// CheckChain checks the chain of certificates with which a key claims to be a member. It verifies the signatures and
// applies the known revocations, but does not add the certificates to the roster.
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

// SignedBy returns the IDs of the certificates and revocations that a key has signed, and that are not void.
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

// PeerRecordPosition returns the position in the log of a member's peer record, or zero if the member has none.
func (r *Roster) PeerRecordPosition(id peer.ID) (p record.Position) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if c := r.peerRecords[id]; c != nil {
		p = c.position
	}
	return p
}
