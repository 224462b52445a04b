package simulation

import (
	"fmt"
	"path"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// three is a dataset of three files, with 7 MiB and one byte in all.
var three = files{"a": check.Bytes(1, 5*mib), "d/b": check.Bytes(2, 2*mib), "c": []byte("c")}

// verify runs a verification, and returns each finding as "VERDICT PATH", followed by " repaired" if it was repaired.
func (s site) verify(o node.VerifyOptions) (found []string) {
	s.t.Helper()
	r, err := s.Node().Verify(s.t.Context(), o)
	check.OK(s.t, err)

	for _, f := range r.Findings {
		found = append(found, fmt.Sprint(f.Verdict, " ", f.Path))
		if f.Repaired {
			found[len(found)-1] += " repaired"
		}
	}
	return found
}

// withReplica runs a test in which the founder has published three in place, and the site s has replicated it.
func withReplica(t *testing.T, test func(t *testing.T, m mesh, founder, s site)) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, three)
		s := m.join(founder, node.RoleSite)
		s.replicate()
		test(t, m, founder, s)
	})
}

func TestTheScrubFindsRotAndOneChunkMendsIt(t *testing.T) {
	withReplica(t, func(t *testing.T, _ mesh, founder, s site) {
		before := founder.sent()
		check.OK(t, s.Disk.Rot(world.Replica(dataset)+"/a", 3*mib))
		check.Equal(t, s.verify(node.VerifyOptions{}), nil)

		founder.Stop()
		s.configure(node.Settings{ScrubEvery: new(time.Minute), ScrubRate: new(100e3)})
		start := time.Now()
		eventually(t, "the damaged copy no longer counts", func() bool { return len(s.holders()) == 0 })
		took := time.Since(start)
		check.That(t, took > time.Minute+50*time.Second, "the scrub did not keep to its rate: %v", took)
		check.Fails(t, fmt.Errorf("%v", s.Node().Status().Warnings), `"a" of cms:run is rotten`)

		s.Crash()
		check.OK(t, s.Start())
		check.OK(t, founder.Start())
		s.awaitReplica(dataset, three)
		check.That(t, before > 0 && founder.sent() == mib, "the repair took %d bytes", founder.sent())
		eventually(t, "the repaired copy counts again", func() bool { return len(s.holders()) == 2 })
		check.Equal(t, s.verify(node.VerifyOptions{Deep: true}), nil)
	})
}

func TestWhatSomeoneDidToAReplicaIsUndoneOnlyOnRequest(t *testing.T) {
	withReplica(t, func(t *testing.T, _ mesh, founder, s site) {
		edited := files{"a": append([]byte("edit"), three["a"][4:]...), "c": three["c"], "stray": []byte("mine")}
		time.Sleep(time.Second)
		s.plant(world.Replica(dataset), edited)
		s.Disk.Erase(world.Replica(dataset) + "/d")

		for range 2 {
			check.Equal(t, s.verify(node.VerifyOptions{}), []string{"changed a", "missing d/b", "unknown stray"})
			time.Sleep(time.Hour)
			check.That(t, s.has(world.Replica(dataset), edited), "the replica was touched")
			check.Equal(t, s.holders(), []string{founder.Name})
		}

		before := founder.sent()
		found := s.verify(node.VerifyOptions{Repair: true})
		check.Equal(t, found, []string{"changed a repaired", "missing d/b repaired", "unknown stray"})
		check.Equal(t, founder.sent()-before, 3*mib)
		check.Equal(t, len(s.holders()), 2)

		// The repair has set the edited file aside.
		aside := check.All(t, s.Node().Asides(""))[0]
		check.Equal(t, s.Disk.Files(path.Dir(string(aside.Location)), true)[aside.BLAKE3].Bytes(), edited["a"])
	})
}

func TestAPublishersOwnFileIsReportedAndNeverOverwritten(t *testing.T) {
	withReplica(t, func(t *testing.T, _ mesh, founder, _ site) {
		source := "/src/" + string(dataset)
		check.OK(t, founder.Disk.Rot(source+"/a", 0))
		founder.plant(source, files{"c": []byte("new")})
		before := founder.Disk.Files(source, false)["a"].Bytes()

		check.Equal(t, founder.verify(node.VerifyOptions{Deep: true, Repair: true}), []string{"rotten a", "changed c"})
		time.Sleep(time.Hour)
		check.That(t, founder.has(source, files{"a": before, "c": []byte("new"), "d/b": three["d/b"]}),
			"an original was touched")

		founder.plant(source, files{"a": three["a"]})
		check.Equal(t, founder.verify(node.VerifyOptions{}), []string{"changed c"})
		founder.publish(dataset, nil)
		check.Equal(t, founder.verify(node.VerifyOptions{}), nil)

		founder.Disk.Erase(source)
		check.Equal(t, founder.verify(node.VerifyOptions{})[0][:9], "unchecked")
	})
}

func TestAChallengeCatchesASiteThatClaimsWhatItHasLost(t *testing.T) {
	withReplica(t, func(t *testing.T, m mesh, founder, s site) {
		auditor := m.join(founder, node.RoleSite)
		check.Equal(t, auditor.verify(node.VerifyOptions{Site: s.Name}), nil)
		check.Equal(t, [2]int64{founder.sent(), s.sent()}, [2]int64{7*mib + 1, 7*mib + 1})

		check.OK(t, s.Disk.Rot(world.Replica(dataset)+"/d/b", mib))
		check.Equal(t, founder.verify(node.VerifyOptions{Site: s.Name}), []string{"wrong d/b"})
		check.Equal(t, auditor.verify(node.VerifyOptions{Site: founder.Name, Chunks: 2}), nil)

		s.Stop()
		_, err := auditor.Node().Verify(t.Context(), node.VerifyOptions{Site: s.Name})
		check.Fails(t, err, s.Name)
	})
}

func TestASiteRebuildsItsDatabaseFromItsFilesAndItsPeers(t *testing.T) {
	withReplica(t, func(t *testing.T, m mesh, founder, s site) {
		before := founder.sent()
		s.Stop()
		s.Disk.Erase(world.Home + "/db")
		check.OK(t, s.Start())
		eventually(t, "the site counts as a holder again", func() bool { return len(founder.holders()) == 2 })
		check.Equal(t, founder.sent(), before)

		guest := m.join(founder, node.RoleGuest)
		founder.Stop()
		guest.mustGet(three)
	})
}
