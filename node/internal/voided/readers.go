package voided

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Readers says who may read some voided files. A member must be on every list in it. If it has no lists, every member
// may read the files.
type Readers []catalogdb.Access

// ReadersOf returns who may read the files of void publications. A member must be a reader of the dataset. If a
// publication named its own readers, the member must be among those too, unless the dataset's readers changed later.
func ReadersOf(dataset catalogdb.Access, publications ...catalogdb.VoidPublication) Readers {
	var lists Readers
	if !dataset.Open {
		lists = append(lists, dataset)
	}
	for _, p := range publications {
		if p.Access != nil && !p.Access.Open && p.Access.Serial >= dataset.Serial {
			lists = append(lists, *p.Access)
		}
	}
	return lists
}

// Admit reports whether a member is among the readers.
func (r Readers) Admit(member trust.Certificate) bool {
	return !slices.ContainsFunc(r, func(list catalogdb.Access) bool { return !decide.Reads(list, member) })
}

// admitGroup reports whether being in a group is enough to be among the readers.
func (r Readers) admitGroup(group string) bool {
	return r.Admit(trust.Certificate{Grant: trust.Grant{Groups: []string{group}}})
}

// Cover reports whether everyone who may read another dataset is among the readers. If so, putting the files in that
// dataset shows them to nobody new.
func (r Readers) Cover(other catalogdb.Access, member func(peer.ID) trust.Member) bool {
	if other.Open {
		return len(r) == 0
	}

	hasOtherGroup := slices.ContainsFunc(other.Groups, func(group string) bool { return !r.admitGroup(group) })
	hasOtherMember := slices.ContainsFunc(other.Members, func(id peer.ID) bool {
		return !r.Admit(member(id).Certificate)
	})
	return !hasOtherGroup && !hasOtherMember
}

// Named returns the readers as a single list of group names and members' keys. It includes each group, and each of the
// given members, that at least one list names and that every list admits.
func (r Readers) Named(members []trust.Member) []string {
	var names []string
	for _, list := range r {
		for _, group := range list.Groups {
			if r.admitGroup(group) {
				names = append(names, group)
			}
		}
		for _, member := range members {
			if slices.Contains(list.Members, member.Subject) && r.Admit(member.Certificate) {
				names = append(names, member.Subject.String())
			}
		}
	}
	return names
}
