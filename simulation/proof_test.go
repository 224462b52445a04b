package simulation

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// These tests are about the proof that keepers must give before a file is deleted, and about faults during that proof.

// manySmall returns count small files with different contents, named f0000, f0001 and so on.
func manySmall(count int) files {
	all := files{}
	for i := range count {
		all[fmt.Sprintf("f%04d", i)] = fmt.Appendf(nil, "file %04d", i)
	}
	return all
}

func TestOneRottenFileAtTheOnlyKeeperIsNotDeletedHere(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		all := manySmall(500)
		founder.publishCopy(all)
		keeper := m.join(founder, node.RoleSite)
		keeper.plant("/held", all)
		keeper.adoptFolder("/held")
		check.OK(t, keeper.Disk.Rot("/held/f0250", 0))

		check.Fails(t, founder.drop(), `the file "f0250" cannot be deleted`, "is damaged")
		check.That(t, founder.hasExactly(world.Replica(dataset), all), "a drop that failed has cost a file")

		founder.configure(node.Settings{Quota: new(int64(1))})
		founder.awaitReplica(dataset, files{"f0250": all["f0250"]})
	})
}

func TestADropTurnsToAnotherKeeperWhenOneFailsItsProof(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publishCopy(nested)
		for _, rotten := range []string{"top", "d/deep"} {
			keeper := m.join(founder, node.RoleSite)
			keeper.plant("/held", nested)
			keeper.adoptFolder("/held")
			check.OK(t, keeper.Disk.Rot("/held/"+rotten, 0))
		}

		result, err := founder.Node().Drop(t.Context(), dataset)
		check.That(t, err == nil && result.Files == 3 && len(result.KeptAt) == 2, "%+v, %v", result, err)
		founder.mustGet(nested)
	})
}

func TestATapeIsReadBackBeforeItBecomesTheOnlyCopy(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		archive := m.joinWith(founder, "CH", withTape)
		founder.publish(dataset, nested)
		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, Tape: true}), node.RuleOK)
		check.That(t, archive.tape.Rot(dataset, "top"), "the file is not on tape")

		check.Equal(t, founder.clean(node.CleanOptions{}).Files, 3) // The archive site still has the files on disk.
		check.Fails(t, archive.drop(), `"top"`)
		eventually(t, "the file is archived again", func() bool { return archive.drop() == nil })
		founder.mustGet(nested)
	})
}

// duringProof calls do once, when a keeper first reads a file in a folder, as it does for a deletion's proof. do runs
// before the keeper's reply has crossed the network, so the deleting site's files are still hidden.
func duringProof(keeper site, folder string, do func()) {
	opened := make(chan struct{}, 1)
	keeper.Disk.SetFault(func(op simdisk.Op, name string) error {
		if op == simdisk.OpRead && strings.HasPrefix(name, folder+"/") {
			select {
			case opened <- struct{}{}:
			default:
			}
		}
		return nil
	})
	go func() {
		<-opened
		keeper.Disk.SetFault(nil)
		do()
	}()
}

func TestHiddenFilesComeBackAfterACrash(t *testing.T) {
	for _, losesDatabase := range []bool{false, true} {
		t.Run(fmt.Sprint("loses its database: ", losesDatabase), func(t *testing.T) {
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				buffer := m.join(founder, node.RoleSite)
				buffer.publish(dataset, nested)
				founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, On: founder.Name}), node.RuleOK)

				crashed := make(chan struct{})
				duringProof(founder, world.Replica(dataset), func() {
					buffer.Crash()
					close(crashed)
				})
				for result, err := range buffer.Node().Clean(t.Context(), node.CleanOptions{Pattern: "*"}) {
					check.That(t, err != nil || result.Files == 0, "the clean outlived the crash: %+v", result)
				}
				<-crashed
				check.That(t, !buffer.has(sourceFolder, nested) && m.copiesOf(nested["top"]) == 2, "nothing was hidden")

				if losesDatabase {
					buffer.Disk.Erase(world.Home + "/db")
				}
				check.OK(t, buffer.Start())
				check.That(t, buffer.hasExactly(sourceFolder, nested), "the files were not put back")
			})
		})
	}
}

func TestAFileWhoseNameIsTakenWhileItIsHiddenIsKept(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		keeper := m.join(founder, node.RoleSite)
		founder.publish(dataset, nested)
		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, On: keeper.Name}), node.RuleOK)
		check.OK(t, keeper.Disk.Rot(world.Replica(dataset)+"/top", 0))

		newcomer := []byte("written meanwhile")
		duringProof(keeper, world.Replica(dataset), func() { founder.plant(sourceFolder, files{"top": newcomer}) })
		check.Equal(t, founder.clean(node.CleanOptions{}).Left, 1)

		left := founder.Disk.Files(sourceFolder, true)
		check.Equal(t, left["top"].Bytes(), newcomer)
		originals := simdisk.Count(simdisk.Real(nested["top"]), founder.Disk)
		check.That(t, len(left) == 2 && originals == 1, "%v is left", left)
	})
}

func TestFilesThatCannotBePutBackAreServedUntilTheyCan(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publishCopy(nested)
		keeper := m.join(founder, node.RoleSite)
		keeper.replicate()

		duringProof(keeper, world.Replica(dataset), func() {
			founder.Disk.SetFault(func(op simdisk.Op, _ string) error {
				if op == simdisk.OpMove {
					return syscall.EIO
				}
				return nil
			})
			keeper.Crash()
		})
		check.Fails(t, founder.drop(), "cannot be put back yet")
		m.join(founder, node.RoleGuest).mustGet(nested)

		founder.Disk.SetFault(nil)
		founder.awaitReplica(dataset, nested)
		check.Equal(t, founder.verify(node.VerifyOptions{Deep: true}), nil)
	})
}

func TestAProofMayOutlastALease(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		config := simtape.Config{Drives: 1, Mount: time.Minute, Seek: 15 * time.Minute, Rate: mib, Volume: 4 * mib}
		archive := m.joinWith(founder, "CH", func(s site) {
			s.tape = s.AddTape(config)
			s.toml = config.TOML()
		})
		founder.publish(dataset, nested)
		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, Tape: true}), node.RuleOK)
		archive.Disk.Erase(world.Replica(dataset)) // The archive now has only its tape copy, which was never read back.
		archive.verify(node.VerifyOptions{})

		start := time.Now()
		result := founder.clean(node.CleanOptions{})
		took := time.Since(start)
		check.That(t, result.Files == 3 && took > 15*time.Minute, "after %s: %+v", took, result)
	})
}

func TestPurgingSparesWhatNoOwnerGaveUp(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.configure(node.Settings{KeepAside: new(time.Minute)})
		founder.publishCopy(files{"replaced": []byte("the first version")})
		loser := m.join(founder, node.RoleSite)
		winner := m.join(founder, node.RoleSite)
		founder.subscribe()
		winner.publish(dataset, files{"replaced": []byte("the second version")})
		eventually(t, "the first version is purged", func() bool {
			return m.copiesOf([]byte("the first version")) == 0
		})

		// Two sites publish the same path while they are apart. No owner chose to give up the file that loses.
		heal := m.Net.Isolate(winner.Host)
		lost := []byte("the loser's")
		loser.publish(dataset, files{"contested": lost})
		eventually(t, "the founder has the loser's file", func() bool { return m.copiesOf(lost) == 2 })
		winner.publish(dataset, files{"other": []byte("which makes the next publication deeper")})
		winner.publish(dataset, files{"contested": []byte("the winner's")})
		heal()
		eventually(t, "the loser's file is set aside", func() bool { return founder.asides() == 1 })

		time.Sleep(time.Hour)
		result := check.Must(founder.Node().Purge(t.Context(), node.PurgeOptions{Pattern: "*"}))
		check.That(t, result.Files == 0 && result.Left == 1 && m.copiesOf(lost) == 2, "%+v", result)
		wantWords(t, result.Reason, `"contested"`, "--force")

		result = check.Must(founder.Node().Purge(t.Context(), node.PurgeOptions{Pattern: "*", Force: true}))
		check.Equal(t, result, node.PurgeResult{Files: 1, Bytes: int64(len(lost))})
	})
}
