package simulation

import (
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// The tests in this file are about commands that must not report success while files are in danger.

func TestPublishingACopyAgainReplacesWhatHasGoneFromTheRoot(t *testing.T) {
	inMesh(t, func(t *testing.T, _ mesh, founder site) {
		founder.plant("/new", three)
		options := node.PublishOptions{Dataset: dataset, Paths: []node.Path{"/new"}, Copy: true}
		check.Must(founder.Node().Publish(t.Context(), options))
		founder.Disk.Erase(world.Replica(dataset) + "/a")

		result := check.Must(founder.Node().Publish(t.Context(), options))
		check.Equal(t, result.Failed, 0)
		check.That(t, founder.has(world.Replica(dataset), three), "the file was not copied again")
	})
}

func TestRetiringWaitsForAFolderThatWasAwayWhenTheDatabaseWasLost(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s, folder := m.joinAs(founder, node.RoleSite, "cms"), "/src/"+string(dataset)
		s.publish(dataset, tiny)
		time.Sleep(time.Minute)
		s.moveFiles(folder, "/away", tiny)
		s.eraseDatabase()
		check.OK(t, s.Start())

		s.retire()
		s.staysNeeded("had files of it in " + folder)

		s.moveFiles("/away", folder, tiny)
		time.Sleep(15 * time.Minute)
		s.awaitRetired()
		check.That(t, founder.hasTiny(), "the site has retired with the only copy")
	})
}

func TestRetiringWaitsForFilesThatAnotherNodePutInTheRoot(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s, author := m.join(founder, node.RoleSite), m.joinAs(founder, node.RoleSite, "cms")
		author.publish(dataset, tiny)
		s.mustGet(tiny)
		author.Stop()
		s.plant(world.Replica(dataset), tiny)

		s.retire()
		s.staysNeeded("files that this site does not count")

		s.verifyDeep()
		s.awaitRetired()
		check.That(t, founder.hasTiny(), "the site has retired with the only copy")
	})
}

func TestRetiringWaitsForRegisteredFiles(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.joinAs(founder, node.RoleSite, "cms")
		s.plant("/new", tiny)
		check.Must(s.Node().Register(t.Context(), node.PublishOptions{Dataset: dataset, Paths: []node.Path{"/new"}}))

		s.retire()
		s.staysNeeded("registered here and not released")

		check.Must(s.Node().Release(t.Context(), node.ReleaseOptions{Dataset: dataset}))
		s.awaitRetired()
		check.That(t, founder.hasTiny(), "the site has retired with the only copy")
	})
}

func TestRetiringStopsOrderingJobsAtASiteThatSharesItsFolder(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.joinAs(founder, node.RoleSite, "cms")
		s.publish(dataset, tiny)
		founder.mount("/nfs", s, "/src/"+string(dataset), simdisk.MountOptions{})
		founder.adoptFolder("/nfs")

		s.retire()
		s.staysNeeded("no separate copy")
		check.Equal(t, len(check.Must(founder.Node().Jobs(t.Context(), node.JobQuery{}))), 2)
	})
}

func TestRevokingASilentOwnerDoesNotQuietlyVoidItsUndo(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		owner := m.joinAs(founder, node.RoleSite, "cms")
		founder.publishCopy(tiny)
		check.Must(founder.destroy(node.DestroyOptions{Dataset: dataset, Wait: time.Hour}))
		time.Sleep(time.Minute)
		owner.Stop()

		_, err := founder.revoke(node.RevokeOptions{Site: owner.Name})
		check.Fails(t, err, "may have undone the order to destroy", string(dataset))
		founder.warnsBeforeRevoking(owner, "the destruction goes ahead")

		check.Must(founder.destroy(node.DestroyOptions{Dataset: dataset, Undo: true}))
		check.Must(founder.revoke(node.RevokeOptions{Site: owner.Name}))
	})
}

func TestAnUndoSurvivesTheLossOfTheDatabaseAsSoonAsItHasReturned(t *testing.T) {
	inMesh(t, func(t *testing.T, _ mesh, founder site) {
		founder.publishCopy(tiny)
		check.Must(founder.destroy(node.DestroyOptions{Dataset: dataset, Wait: time.Hour}))
		time.Sleep(time.Minute)
		check.Must(founder.destroy(node.DestroyOptions{Dataset: dataset, Undo: true}))
		founder.Crash()
		founder.eraseDatabase()
		check.OK(t, founder.Start())

		time.Sleep(2 * time.Hour)
		check.That(t, founder.hasTiny() && !founder.dataset().Destroyed, "the undo was lost")
	})
}

func TestANewDatabaseThatReachesNoSiteDoesNotSayThatNothingIsAtRisk(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		founder.publish(dataset, tiny)
		founder.Stop()
		s.eraseDatabase()
		check.OK(t, s.Start())

		_, err := kv.Collect(s.Node().AtRisk(t.Context(), node.DatasetQuery{}))
		check.Fails(t, err, "there may be others", "no other site can be reached")
	})
}
