package ledger

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
)

// SelfID returns this node's own key.
func (l *Ledger) SelfID() peer.ID { return l.self }

// MemberOrGuest returns the member with a key. For an unknown key it returns a nameless guest, who has the fewest
// rights.
func (l *Ledger) MemberOrGuest(id peer.ID) trust.Member {
	if member, known := l.Member(id); known {
		return member
	}
	return trust.Member{Certificate: trust.Certificate{Grant: trust.Grant{Role: trust.Guest}}}
}

// ActiveMembers returns the members that have neither expired nor been revoked, sorted by name.
func (l *Ledger) ActiveMembers() []trust.Member {
	now := time.Now()
	return slices.DeleteFunc(l.Members(), func(m trust.Member) bool { return m.CheckActive(now) != nil })
}

// MembersCalled returns the present and past members that have the given name or key. Case does not matter in a name.
func (l *Ledger) MembersCalled(nameOrKey string) []trust.Member {
	return slices.DeleteFunc(l.Members(), func(m trust.Member) bool {
		return !strings.EqualFold(m.Name, nameOrKey) && m.Subject.String() != nameOrKey
	})
}

// FindActive returns the active member that has the given name or key.
func (l *Ledger) FindActive(nameOrKey string) (trust.Member, error) {
	var active []trust.Member
	var keys []string
	missing := errkind.NotFound("no member is called %q; `ferry sites` lists them", nameOrKey)
	for _, member := range l.MembersCalled(nameOrKey) {
		if member.CheckActive(time.Now()) != nil {
			missing = errkind.NotFound("%s is no longer a member", member.Name)
			continue
		}
		active = append(active, member)
		keys = append(keys, member.Subject.String())
	}

	switch len(active) {
	case 0:
		return trust.Member{}, missing
	case 1:
		return active[0], nil
	default: // Two admins gave out the name before either had heard of the other's certificate.
		return trust.Member{}, fmt.Errorf("several members are called %s; name one by its key: %s",
			nameOrKey, strings.Join(keys, ", "))
	}
}

// IsGroup reports whether any present or past member is in a group of the given name.
func (l *Ledger) IsGroup(name string) bool {
	return slices.ContainsFunc(l.Members(), func(m trust.Member) bool { return slices.Contains(m.Groups, name) })
}

// SortedNames returns the names of some members in alphabetical order.
func (l *Ledger) SortedNames(ids []peer.ID) []string {
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = l.Name(id)
	}
	slices.Sort(names)
	return names
}
