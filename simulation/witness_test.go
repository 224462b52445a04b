package simulation

import (
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
)

// These tests are about acts that can void files, such as closing a dataset or revoking a member. Such an act must
// first hear from the sites that could know of those files.

func (s site) closeDataset(force bool) (node.PublishResult, error) {
	return s.Node().CloseDataset(s.t.Context(), node.CloseOptions{Dataset: dataset, Force: force})
}

func (s site) revoke(o node.RevokeOptions) (node.RevokeResult, error) {
	return s.Node().RevokeAndReport(s.t.Context(), o)
}

func TestClosingNeedsTheWritersAndHoldersAndNoOtherSite(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holder := m.holderOfTiny(founder)
		writer := m.joinAs(founder, node.RoleSite, "cms")
		m.join(founder, node.RoleGuest)
		m.joinAs(founder, node.RoleSite, "atlas").Stop()
		time.Sleep(time.Minute)

		for silent, why := range map[site]string{holder: "holds cms:run", writer: "may publish into cms:run"} {
			silent.Stop()
			_, err := founder.closeDataset(false)
			check.Fails(t, err, "cannot hear from "+silent.Name+", which "+why, "--force")
			check.OK(t, silent.Start())
		}

		// The founder learns of a publication that only the writer knows, before it closes the dataset.
		heal := m.Net.Isolate(writer.Host)
		writer.publish(dataset, files{"late": []byte("2")})
		heal()
		closed := check.Must(founder.closeDataset(false))
		check.That(t, closed.Closed && closed.Files == 2 && closed.Warnings == nil, "the result is %+v", closed)
	})
}

func TestRevokingNeedsTheHoldersButNotTheMemberNorAnUnrelatedSite(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holder := m.holderOfTiny(founder)
		member := m.joinAs(founder, node.RoleSite, "cms")
		m.join(founder, node.RoleGuest)
		m.joinAs(founder, node.RoleSite, "atlas")
		m.joinAs(founder, node.RoleSite, "atlas")
		m.joinAs(founder, node.RoleSite, "atlas").Stop()
		member.publish("cms:copied", tiny)
		holder.awaitReplica("cms:copied", tiny)
		check.OK(t, holder.Node().Unsubscribe(t.Context(), "*", ""))
		member.publish("cms:only", tiny)
		time.Sleep(time.Minute)

		preview := check.Must(founder.revoke(node.RevokeOptions{Site: member.Name, DryRun: true}))
		check.That(t, preview.Warnings == nil, "the warnings are %q", preview.Warnings)
		check.Equal(t, preview.OnlyHolderOf, []catalog.Name{"cms:only"})

		member.Stop()
		leave := node.GrantOptions{Site: member.Name, Leave: []string{"cms"}}
		_, err := founder.Node().Grant(t.Context(), leave)
		check.Fails(t, err, "cannot hear from "+member.Name)

		holder.Stop()
		_, err = founder.revoke(node.RevokeOptions{Site: member.Name})
		check.Fails(t, err, "cannot hear from "+holder.Name+", which holds cms:copied", "cms:only")

		check.OK(t, holder.Start())
		time.Sleep(time.Minute)
		revoked := check.Must(founder.revoke(node.RevokeOptions{Site: member.Name}))
		check.Equal(t, revoked.OnlyHolderOf, []catalog.Name{"cms:only"})
		check.That(t, strings.HasPrefix(revoked.Warnings[0], member.Name+" did not answer"),
			"the warnings are %q", revoked.Warnings)
	})
}

func TestAnAdminThatIsCutOffRevokesOnlyByForce(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		other := m.joinAs(founder, node.RoleSite, "atlas")
		guest := m.join(founder, node.RoleGuest)
		m.Net.Isolate(founder.Host)

		_, err := founder.Node().Revoke(t.Context(), guest.Name)
		check.Fails(t, err, "cannot hear from "+other.Name)
		forced := check.Must(founder.revoke(node.RevokeOptions{Site: guest.Name, Force: true}))
		check.That(t, strings.Contains(forced.Warnings[0], other.Name), "the warnings are %q", forced.Warnings)
	})
}
