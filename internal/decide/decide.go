// Package decide makes a mesh's decisions. Facts go in and verdicts come out: it reads no clock
// and does no I/O, so every site that knows the same facts decides alike.
package decide

import (
	"cmp"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
)

// MayPublish returns nil if a member may write to a scope. An admin may write to any, a site to
// those of its groups, and everyone to the scope of their own name.
func MayPublish(member trust.Certificate, scope string) error {
	return checkScope(member, scope, "publish in")
}

// MayOrder returns nil if a member may have another site replicate datasets of a scope. That takes what
// publishing there does, and a guest never may.
func MayOrder(member trust.Certificate, scope string) error {
	if member.Role == trust.Guest {
		return errkind.Denied("%s is a guest, and can have no jobs", member.Name)
	}
	return checkScope(member, scope, "order other sites' replicas in")
}

// MayRule returns nil if a member may make or remove rules with a pattern. That takes what publishing in its scope
// does, and a guest never may.
func MayRule(member trust.Certificate, pattern catalog.Pattern) error {
	if member.Role == trust.Guest {
		return errkind.Denied("%s is a guest, and can make no rules", member.Name)
	}
	return checkScope(member, cmp.Or(pattern.Scope(), "*"), "make or remove rules for")
}

func checkScope(member trust.Certificate, scope, act string) error {
	scopes := []string{member.Name}
	if member.Role == trust.Site {
		scopes = append(scopes, member.Groups...)
	}
	if member.Role == trust.Admin || slices.Contains(scopes, scope) {
		return nil
	}
	return errkind.Denied("%s may not %s scope %s, only in %s", member.Name, act, scope, strings.Join(scopes, ", "))
}

// Charge returns the group whose share of links a member's transfer of a scope's data uses: the one asked
// for, if that is not empty. A member can use only its own groups', unless it is an admin. One that has no
// group goes by the scope.
func Charge(member trust.Certificate, scope, asked string) (string, error) {
	own := member.Groups
	if len(own) == 0 {
		own = []string{scope}
	}
	switch {
	case asked == "" && (slices.Contains(own, scope) || member.Role == trust.Admin):
		return scope, nil
	case asked == "":
		return own[0], nil
	case slices.Contains(own, asked) || member.Role == trust.Admin:
		return asked, trust.CheckName("group name", asked)
	default:
		return "", errkind.Denied("%s may not use the share of group %.64q, only that of %s", member.Name, asked, strings.Join(own, ", "))
	}
}
