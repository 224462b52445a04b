package simulation

import (
	"bytes"
	"fmt"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

var (
	// large is one file that takes about five seconds to send over a machine's uplink.
	large = files{"large": check.Bytes(1, 48*mib)}

	// mixed has files of awkward sizes: just over three chunks, empty, less than a chunk, and exactly one chunk.
	mixed = files{
		"big":       check.Bytes(2, 3*mib+1),
		"d/empty":   {},
		"d/e/small": check.Bytes(3, 100),
		"exact":     check.Bytes(4, mib),
	}
)

// failing returns a disk fault that fails one kind of call with an I/O error, on all paths that start with below.
func failing(op simdisk.Op, below string) simdisk.Fault {
	return func(called simdisk.Op, path string) error {
		if called == op && strings.HasPrefix(path, below) {
			return syscall.EIO
		}
		return nil
	}
}

// holdersOf has the founder publish the dataset, and adds more sites that replicate it. It returns all the holders,
// with the founder first.
func (m mesh) holdersOf(founder site, contents files, more int) []site {
	founder.publish(dataset, contents)
	holders := []site{founder}
	for range more {
		s := m.join(founder, node.RoleSite)
		s.replicate()
		holders = append(holders, s)
	}
	return holders
}

func TestAPullIsStripedOverAllHolders(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holders := m.holdersOf(founder, large, 2)
		before := []int64{holders[0].sent(), holders[1].sent(), holders[2].sent()}
		m.join(founder, node.RoleGuest).mustGet(large)

		for i, holder := range holders {
			share := holder.sent() - before[i]
			check.That(t, share > 10*mib && share < 24*mib, "%s sent %d MiB of 48", holder.Name, share/mib)
		}
	})
}

func TestSimultaneousPullersFeedEachOther(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		var pullers []site
		for range 5 {
			pullers = append(pullers, m.join(founder, node.RoleSite).subscribe())
		}
		time.Sleep(10 * time.Second)

		founder.publish(dataset, large)
		for _, puller := range pullers {
			puller.awaitReplica(dataset, large)
		}
		check.That(t, founder.sent() < 2*48*mib, "the publisher sent %d MiB for five copies of 48", founder.sent()/mib)
	})
}

func TestAPullWaitsForAHolderThatIsItselfFedSlowly(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		contents := files{"slow": check.Bytes(5, 2*mib)}
		machine := m.machine("far", simnet.HostConfig{Uplink: 40e3, DialOnly: true}, simdisk.Config{})
		far := founder.admit(machine, node.RoleSite)
		far.publish(dataset, contents)

		laptop := m.join(founder, node.RoleGuest) // The laptop cannot reach the publisher.
		founder.order()
		time.Sleep(2 * time.Second)
		laptop.mustGet(contents)
	})
}

func TestAHolderWithRottenBytesIsDropped(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		good := m.holdersOf(founder, large, 1)[1]
		for chunk := range int64(48) {
			check.OK(t, founder.Disk.Rot("/src/cms:run/large", chunk*mib))
		}

		before := founder.sent()
		m.join(founder, node.RoleGuest).mustGet(large)
		sent := founder.sent() - before
		check.That(t, sent < 8*mib, "the bad holder went on to send %d MiB", sent/mib)

		good.Stop()
		victim := m.join(founder, node.RoleSite)
		job := victim.await(victim.order(), node.JobWaiting)
		wantWords(t, job.Waiting, `founder: its copy of "large" is damaged`)
		check.That(t, victim.has(world.Replica(dataset), nil), "a wrong byte has a final name")
		check.Equal(t, victim.holders(), []string{"founder"})
		check.OK(t, good.Start())
		victim.await(job.ID, node.JobDone)
	})
}

func TestTwoRottenCopiesMakeOneGoodOne(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		other := m.holdersOf(founder, mixed, 1)[1]
		for _, chunk := range []int64{0, 2} {
			check.OK(t, founder.Disk.Rot("/src/cms:run/big", chunk*mib))
			check.OK(t, other.Disk.Rot(world.Replica(dataset)+"/big", (chunk+1)*mib))
		}
		m.join(founder, node.RoleGuest).mustGet(mixed)
	})
}

func TestOneBadFileAtTheOnlyHolderHoldsUpNoOther(t *testing.T) {
	causes := map[string]func(site){
		"damaged":         func(s site) { _ = s.Disk.Rot("/src/cms:run/big", 0) },
		"changed or gone": func(s site) { s.plant("/src/cms:run", files{"big": []byte("rewritten")}) },
	}
	for cause, spoil := range causes {
		inMesh(t, func(t *testing.T, m mesh, founder site) {
			founder.publish(dataset, mixed)
			spoil(founder)
			laptop := m.join(founder, node.RoleGuest)
			result := check.Must(laptop.get(false))
			check.That(t, result.Files == 3 && len(result.Problems) == 1 && result.Problems[0].Path == "big",
				"result: %+v", result)
			wantWords(t, result.Problems[0].Reason, cause)
		})
	}
}

func TestTheSpansOfASilentHolderGoElsewhere(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		m.holdersOf(founder, large, 1)
		laptop := m.join(founder, node.RoleGuest)
		time.AfterFunc(time.Second, founder.Crash)
		check.That(t, laptop.mustGet(large).FetchedBytes <= 50*mib, "too much was fetched twice")
	})
}

func TestAPullOutlastsARestartOfItsOnlyHolder(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, large)
		laptop := m.join(founder, node.RoleGuest)
		time.AfterFunc(time.Second, founder.Crash)
		time.AfterFunc(6*time.Second, func() { _ = founder.Start() })
		laptop.mustGet(large)
	})
}

func TestAJobSurvivesPowerCutsAtAnyMoment(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, mixed)
		s := m.join(founder, node.RoleSite)
		id := s.order()

		// Each round lets the node run for 17 ms longer before the power is cut.
		for wait := time.Millisecond; s.job(id).State != node.JobDone; wait += 17 * time.Millisecond {
			time.Sleep(wait)
			s.Crash()
			for name, contents := range s.Disk.Files(world.Replica(dataset), false) {
				isTemporary := name[0] == '.'
				check.That(t, isTemporary || bytes.Equal(contents.Bytes(), mixed[name]),
					"%s is wrong after a cut at %v", name, wait)
			}

			check.OK(t, s.Visit(func(n *node.Node) error {
				job, err := n.Job(t.Context(), id)
				check.That(t, job.State != node.JobActive, "a job is shown as active although no node is running it")
				return err
			}))
			check.OK(t, s.Start())
		}
		check.That(t, s.has(world.Replica(dataset), mixed), "a job is done, and its files are not durable")
	})
}

func TestAFailingDestinationIsBlamedAndRecovers(t *testing.T) {
	partialFiles := world.Replica(dataset) + "/.ferry-partial"
	causes := map[string]func(*simdisk.Disk){
		"input/output error":      func(d *simdisk.Disk) { d.SetFault(failing(simdisk.OpWrite, partialFiles)) },
		"cannot write":            func(d *simdisk.Disk) { d.SetFault(failing(simdisk.OpSync, world.Root)) },
		"no space left on device": func(d *simdisk.Disk) { d.SetSize(2 * mib) },
	}
	for cause, spoil := range causes {
		inMesh(t, func(t *testing.T, m mesh, founder site) {
			founder.publish(dataset, mixed)
			s := m.join(founder, node.RoleSite)
			spoil(s.Disk)
			job := s.await(s.order(), node.JobStuck)
			wantWords(t, job.Waiting, "cannot write to "+world.Replica(dataset), cause)
			check.That(t, !strings.Contains(job.Waiting, "founder"), "the source is blamed: %s", job.Waiting)

			s.Disk.SetFault(nil)
			s.Disk.SetSize(1 << 40)
			s.await(job.ID, node.JobDone)
			s.awaitReplica(dataset, mixed)
		})
	}
}

func TestAnUnmountedRootIsOfflineNotEmpty(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.holdersOf(founder, mixed, 1)[1]
		s.Disk.Erase(world.Root)
		check.Equal(t, founder.holders(), []string{"founder"})
		job := s.await(s.order(), node.JobStuck)
		wantWords(t, job.Waiting, "offline", "mounted")
		check.Equal(t, len(s.Disk.Files(world.Root, false)), 0)
	})
}

func TestASubscriptionFollowsChangesAndMendsWhatVanishes(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		check.OK(t, s.Node().Subscribe(t.Context(), node.Subscription{Pattern: "cms:r*", Include: []string{"*.root"}}))
		founder.publish("cms:other", files{"a.root": {1}})
		founder.publish(dataset, files{"a.root": {1}, "a.log": {2}})
		s.awaitReplica(dataset, files{"a.root": {1}})

		want := files{"a.root": {3, 4}, "b.root": {5}}
		founder.publish(dataset, want)
		s.awaitReplica(dataset, want)
		replicas := check.Must(founder.Node().Locate(t.Context(), node.LocateOptions{Dataset: dataset}))
		folder := node.Path(world.Replica(dataset))
		check.Equal(t, replicas[1], node.Replica{Site: s.Name, Files: 2, Bytes: 3, OnDisk: 2, Folder: folder})

		s.Disk.Erase(world.Replica(dataset) + "/b.root")
		founder.holders() // Being asked for its copy makes the subscriber notice that the file is missing.
		s.awaitReplica(dataset, want)
		check.That(t, s.has(world.Replica("cms:other"), nil), "the site fetched a dataset outside its subscription")
	})
}

func TestAFileInAReplicaThatFerryDidNotWriteIsLeftAlone(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, files{"same": {1}, "mine": {2}})
		s := m.join(founder, node.RoleSite)
		local := files{"same": {1}, "mine": {9}}
		s.plant(world.Replica(dataset), local)
		job := s.await(s.order(), node.JobStuck)
		check.That(t, job.Finished == 1 && job.FetchedBytes == 0 && job.Problems[0].Path == "mine", "job: %+v", job)
		check.That(t, s.has(world.Replica(dataset), local), "the file was changed")
	})
}

func TestNamesThatADiskCannotTellApart(t *testing.T) {
	twins := files{"Test/a": {1}, "test/a": {2}, "\u00f6": {3}, "o\u0308": {4}}
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, twins)
		m.join(founder, node.RoleGuest).mustGet(twins)

		// This disk ignores case and Unicode normalisation, as a Mac's does.
		fold := func(name string) string { return norm.NFD.String(strings.ToLower(name)) }
		mac := m.machine("mac", simnet.HostConfig{}, simdisk.Config{Fold: fold})
		founder.admit(mac, node.RoleGuest)
		var first map[string]simdisk.Contents
		for _, force := range []bool{false, true} {
			result := check.Must(mac.get(force))
			check.That(t, result.Files == 2 && len(result.Problems) == 2, "result: %+v", result)
			wantWords(t, result.Problems[0].Reason, "cannot tell its name")
			if first == nil {
				first = mac.Disk.Files("/copy", false)
			}
			check.Equal(t, mac.Disk.Files("/copy", false), first)
		}
	})
}

func TestASiteThatOnlyDialsOutCanPublish(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		machine := m.machine("natted", simnet.HostConfig{DialOnly: true}, simdisk.Config{})
		founder.admit(machine, node.RoleSite).publish(dataset, mixed)
		founder.mustGet(mixed)
	})
}

func TestTheWorkOfPublishingAndPullingIsLinearInFiles(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		var calls []int
		for _, count := range []int{1000, 10_000} {
			name := catalog.Name(fmt.Sprint("cms:", count))
			many := files{}
			s := m.join(founder, node.RoleSite)
			for i := range count {
				many[fmt.Sprint(i)] = fmt.Append(nil, i)
			}

			var n atomic.Int64
			for _, d := range []*simdisk.Disk{founder.Disk, s.Disk} {
				d.SetFault(func(op simdisk.Op, path string) error {
					// Reads of the database are not counted, because the cost of a lookup is logarithmic.
					if op != simdisk.OpRead || !strings.HasPrefix(path, world.Home) {
						n.Add(1)
					}
					return nil
				})
			}

			founder.publish(name, many)
			result := check.Must(s.Node().Get(t.Context(), node.GetOptions{Dataset: name, Dest: "/copy"}))
			check.Equal(t, result.Files, int64(count))
			calls = append(calls, int(n.Load()))
		}
		check.That(t, calls[1] <= 11*calls[0], "calls to the disk: %v", calls)
	})
}

func TestLaptopsThatHaveLeftSlowNobodyDown(t *testing.T) {
	check.Long(t)
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		m.holdersOf(founder, tiny, 1)
		var took []time.Duration
		for range 51 {
			laptop := m.join(founder, node.RoleGuest)
			start := time.Now()
			laptop.mustGet(tiny)
			laptop.Crash()
			took = append(took, time.Since(start))
		}

		check.That(t, took[50] <= took[0]+100*time.Millisecond,
			"in virtual time the first get took %v and the last %v", took[0], took[50])
		check.Equal(t, founder.holders(), []string{"founder", "m1"})
		check.Equal(t, founder.Node().Status().DHTPeers, 1)
	})
}

func TestCatFetchesOnlyTheChunksNeeded(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, large)
		s := m.join(founder, node.RoleSite)

		cases := []struct{ offset, length, chunks int64 }{
			{offset: 5*mib - 1, length: 2, chunks: 2},
			{offset: 0, length: 0, chunks: 0},
			{offset: 47 * mib, length: 9 * mib, chunks: 1},
			{offset: 48 * mib, length: 1, chunks: 0},
			{offset: 1, length: 48 * mib, chunks: 48},
		}
		for _, c := range cases {
			var out bytes.Buffer
			before := founder.sent()
			options := node.CatOptions{Dataset: dataset, Path: "large", Offset: c.offset, Length: &c.length}
			check.OK(t, s.Node().Cat(t.Context(), &out, options))

			want := large["large"][c.offset:min(48*mib, c.offset+c.length)]
			check.That(t, bytes.Equal(out.Bytes(), want), "wrong bytes for %+v", c)
			check.Equal(t, founder.sent()-before, c.chunks*mib)
		}
	})
}
