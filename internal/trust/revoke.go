package trust

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
)

// isVoid reports whether one of the revocations cuts off a, or a certificate that a rests on.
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

// resolveRevocations returns the revocations that count, by subject. One counts unless another that counts
// makes it void. Where admins have revoked each other, the one nearer the founder prevails.
func resolveRevocations(revocations []*signedAct) map[peer.ID][]*signedAct {
	open := slices.SortedFunc(slices.Values(revocations), bySeniority)
	inForce := map[peer.ID][]*signedAct{}
	for len(open) > 0 {
		challengers := map[peer.ID][]*signedAct{}
		for _, r := range open {
			challengers[r.revocation.Subject] = append(challengers[r.revocation.Subject], r)
		}
		upheld := slices.DeleteFunc(slices.Clone(open), func(r *signedAct) bool { return isVoid(r, challengers) })
		if len(upheld) == 0 {
			upheld = []*signedAct{open[slices.IndexFunc(open, func(r *signedAct) bool { return voidsAny(r, open) })]}
		}
		decided := map[*signedAct]bool{}
		for _, r := range upheld {
			inForce[r.revocation.Subject], decided[r] = append(inForce[r.revocation.Subject], r), true
		}
		open = slices.DeleteFunc(open, func(r *signedAct) bool { return decided[r] || isVoid(r, inForce) })
	}
	return inForce
}

func voidsAny(r *signedAct, others []*signedAct) bool {
	alone := map[peer.ID][]*signedAct{r.revocation.Subject: {r}}
	return slices.ContainsFunc(others, func(other *signedAct) bool { return isVoid(other, alone) })
}

// bySeniority orders acts by when their authors were invited, which an author cannot backdate.
func bySeniority(a, b *signedAct) int {
	if a.depth != b.depth || a.depth == 0 {
		return cmp.Compare(a.depth, b.depth)
	}
	x, y := a.authority, b.authority
	return cmp.Or(cmp.Compare(x.Time, y.Time), bytes.Compare(x.ID[:], y.ID[:]), bytes.Compare(a.ID[:], b.ID[:]))
}
