package decide

import (
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/trust"
)

func TestWhoMayPublishWhere(t *testing.T) {
	for role, want := range map[trust.Role][]string{
		trust.Admin: {"me", "cms", "atlas"},
		trust.Site:  {"me", "cms"},
		trust.Guest: {"me"},
	} {
		member := trust.Certificate{Name: "me", Grant: trust.Grant{Role: role, Groups: []string{"cms"}}}
		var allowed []string
		for _, scope := range []string{"me", "cms", "atlas"} {
			if MayPublish(member, scope) == nil {
				allowed = append(allowed, scope)
			}
		}
		check.Equal(t, allowed, want)
	}
}

func TestWhoMayOrderReplicasAndWhoseShareTheyUse(t *testing.T) {
	member := func(role trust.Role, groups ...string) trust.Certificate {
		return trust.Certificate{Name: "ada", Grant: trust.Grant{Role: role, Groups: groups}}
	}
	for _, c := range []struct {
		member   trust.Certificate
		mayOrder bool
		asked    string
		charged  string // empty if Charge must refuse
	}{
		{member(trust.Admin), true, "", "cms"},
		{member(trust.Admin), true, "atlas", "atlas"},
		{member(trust.Site, "alice", "cms"), true, "", "cms"},
		{member(trust.Site, "alice", "cms"), true, "alice", "alice"},
		{member(trust.Site, "alice"), false, "", "alice"},
		{member(trust.Site, "alice"), false, "cms", ""},
		{member(trust.Site), false, "", "cms"},
		{member(trust.Guest, "cms"), false, "atlas", ""},
	} {
		group, err := ShareGroup(c.member, "cms", c.asked)
		check.That(t, group == c.charged && (err == nil) == (group != ""), "%+v: charged %q, %v", c, group, err)

		err = MayOrder(c.member, "cms")
		check.That(t, (err == nil) == c.mayOrder, "%+v: ordering gives %v", c, err)
	}
}
