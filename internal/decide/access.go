package decide

import (
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Readers works out who may read a dataset from all that has been said of it, in any order. Only a reader can
// change that, and changes that were made at once let in only those whom all of them name.
func Readers(said []catalogdb.Statement, member func(peer.ID) trust.Member) catalogdb.Access {
	said = slices.SortedFunc(slices.Values(said), func(a, b catalogdb.Statement) int { return cmp.Compare(a.Serial, b.Serial) })
	now := catalogdb.Access{Open: true}
	before := now
	for _, s := range said {
		if s.Serial > now.Serial {
			before = now
		}
		// Leaving a group undoes nothing that was done while in it.
		author := member(s.Author)
		author.Groups = slices.Concat(author.Groups, author.Former)
		switch {
		case !Reads(before, author.Certificate):
		case s.Serial > now.Serial, now.Open:
			now = s.Access
		case !s.Open:
			now.Groups, now.Members = intersection(now.Groups, s.Groups), intersection(now.Members, s.Members)
		}
	}
	return now
}

func intersection[T comparable](a, b []T) []T {
	return slices.DeleteFunc(slices.Clone(a), func(each T) bool { return !slices.Contains(b, each) })
}

// Reads reports whether a member is among a dataset's readers. An admin always is.
func Reads(a catalogdb.Access, member trust.Certificate) bool {
	return a.Open || member.Role == trust.Admin || slices.Contains(a.Members, member.Subject) || len(intersection(a.Groups, member.Groups)) > 0
}
