// Package policy makes a mesh's decisions. Facts go in and verdicts come out: it reads no clock
// and does no I/O, so every site that knows the same facts decides alike.
package policy

import (
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/trust"
)

// MayPublish returns nil if a member may write to a scope. An admin may write to any, a site to
// those of its groups, and everyone to the scope of their own name.
func MayPublish(member trust.Certificate, scope string) error {
	scopes := []string{member.Name}
	if member.Role == trust.Site {
		scopes = append(scopes, member.Groups...)
	}
	if member.Role == trust.Admin || slices.Contains(scopes, scope) {
		return nil
	}
	return fault.Denied("%s may not publish in scope %s, only in %s", member.Name, scope, strings.Join(scopes, ", "))
}

// A Subscription keeps the datasets that match it at this site, present and future.
type Subscription struct {
	Pattern catalog.Pattern `cbor:"1,keyasint" json:"pattern"`
	// Include limits it to the files that match one of these globs.
	Include []string `cbor:"2,keyasint,omitempty" json:"include,omitempty"`
	// Priority orders waiting work, the highest first.
	Priority int `cbor:"3,keyasint,omitempty" json:"priority"`
}

// Want returns the one subscription that asks for as much of a dataset, as urgently, as all the
// given ones together; or false if none matches it.
func Want(subscriptions []Subscription, name catalog.Name) (want Subscription, wanted bool) {
	for _, s := range subscriptions {
		switch {
		case !s.Pattern.Match(name):
			continue
		case !wanted:
			want = Subscription{catalog.Pattern(name), slices.Clone(s.Include), s.Priority}
		case len(s.Include) == 0 || len(want.Include) == 0:
			want.Include = nil
		default:
			want.Include = append(want.Include, s.Include...)
		}
		want.Priority, wanted = max(want.Priority, s.Priority), true
	}
	return want, wanted
}
