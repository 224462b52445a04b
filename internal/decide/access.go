package decide

import (
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Readers works out who may read a dataset, from all the statements about its readers, given in any order.
//
// Statements apply in the order of their serial numbers, and one counts only if its author was a reader before that
// serial number. Statements with the same serial number were made concurrently, and together allow only the readers
// that all of them allow.
func Readers(statements []catalogdb.Statement, member func(peer.ID) trust.Member) catalogdb.Access {
	bySerial := func(a, b catalogdb.Statement) int { return cmp.Compare(a.Serial, b.Serial) }
	current := catalogdb.Access{Open: true}
	previous := current // the readers before the serial number that is being applied

	for _, s := range slices.SortedFunc(slices.Values(statements), bySerial) {
		if s.Serial > current.Serial {
			previous = current
		}

		// Leaving a group does not undo what the author did while in the group.
		author := member(s.Author)
		author.Groups = slices.Concat(author.Groups, author.FormerGroups)
		if !Reads(previous, author.Certificate) {
			continue
		}

		if s.Serial > current.Serial || current.Open {
			current = s.Access
		} else if !s.Open {
			current.Groups = intersection(current.Groups, s.Groups)
			current.Members = intersection(current.Members, s.Members)
		}
	}
	return current
}

func intersection[T comparable](a, b []T) []T {
	return slices.DeleteFunc(slices.Clone(a), func(each T) bool { return !slices.Contains(b, each) })
}

// Reads reports whether a member may read a dataset with the given access. An admin always may.
func Reads(a catalogdb.Access, member trust.Certificate) bool {
	if a.Open || member.Role == trust.Admin {
		return true
	}
	return slices.Contains(a.Members, member.Subject) || len(intersection(a.Groups, member.Groups)) > 0
}
