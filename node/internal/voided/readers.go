package voided

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Readers are lists of readers that all apply to some voided files. With no list, every member may read them.
type Readers []catalogdb.Access

// ReadersOf returns who may read the files of void publications: those who may read their dataset, and whom their
// authors named, unless the dataset's readers have been changed since.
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

func (r Readers) admitGroup(group string) bool {
	return r.Admit(trust.Certificate{Grant: trust.Grant{Groups: []string{group}}})
}

// Cover reports whether everyone who may read another dataset is among the readers.
func (r Readers) Cover(other catalogdb.Access, member func(peer.ID) trust.Member) bool {
	if other.Open {
		return len(r) == 0
	}
	hasOtherGroup := slices.ContainsFunc(other.Groups, func(group string) bool { return !r.admitGroup(group) })
	hasOtherMember := slices.ContainsFunc(other.Members, func(id peer.ID) bool { return !r.Admit(member(id).Certificate) })
	return !hasOtherGroup && !hasOtherMember
}

// Named returns the groups, and the keys of those of some members, that a list names and all lists admit.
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
