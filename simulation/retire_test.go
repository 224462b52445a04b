package simulation

import (
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// retire tells the site to retire, and returns the state of its retirement.
func (s site) retire() node.Retirement { return check.Must(s.Node().Retire(s.t.Context(), true)) }

func (s site) awaitRetired() {
	s.t.Helper()
	eventually(s.t, "the site has retired", func() bool { return s.Node().Retirement().Done })
}

// staysNeeded checks that, three minutes later, the dataset still keeps the site from retiring, and that the reason
// contains the given words.
func (s site) staysNeeded(words string) {
	s.t.Helper()
	time.Sleep(3 * time.Minute)
	r := s.Node().Retirement()
	check.That(s.t, !r.Done && strings.Contains(r.Waiting[dataset], words), "the retirement is %+v", r)
}

// warnsBeforeRevoking checks that a dry run of revoking a member has warnings that name the dataset, and that contain
// the given words.
func (s site) warnsBeforeRevoking(member site, words string) {
	s.t.Helper()
	result := check.Must(s.revoke(node.RevokeOptions{Site: member.Name, DryRun: true}))
	all := strings.Join(result.Warnings, "\n")
	check.That(s.t, strings.Contains(all, words) && strings.Contains(all, string(dataset)), "the result is %+v", result)
}

func TestRetiringAndRevokingMindAnOnlyCopyThatIsOffline(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.joinAs(founder, node.RoleSite, "cms")
		folder := "/src/" + string(dataset)
		s.publish(dataset, tiny)
		s.moveFiles(folder, "/away", tiny)
		s.Crash()
		check.OK(t, s.Start())
		time.Sleep(time.Minute)

		s.retire()
		s.staysNeeded("mount its disk")
		founder.warnsBeforeRevoking(s, "not mounted")

		s.moveFiles("/away", folder, tiny)
		s.awaitRetired()
		check.That(t, founder.hasTiny(), "the site has retired with the only copy")
	})
}

func TestRetiringWaitsForADamagedFileOnlyIfNoOtherSiteHasIt(t *testing.T) {
	for _, elsewhere := range []bool{false, true} {
		inMesh(t, func(t *testing.T, m mesh, founder site) {
			other := m.join(founder, node.RoleSite)
			founder.publishCopy(three)
			if elsewhere {
				other.replicate()
			}
			check.OK(t, founder.Disk.Rot(world.Replica(dataset)+"/a", 0))
			founder.verifyDeep()

			founder.retire()
			if elsewhere {
				founder.awaitRetired()
			} else {
				founder.staysNeeded(`"a" is damaged`)
			}
		})
	}
}

func TestRetiringWaitsForANewDatabaseToCountTheRoot(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.joinAs(founder, node.RoleSite, "cms")
		s.publishCopy(tiny)
		time.Sleep(time.Minute)
		s.eraseDatabase()
		check.OK(t, s.Start())

		s.retire()
		s.awaitRetired()
		check.That(t, founder.hasTiny(), "the site has retired with the only copy")
	})
}

func TestRetiringFindsWhatANewDatabaseHasOnTape(t *testing.T) {
	onTapeOnly(t, three, 100*mib, func(t *testing.T, _ mesh, founder, s site, id node.RuleID) {
		check.Must(founder.Node().RemoveRule(t.Context(), id))
		time.Sleep(time.Minute)
		s.eraseDatabase()
		check.OK(t, s.Start())

		s.retire()
		s.awaitRetired()
		check.That(t, founder.has(world.Replica(dataset), three), "the site has retired with the only copy")
	})
}

func TestARetiredSiteThatIsAskedAgainJudgesAfresh(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.joinAs(founder, node.RoleSite, "cms")
		s.retire()
		s.awaitRetired()
		check.That(t, s.retire().Done, "nothing has changed, and the site is needed again")

		s.publish(dataset, tiny)
		check.That(t, !s.retire().Done, "the site has the only copy of a new dataset")
		s.awaitRetired()

		founder.Disk.Erase(world.Replica(dataset) + "/a")
		founder.verifyDeep()
		check.That(t, !s.retire().Done, "the keeper has lost its copy")
	})
}

func TestRetiringNamesARuleThatNoOtherSiteMatches(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		m.join(founder, node.RoleSite)
		founder.publishCopy(tiny)
		id := founder.rule(node.RuleOptions{Copies: 1, On: founder.Name})
		founder.retire()
		founder.staysNeeded("ferry rule rm " + string(id))
	})
}

func TestADryRunOfRevokingWarnsOfVoidedFiles(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holder, writer := m.voidByClosing(founder)

		founder.warnsBeforeRevoking(holder, "voided files")
		founder.warnsBeforeRevoking(writer, "voided files")
	})
}
