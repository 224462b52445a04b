// Package decide makes a mesh's decisions. Facts go in and answers come out. The package reads no clock and does no
// I/O, so sites that know the same facts decide alike, without a coordinator.
//
// It answers five questions:
//
//   - May a member publish, order replicas or make a rule? See [MayPublish], [MayOrder] and [MayRule].
//   - Who may read a dataset? See [Readers] and [Reads].
//   - Which sites must keep a dataset for a [Rule]? [Place] takes each site's [SiteReport] and returns a [Placement].
//   - May a site delete its copy? See [Deletion.Check].
//   - Which copies should be evicted to make room? See [Quota].
//
// The services in node/internal gather the facts and act on the answers. Package policy offers placement and deletion
// to outside programs.
package decide

import (
	"cmp"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
)

// MayPublish returns nil if a member may publish in a scope. An admin may publish in any scope, a site in the scopes
// of its groups, and every member in the scope of its own name.
func MayPublish(member trust.Certificate, scope string) error {
	return checkScope(member, scope, "publish in")
}

// MayOrder returns nil if a member may ask another site to replicate datasets of a scope. The member needs the right
// to publish in that scope, and must not be a guest.
func MayOrder(member trust.Certificate, scope string) error {
	if member.Role == trust.Guest {
		return errkind.Denied("%s is a guest, and can have no jobs", member.Name)
	}
	return checkScope(member, scope, "order other sites' replicas in")
}

// MayRule returns nil if a member may make or remove rules with a pattern. The member needs the right to publish in
// the pattern's scope, and must not be a guest. Only an admin may use a pattern that matches several scopes.
func MayRule(member trust.Certificate, pattern catalog.Pattern) error {
	if member.Role == trust.Guest {
		return errkind.Denied("%s is a guest, and can make no rules", member.Name)
	}
	return checkScope(member, cmp.Or(pattern.Scope(), "*"), "make or remove rules for")
}

// checkScope returns nil if a member may publish in a scope. The error says that the member may not do the action.
func checkScope(member trust.Certificate, scope, action string) error {
	scopes := []string{member.Name}
	if member.Role == trust.Site {
		scopes = append(scopes, member.Groups...)
	}
	if member.Role == trust.Admin || slices.Contains(scopes, scope) {
		return nil
	}
	return errkind.Denied("%s may not %s scope %s, only in %s", member.Name, action, scope, strings.Join(scopes, ", "))
}

// ShareGroup returns the group whose share of the links is used when a member transfers data of a scope.
//
// If the member has asked for a group, that must be one of its own, unless it is an admin. Otherwise the scope's group
// is used if the member may use it, and else the member's first group. A member with no groups is treated as if it
// were in the scope's group.
func ShareGroup(member trust.Certificate, scope, asked string) (string, error) {
	own := member.Groups
	if len(own) == 0 {
		own = []string{scope}
	}
	mayUse := func(group string) bool { return member.Role == trust.Admin || slices.Contains(own, group) }

	switch {
	case asked == "" && mayUse(scope):
		return scope, nil
	case asked == "":
		return own[0], nil
	case mayUse(asked):
		return asked, trust.CheckName("group name", asked)
	default:
		return "", errkind.Denied("%s may not use the share of group %.64q, only that of %s",
			member.Name, asked, strings.Join(own, ", "))
	}
}
