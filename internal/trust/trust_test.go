package trust

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"pgregory.net/rapid"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

// A testMember is a key that can sign membership records, with its chain of certificates.
type testMember struct {
	record.Signer
	id    peer.ID
	chain []record.Record
}

func newTestMember() *testMember {
	key, _, _ := crypto.GenerateEd25519Key(nil)
	return &testMember{Signer: record.Signer{Key: key}, id: check.Must(peer.IDFromPrivateKey(key))}
}

func newFounder() *testMember {
	p := newTestMember()
	p.Mesh = p.id
	p.certify(p, Certificate{Name: "founder", Grant: Grant{Role: Admin}})
	return p
}

func (p *testMember) certificate() record.Record { return p.chain[len(p.chain)-1] }

// certify signs a certificate for another member, and returns that member.
func (p *testMember) certify(subject *testMember, c Certificate) *testMember {
	c.Subject = subject.id
	subject.Mesh = p.Mesh
	if p != subject {
		c.Authority = p.certificate().ID
	}
	signed := check.Must(p.Sign(record.Certificate, record.Members, wire.Encode(c)))
	subject.chain = append(slices.Clone(p.chain), signed)
	return subject
}

func (p *testMember) invite(name string, role Role) *testMember {
	return p.certify(newTestMember(), Certificate{Name: name, Grant: Grant{Role: role}})
}

// revoke signs a revocation that keeps some of the subject's records.
func (p *testMember) revoke(subject *testMember, keep ...chunk.Hash) record.Record {
	revocation := Revocation{Subject: subject.id, Authority: p.certificate().ID, Keep: keep}
	return check.Must(p.Sign(record.Revocation, record.Members, wire.Encode(revocation)))
}

// rosterOf applies records in order. A record whose author is not known yet goes to the back of the queue.
func rosterOf(t check.T, mesh peer.ID, queue ...record.Record) *Roster {
	roster := NewRoster(mesh)
	for len(queue) > 0 {
		next := queue[0]
		queue = queue[1:]

		entry, err := roster.Check(next)
		if errors.Is(err, ErrUnknownAuthor) {
			queue = append(queue, next)
			continue
		}
		check.OK(t, err)
		roster.Apply(entry)
	}
	return roster
}

func TestMembershipIsTheSameInAnyOrder(t *testing.T) {
	founder := newFounder()
	a := founder.invite("a", Admin)
	b := founder.invite("b", Admin)
	before := a.invite("before", Site)
	after := a.invite("after", Admin)
	fired := a.invite("fired", Site)
	grandchild := after.invite("grandchild", Site)

	firing := a.revoke(fired)
	records := []record.Record{
		firing,
		b.revoke(a, before.certificate().ID, fired.certificate().ID, firing.ID),
		// The revocation of a keeps neither of the next two, so both are void.
		a.revoke(before),
		after.revoke(b),
		b.revoke(founder, founder.certificate().ID, a.certificate().ID, b.certificate().ID),
	}
	for _, p := range []*testMember{founder, a, b, before, after, fired, grandchild} {
		records = append(records, p.certificate())
	}

	check.Property(t, func(t *rapid.T) {
		var active []string
		for _, m := range rosterOf(t, founder.id, rapid.Permutation(records).Draw(t, "order")...).Members() {
			if !m.Revoked {
				active = append(active, m.Name)
			}
		}
		check.Equal(t, active, []string{"b", "before"})
	})
}

func TestChainsThatProveNothing(t *testing.T) {
	founder := newFounder()
	admin := founder.invite("admin", Admin)
	site := admin.invite("site", Site)
	roster := rosterOf(t, founder.id, founder.certificate())
	check.OK(t, roster.CheckChain(site.id, site.chain))

	forged := admin.invite("x", Site)
	raw := slices.Clone(forged.certificate().Raw)
	raw[len(raw)-1] ^= 1
	forged.chain[2] = check.Must(record.Parse(raw))

	for _, p := range []*testMember{
		forged,
		site.invite("x", Site),         // invited by a site that is not an admin
		newFounder().invite("x", Site), // a member of another mesh
		{id: newTestMember().id, chain: site.chain}, // another member's chain
		{id: site.id, chain: site.chain[1:]},        // a chain without the founder
		{id: site.id},                               // no chain
	} {
		check.Fails(t, roster.CheckChain(p.id, p.chain), "not a member")
	}

	roster = rosterOf(t, founder.id, founder.certificate(), founder.revoke(admin))
	late := admin.invite("late", Site)
	check.Fails(t, roster.CheckChain(late.id, late.chain), "revoked")
}

func TestExpiryAllowsForSkew(t *testing.T) {
	end := time.Unix(2e9, 0)
	m := Member{Certificate: Certificate{Name: "x", Expires: end.Unix()}}
	check.OK(t, m.CheckActive(end.Add(5*time.Second)))
	check.Fails(t, m.CheckActive(end.Add(time.Hour)), "ended at 2033-05-18")
}

func TestTokens(t *testing.T) {
	id := newTestMember().id
	token := Token{Mesh: id, Host: id, Addresses: [][]byte{{4, 127, 0, 0, 1, 6, 0, 80}}, Secret: Secret{1, 2}}
	text := token.String()

	for _, copied := range []string{
		text,
		" " + text + "\r\n",
		"“" + text + "”",
		text[:70] + "\n" + text[70:],
		strings.ToUpper(text),
	} {
		check.Equal(t, check.Must(ParseToken(copied)), token)
	}
	for i := len("ferry1-"); i < len(text); i++ {
		other := "a"
		if text[i] == 'a' {
			other = "b"
		}
		for _, mangled := range []string{text[:i], text[:i] + other + text[i+1:]} {
			_, err := ParseToken(mangled)
			check.Fails(t, err, "mangled")
		}
	}
	for input, words := range map[string]string{
		"":                              "not an invite",
		"ferry2-aaaa":                   "upgrade",
		strings.Repeat("a", MaxToken+1): "limit",
	} {
		_, err := ParseToken(input)
		check.Fails(t, err, words)
	}
}

func TestAChainOfInvitationsHasItsLimit(t *testing.T) {
	founder := newFounder()
	roster := rosterOf(t, founder.id, founder.certificate())
	last := founder
	for len(last.chain) < MaxChain {
		last = last.invite("x", Admin)
	}
	check.OK(t, roster.CheckChain(last.id, last.chain))
	last = last.invite("x", Admin)
	check.Fails(t, roster.CheckChain(last.id, last.chain), "not a member")
}
