package decide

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

func TestWhoMayOrderReplicasAndWhoseShareTheyUse(t *testing.T) {
	member := func(role trust.Role, groups ...string) trust.Certificate {
		return trust.Certificate{Name: "ada", Grant: trust.Grant{Role: role, Groups: groups}}
	}
	for _, c := range []struct {
		member       trust.Certificate
		orders       bool
		asked, group string // none is a refusal
	}{
		{member(trust.Admin), true, "", "cms"}, {member(trust.Admin), true, "atlas", "atlas"},
		{member(trust.Site, "alice", "cms"), true, "", "cms"}, {member(trust.Site, "alice", "cms"), true, "alice", "alice"},
		{member(trust.Site, "alice"), false, "", "alice"}, {member(trust.Site, "alice"), false, "cms", ""},
		{member(trust.Site), false, "", "cms"}, {member(trust.Guest, "cms"), false, "atlas", ""},
	} {
		group, err := Charge(c.member, "cms", c.asked)
		check.That(t, group == c.group && (err == nil) == (group != "") && (MayOrder(c.member, "cms") == nil) == c.orders, "%+v: %q, %v", c, group, err)
	}
}
