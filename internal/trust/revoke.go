package trust

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
)

// void reports whether one of the revocations cuts off a, or a certificate that a rests on.
func void(a *act, revocations map[peer.ID][]*act) bool {
	for link := a; link != nil; link = link.authority {
		for _, r := range revocations[link.Author] {
			if r != a && !slices.Contains(r.revocation.Keep, link.ID) {
				return true
			}
		}
	}
	return false
}

// settle returns the revocations that count, by subject. One counts unless another that counts
// makes it void. Where admins have revoked each other, the one nearer the founder prevails.
func settle(revocations []*act) map[peer.ID][]*act {
	open := slices.SortedFunc(slices.Values(revocations), bySeniority)
	inForce := map[peer.ID][]*act{}
	for len(open) > 0 {
		challengers := map[peer.ID][]*act{}
		for _, r := range open {
			challengers[r.revocation.Subject] = append(challengers[r.revocation.Subject], r)
		}
		upheld := slices.DeleteFunc(slices.Clone(open), func(r *act) bool { return void(r, challengers) })
		if len(upheld) == 0 {
			upheld = []*act{open[slices.IndexFunc(open, func(r *act) bool { return voidsAny(r, open) })]}
		}
		decided := map[*act]bool{}
		for _, r := range upheld {
			inForce[r.revocation.Subject], decided[r] = append(inForce[r.revocation.Subject], r), true
		}
		open = slices.DeleteFunc(open, func(r *act) bool { return decided[r] || void(r, inForce) })
	}
	return inForce
}

func voidsAny(r *act, others []*act) bool {
	alone := map[peer.ID][]*act{r.revocation.Subject: {r}}
	return slices.ContainsFunc(others, func(other *act) bool { return void(other, alone) })
}

// bySeniority orders acts by when their authors were invited, which an author cannot backdate.
func bySeniority(a, b *act) int {
	if a.depth != b.depth || a.depth == 0 {
		return cmp.Compare(a.depth, b.depth)
	}
	x, y := a.authority, b.authority
	return cmp.Or(cmp.Compare(x.Time, y.Time), bytes.Compare(x.ID[:], y.ID[:]), bytes.Compare(a.ID[:], b.ID[:]))
}
