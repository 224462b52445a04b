package simulation

import (
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// Each test here is a sequence of ordinary commands and mishaps that could cost a file its last copy.

var (
	firstDraft  = files{"x": []byte("the first x"), "y": []byte("the first y")}
	secondDraft = files{"x": []byte("the second version of x"), "y": firstDraft["y"]}
	intruder    = files{"x": []byte("another dataset's x")}
	onlyY       = node.Choice{Files: []node.Path{"y"}}
)

// forceGet forces a plain copy of the dataset cms:intruder into a folder, and returns why its file was refused.
func forceGet(t *testing.T, n *node.Node, folder string) (refusal string) {
	t.Helper()
	options := node.GetOptions{Dataset: "cms:intruder", Dest: node.Path(folder), Force: true}
	for _, problem := range check.Must(n.Get(t.Context(), options)).Problems {
		refusal += problem.Reason
	}
	return refusal
}

func TestAccidentalUpdateDuringRecoverySparesAnotherDatasetsFiles(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		founder.publish(dataset, firstDraft)
		check.OK(t, s.Node().Subscribe(t.Context(), node.Subscription{Pattern: catalog.Pattern(dataset)}))
		s.awaitReplica(dataset, firstDraft)
		s.publishAsSecond(world.Replica(dataset))
		time.Sleep(time.Minute)
		s.eraseDatabase()

		founder.publish(dataset, secondDraft)
		check.Must(founder.Node().Withdraw(t.Context(), node.WithdrawOptions{Dataset: dataset, Choice: onlyY}))
		s.awaitRecovery()
		time.Sleep(10 * time.Minute)
		check.That(t, s.has(world.Replica(dataset), firstDraft), "the second dataset has lost its only copies")
	})
}

func TestAccidentalForcedGetDuringRecoveryIsRefused(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish("cms:intruder", intruder)
		s := m.join(founder, node.RoleSite)
		s.publish(dataset, firstDraft)
		s.mount("/view", s, sourceFolder, fuseMount)
		s.plant("/unrelated", files{"x": []byte("a user's own x")})
		time.Sleep(time.Minute)
		s.eraseDatabase()

		check.OK(t, s.Visit(func(n *node.Node) error {
			wantWords(t, forceGet(t, n, sourceFolder), "still recovering", string(dataset), "`ferry verify`")
			wantWords(t, forceGet(t, n, "/view"), "still recovering")
			check.Equal(t, forceGet(t, n, "/unrelated"), "")
			return nil
		}))
		check.That(t, s.has(sourceFolder, firstDraft), "the only copy was replaced")
	})
}

func TestAccidentalForcedGetIntoAnotherNodesRootIsRefused(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish("cms:intruder", intruder)
		founder.publishCopy(firstDraft)
		s := m.join(founder, node.RoleSite)
		s.mount("/nfs", founder, world.Root, fuseMount)

		wantWords(t, forceGet(t, s.Node(), "/nfs/cms/run"), "storage root /nfs")
		check.That(t, founder.has(world.Replica(dataset), firstDraft), "the only copy was replaced")
	})
}

func TestAccidentalEditThatARepairSetAsideOutlivesADestroy(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite).subscribe()
		founder.publish(dataset, firstDraft)
		s.awaitReplica(dataset, firstDraft)
		founder.publish(dataset, secondDraft)
		s.awaitReplica(dataset, secondDraft)
		edit := []byte("a user's edit of y")
		s.plant(world.Replica(dataset), files{"y": edit})
		check.Equal(t, s.verify(node.VerifyOptions{Repair: true}), []string{"changed y repaired"})

		check.Must(founder.destroy(node.DestroyOptions{Wait: time.Second}))
		s.awaitDestroyed()
		time.Sleep(time.Minute)
		check.Equal(t, m.copiesOf(edit), 1)
		check.Equal(t, m.copiesOf(firstDraft["x"]), 0)
	})
}

func TestAccidentalPurgeSparesContentThatAnotherDatasetHasNoCopyOf(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		founder.publish(dataset, firstDraft)
		founder.publishAsSecond(sourceFolder)
		check.OK(t, s.Node().Subscribe(t.Context(), node.Subscription{Pattern: catalog.Pattern(dataset)}))
		s.awaitReplica(dataset, firstDraft)

		// The edit destroys the second dataset's copy of x. The withdrawal leaves its copy of y alone.
		founder.publish(dataset, files{"x": secondDraft["x"]})
		check.Must(founder.Node().Withdraw(t.Context(), node.WithdrawOptions{Dataset: dataset, Choice: onlyY}))
		s.awaitReplica(dataset, files{"x": secondDraft["x"]})

		result := check.Must(s.Node().Purge(t.Context(), node.PurgeOptions{Pattern: "*"}))
		check.Equal(t, []int64{result.Files, result.Left}, []int64{1, 1})
		wantWords(t, result.Reason, `"x"`, string(secondName)+" still lists")
		check.Equal(t, m.copiesOf(firstDraft["x"]), 1)

		forced := check.Must(s.Node().Purge(t.Context(), node.PurgeOptions{Pattern: "*", Force: true}))
		check.Equal(t, forced.Files, 1)
	})
}

func TestAccidentalRenameOfAReplicaLeavesNoHiddenFilesBehind(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publishCopy(nested)
		keeper := m.join(founder, node.RoleSite)
		keeper.replicate()
		folder := world.Replica(dataset)

		crashed := make(chan struct{})
		duringProof(keeper, folder, func() {
			founder.Crash()
			close(crashed)
		})
		_ = founder.drop() // The crash makes it fail.
		<-crashed

		founder.rename(folder, folder+".bak")
		for range 2 {
			check.OK(t, founder.Start())
			time.Sleep(5 * time.Minute)
			check.That(t, founder.warnsOfHiddenFiles(), "nothing names the hidden files")
			founder.Crash()
		}

		founder.rename(folder+".bak", folder)
		check.OK(t, founder.Start())
		time.Sleep(time.Minute)
		check.That(t, founder.hasExactly(folder, nested), "the files were not put back")
		check.Equal(t, founder.verify(node.VerifyOptions{}), nil)
	})
}
