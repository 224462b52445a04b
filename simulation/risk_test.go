package simulation

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
)

// atRisk describes each dataset at risk as "NAME COPIES [SITES]". If the site is not serving, it uses a transient node.
func (s site) atRisk() (found []string) {
	s.t.Helper()
	list := func(n *node.Node) error {
		for _, d := range check.All(s.t, n.AtRisk(s.t.Context(), node.DatasetQuery{})) {
			found = append(found, fmt.Sprint(d.Name, " ", d.Copies, " ", d.Sites))
		}
		return nil
	}

	if s.Node() == nil {
		check.OK(s.t, s.Visit(list))
	} else {
		check.OK(s.t, list(s.Node()))
	}
	return found
}

func (s site) hasAlarm(kind node.AlarmKind) bool {
	return slices.ContainsFunc(s.Node().Status().Alarms, func(a node.Alarm) bool { return a.Kind == kind })
}

// replicateOnly replicates some files of the dataset, and waits until they have arrived.
func (s site) replicateOnly(paths ...node.Path) {
	s.t.Helper()
	o := node.ReplicateOptions{Dataset: dataset, Choice: node.Choice{Files: paths}}
	s.await(check.Must(s.Node().Replicate(s.t.Context(), o)).ID, node.JobDone)
}

func TestRiskIsCountedByFileAndLeavesGuestsOut(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		a := m.join(founder, node.RoleSite)
		b := m.join(founder, node.RoleSite)
		laptop := m.join(founder, node.RoleGuest)
		founder.publish(dataset, onePage)
		laptop.mustGet(onePage)
		check.Equal(t, laptop.atRisk(), []string{"cms:run 1 [founder]"})

		a.replicateOnly("a")
		check.Equal(t, laptop.atRisk(), []string{"cms:run 1 [founder m1]"})
		b.replicateOnly("b")
		check.Equal(t, laptop.atRisk(), nil)

		founder.Stop()
		check.Equal(t, a.atRisk(), []string{"cms:run 1 [m1 m2]"})
		b.Stop()
		check.Equal(t, a.atRisk(), []string{"cms:run 0 [m1]"})
	})
}

func TestACopyOnTapeCountsAgainstRisk(t *testing.T) {
	onTapeOnly(t, onePage, 0, func(t *testing.T, _ mesh, founder, s site, _ node.RuleID) {
		check.Equal(t, founder.atRisk(), []string{"cms:run 1 [m1]"})
		s.replicate()
		check.Equal(t, founder.atRisk(), nil)
	})
}

func TestSitesThatShareALibraryAreOneCopyAtRisk(t *testing.T) {
	onTapeOnly(t, onePage, 0, func(t *testing.T, m mesh, founder, s site, _ node.RuleID) {
		other := m.joinWith(founder, "DE", func(other site) {
			other.ShareTape(s.tape)
			other.toml += s.tape.TOML()
		})
		time.Sleep(time.Minute)
		other.verify(node.VerifyOptions{}) // The second site finds the files in the shared library.
		eventually(t, "both sites claim the files", func() bool { return len(founder.holders()) == 2 })
		time.Sleep(10 * time.Minute)
		check.Equal(t, founder.atRisk(), []string{"cms:run 1 [m1 m2]"})
	})
}

func TestASiteWarnsOfItsOwnDatasetsAtRiskAfterAWhile(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		bystander := m.join(founder, node.RoleSite)
		founder.publish(dataset, onePage)
		time.Sleep(50 * time.Minute)
		check.Equal(t, founder.Node().Status().AtRisk, node.RiskSummary{OneCopy: 1})
		check.That(t, !founder.hasAlarm(node.AlarmRisk), "a fresh dataset has raised an alarm")
		eventually(t, "the alarm is raised", func() bool { return founder.hasAlarm(node.AlarmRisk) })
		check.Equal(t, bystander.Node().Status().AtRisk, node.RiskSummary{})

		s.replicate()
		time.Sleep(6 * time.Minute)
		check.Equal(t, founder.Node().Status().AtRisk, node.RiskSummary{})
		check.That(t, !founder.hasAlarm(node.AlarmRisk), "the alarm is still raised")

		s.Crash()
		eventually(t, "the lost holder is missed", func() bool { return founder.Node().Status().AtRisk.OneCopy == 1 })
	})
}

func TestAGrowingDatasetWhoseFilesAreCopiedInTimeRaisesNoAlarm(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		for i := range 8 { // The newest file never has a second copy.
			founder.publish(dataset, files{fmt.Sprint(i): {byte(i)}})
			if i > 0 {
				s.replicateOnly(node.Path(fmt.Sprint(i - 1)))
			}
			time.Sleep(20 * time.Minute)
			check.Equal(t, founder.Node().Status().AtRisk.OneCopy, 1)
			check.That(t, !founder.hasAlarm(node.AlarmRisk), "there is an alarm after %d files", i+1)
		}
	})
}

func TestALargeMeshFindsHoldersThatNoRuleNames(t *testing.T) {
	skipIfShort(t)
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		var sites []site
		for range 33 {
			sites = append(sites, m.join(founder, node.RoleSite))
		}
		founder.publish(dataset, onePage)
		check.Equal(t, sites[0].atRisk(), []string{"cms:run 1 [founder]"})
		sites[20].replicate()
		eventually(t, "the second copy is found", func() bool { return len(sites[0].atRisk()) == 0 })
	})
}
