package trust

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
)

// isVoid reports whether some revocations, listed by subject, make an act invalid. They do if the author of the act,
// or of any certificate in the chain above it, is revoked and the revocation does not keep that record.
// A revocation never makes itself void.
func isVoid(a *signedAct, revocations map[peer.ID][]*signedAct) bool {
	for link := a; link != nil; link = link.authority {
		for _, r := range revocations[link.Author] {
			if r != a && !slices.Contains(r.revocation.Keep, link.ID) {
				return true
			}
		}
	}
	return false
}

// resolveRevocations returns the revocations that are in force, by subject. A revocation is in force unless another
// that is in force makes it void. If admins have revoked each other, the admin nearer to the founder wins.
func resolveRevocations(revocations []*signedAct) map[peer.ID][]*signedAct {
	undecided := slices.SortedFunc(slices.Values(revocations), bySeniority)
	inForce := map[peer.ID][]*signedAct{}

	for len(undecided) > 0 {
		// Uphold the revocations that no undecided revocation could make void.
		bySubject := map[peer.ID][]*signedAct{}
		for _, r := range undecided {
			bySubject[r.revocation.Subject] = append(bySubject[r.revocation.Subject], r)
		}
		upheld := slices.DeleteFunc(slices.Clone(undecided), func(r *signedAct) bool { return isVoid(r, bySubject) })

		// If there is none, the revocations form a cycle. The most senior that makes another void breaks it.
		if len(upheld) == 0 {
			senior := slices.IndexFunc(undecided, func(r *signedAct) bool { return voidsAny(r, undecided) })
			upheld = []*signedAct{undecided[senior]}
		}

		decided := map[*signedAct]bool{}
		for _, r := range upheld {
			inForce[r.revocation.Subject] = append(inForce[r.revocation.Subject], r)
			decided[r] = true
		}
		undecided = slices.DeleteFunc(undecided, func(r *signedAct) bool { return decided[r] || isVoid(r, inForce) })
	}
	return inForce
}

// voidsAny reports whether the revocation r, if it were in force, would make any of the others void.
func voidsAny(r *signedAct, others []*signedAct) bool {
	alone := map[peer.ID][]*signedAct{r.revocation.Subject: {r}}
	return slices.ContainsFunc(others, func(other *signedAct) bool { return isVoid(other, alone) })
}

// bySeniority orders acts by the seniority of their authors: first by distance from the founder, and then by the date
// of the author's certificate. It ignores an act's own date, which its author could backdate.
func bySeniority(a, b *signedAct) int {
	if a.depth != b.depth || a.depth == 0 {
		return cmp.Compare(a.depth, b.depth)
	}
	x, y := a.authority, b.authority
	return cmp.Or(cmp.Compare(x.Time, y.Time), bytes.Compare(x.ID[:], y.ID[:]), bytes.Compare(a.ID[:], b.ID[:]))
}
