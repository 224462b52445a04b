package policy

import (
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/trust"
)

func TestWhoMayPublishWhere(t *testing.T) {
	for role, want := range map[trust.Role][3]bool{
		trust.Admin: {true, true, true}, trust.Site: {true, true, false}, trust.Guest: {true, false, false},
	} {
		member := trust.Certificate{Name: "me", Grant: trust.Grant{Role: role, Groups: []string{"cms"}}}
		for i, scope := range []string{"me", "cms", "atlas"} {
			check.That(t, (MayPublish(member, scope) == nil) == want[i], "%s in %s", role, scope)
		}
	}
}

func TestSubscriptionsAddUp(t *testing.T) {
	all := []Subscription{{"a:*", []string{"*.root"}, -2}, {"*:x*", []string{"*.nc"}, -1}, {"a:xy", nil, -3}}
	want, _ := Want(all, "a:x")
	check.Equal(t, want, Subscription{"a:x", []string{"*.root", "*.nc"}, -1})
	want, _ = Want(all, "a:xy")
	check.Equal(t, want, Subscription{"a:xy", nil, -1})
	_, wanted := Want(all, "b:y")
	check.That(t, !wanted, "b:y is wanted")
}
