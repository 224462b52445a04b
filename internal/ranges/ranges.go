// Package ranges represents sets of integers as sorted ranges, so that a set's size in memory depends on its number of
// gaps and not on its number of members. ferry uses them for sets of chunks.
package ranges

import (
	"cmp"
	"iter"
	"slices"
	"sort"
)

// A Range is the integers from Lo up to, but not including, Hi.
type Range struct {
	_      struct{} `cbor:",toarray"`
	Lo, Hi int64
}

// New returns the range from lo up to hi.
func New(lo, hi int64) Range { return Range{Lo: lo, Hi: hi} }

// One returns the range that has only n.
func One(n int64) Range { return New(n, n+1) }

// Len returns the number of integers in r.
func (r Range) Len() int64 { return r.Hi - r.Lo }

// Shift returns r with by added to each integer.
func (r Range) Shift(by int64) Range { return New(r.Lo+by, r.Hi+by) }

// Clip returns the part of r that is in s, which may be empty.
func (r Range) Clip(s Range) Range { return New(max(r.Lo, s.Lo), min(r.Hi, s.Hi)) }

// A Set is a list of ranges in ascending order, with a gap between each range and the next. Append is the only method
// that may modify its receiver.
type Set []Range

// Of returns the set of the integers in r.
func Of(r Range) Set {
	if r.Len() <= 0 {
		return nil
	}
	return Set{r}
}

// Valid reports whether s is well formed and has no negative member. Call it on any set that comes from a peer.
func (s Set) Valid() bool {
	end := int64(-1)
	for _, r := range s {
		if r.Lo <= end || r.Hi <= r.Lo {
			return false
		}
		end = r.Hi
	}
	return true
}

// Len returns the number of integers in s.
func (s Set) Len() (n int64) {
	for _, r := range s {
		n += r.Len()
	}
	return n
}

// All yields the integers in s, in order.
func (s Set) All() iter.Seq[int64] {
	return func(yield func(int64) bool) {
		for _, r := range s {
			for n := r.Lo; n < r.Hi; n++ {
				if !yield(n) {
					return
				}
			}
		}
	}
}

// Covers reports whether all of r is in s.
func (s Set) Covers(r Range) bool {
	rest := s.from(r.Lo)
	return len(rest) > 0 && rest[0].Lo <= r.Lo && r.Hi <= rest[0].Hi
}

// from returns s without the ranges that end at or before n.
func (s Set) from(n int64) Set {
	return s[sort.Search(len(s), func(i int) bool { return s[i].Hi > n }):]
}

// Append adds r, which must not start before the last range of s does. Like the built-in, it may
// reuse the memory of s.
func (s Set) Append(r Range) Set {
	if r.Len() <= 0 {
		return s
	}
	if last := len(s) - 1; last >= 0 && r.Lo <= s[last].Hi {
		s[last].Hi = max(s[last].Hi, r.Hi)
		return s
	}
	return append(s, r)
}

// Union returns the integers in s or t.
func (s Set) Union(t Set) (out Set) {
	for len(s) > 0 || len(t) > 0 {
		if len(s) == 0 || len(t) > 0 && t[0].Lo < s[0].Lo {
			s, t = t, s
		}
		out = out.Append(s[0])
		s = s[1:]
	}
	return slices.Clip(out)
}

// UnionOf returns the integers in any of many sets.
func UnionOf(sets []Set) (out Set) {
	all := slices.Concat(sets...)
	slices.SortFunc(all, func(a, b Range) int { return cmp.Compare(a.Lo, b.Lo) })
	for _, r := range all {
		out = out.Append(r)
	}
	return out
}

// Intersect returns the integers in both s and t.
func (s Set) Intersect(t Set) (out Set) {
	for _, r := range s {
		t = t.from(r.Lo)
		for i := 0; i < len(t) && t[i].Lo < r.Hi; i++ {
			out = append(out, r.Clip(t[i]))
		}
	}
	return out
}

// Subtract returns the integers in s but not in t.
func (s Set) Subtract(t Set) (out Set) {
	for _, r := range s {
		t = t.from(r.Lo)
		for i := 0; i < len(t) && t[i].Lo < r.Hi; i++ {
			out = out.Append(New(r.Lo, t[i].Lo))
			r.Lo = t[i].Hi
		}
		out = out.Append(r)
	}
	return out
}
