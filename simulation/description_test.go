package simulation

import (
	"bytes"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

const notesFolder = world.Root + "/.ferry-catalog"

// rootFiles returns the files in a site's storage root, but for the root's description of itself.
func (s site) rootFiles() map[string]simdisk.Contents {
	all := s.Disk.Files(world.Root, false)
	maps.DeleteFunc(all, func(name string, _ simdisk.Contents) bool { return strings.HasPrefix(name, ".ferry-catalog/") })
	return all
}

// notes returns the durable notes whose paths have some text in them, by path.
func (s site) notes(about string) map[string][]byte {
	notes := map[string][]byte{}
	for name, contents := range s.Disk.Files(notesFolder, true) {
		if strings.Contains(name, about) {
			notes[path.Join(notesFolder, name)] = contents.Bytes()
		}
	}
	return notes
}

func (s site) publishToRoot(name catalog.Name, contents files, o node.PublishOptions) {
	s.t.Helper()
	s.plant("/staging", contents)
	o.Dataset, o.Paths, o.Copy = name, []node.Path{"/staging"}, true
	check.Must(s.Node().Publish(s.t.Context(), o))
	s.Disk.Erase("/staging")
}

// eraseDatabase cuts the power, and leaves nothing of the database.
func (s site) eraseDatabase() {
	s.Crash()
	s.Disk.Erase(world.Home + "/db")
}

func (s site) awaitRecovery() {
	s.t.Helper()
	check.OK(s.t, s.Start())
	eventually(s.t, s.Name+" has recovered", func() bool { return !s.warnsOf("is recovering") })
}

func (s site) warnsOf(words string) bool {
	return strings.Contains(fmt.Sprint(s.Node().Status().Warnings), words)
}

func (s site) knows(name catalog.Name) bool {
	_, err := s.Node().Readers(s.t.Context(), name)
	return err == nil
}

func TestFilesInPlaceAreKnownAgainIfTheDatabaseIsLostRightAfterPublishing(t *testing.T) {
	inMesh(t, func(t *testing.T, _ mesh, founder site) {
		founder.publish(dataset, three)
		founder.eraseDatabase()
		founder.awaitRecovery()
		founder.mustGet(three)
	})
}

func TestASiteAloneRecoversItsDatasetsFromItsRoot(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s, expelled := m.join(founder, node.RoleSite), m.join(founder, node.RoleSite)
		founder.publish(dataset, files{"old": []byte("first version")})
		s.replicate()
		options := node.PublishOptions{Attrs: map[string]string{"year": "2026"}, Readers: []string{"cms"}}
		options.EachFile = map[string]string{"run": "7"}
		contents := longList("f")
		contents["old"], contents["large"] = []byte("second version"), check.Bytes(1, 3*mib)
		s.publishToRoot(dataset, contents, options)
		check.Must(founder.Node().AddRule(t.Context(), node.RuleOptions{Pattern: "cms:*", Copies: 1, On: s.Name}))
		check.Must(founder.Node().Revoke(t.Context(), expelled.Name))
		closed := check.Must(s.Node().CloseDataset(t.Context(), node.CloseOptions{Dataset: dataset, Force: true}))
		time.Sleep(time.Minute)

		founder.Stop()
		expelled.Stop()
		s.eraseDatabase()
		s.awaitRecovery()

		recovered := check.All(t, s.Node().Datasets(t.Context(), node.DatasetQuery{}))[0]
		check.That(t, recovered.Closed && recovered.Version == closed.Version, "the dataset is %+v", recovered)
		check.Equal(t, recovered.Attrs, options.Attrs)
		check.Equal(t, check.Must(s.Node().Readers(t.Context(), dataset)).Groups, []string{"cms"})
		listed := check.All(t, s.Node().Files(t.Context(), node.FilesOptions{Dataset: dataset}))
		check.Equal(t, listed[0].Attrs, options.EachFile)
		check.Equal(t, len(check.Must(s.Node().Rules(t.Context()))), 1)
		check.Equal(t, s.Node().Status().Members, 2)
		check.Equal(t, check.All(t, s.Node().Asides(""))[0].Path, "old")

		// The hashes of the large file's chunks have been worked out again, or no other site could fetch it.
		founder.Disk.Erase("/src")
		check.OK(t, founder.Start())
		founder.mustGet(contents)
	})
}

func TestRecoveryCountsOnlyFilesThatHashRightAlsoWhereTheyWerePublished(t *testing.T) {
	inMesh(t, func(t *testing.T, _ mesh, s site) {
		s.publishToRoot(dataset, three, node.PublishOptions{})
		s.publish("cms:in-place", longList("f"))
		time.Sleep(time.Second)
		s.eraseDatabase()
		check.OK(t, s.Disk.Rot(world.Replica(dataset)+"/a", mib))

		// A command says what is going on, and verify does the rest.
		check.OK(t, s.Visit(func(n *node.Node) error {
			check.Fails(t, fmt.Errorf("%v", n.Status().Warnings), "recovering 2 datasets", "`ferry verify`")
			result, err := n.Verify(t.Context(), node.VerifyOptions{})
			check.Equal(t, [2]int64{result.Recovered, result.Unknown}, [2]int64{52, 1})
			return err
		}))
		check.OK(t, s.Start())
		check.That(t, !s.warnsOf("recovering"), "it is still recovering")
	})
}

func TestVoidedFilesOutliveTwoLossesOfTheDatabase(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holder, writer := m.join(founder, node.RoleSite), m.join(founder, node.RoleSite)
		founder.publish(dataset, three)
		check.OK(t, holder.Node().Subscribe(t.Context(), node.Subscription{Pattern: "cms:*"}))
		holder.awaitReplica(dataset, three)
		founder.Stop()
		writer.publish(dataset, longList("g"))
		time.Sleep(time.Minute)
		holder.Stop()
		writer.Stop()

		check.OK(t, founder.Start())
		check.Must(founder.Node().RevokeAndReport(t.Context(), node.RevokeOptions{Site: writer.Name, Force: true}))
		check.OK(t, holder.Start())
		holder.awaitReplica(dataset, three)
		founder.Stop()

		for range 2 {
			time.Sleep(time.Minute)
			holder.eraseDatabase()
			holder.awaitRecovery()
			check.Equal(t, len(check.All(t, holder.Node().Asides(""))), len(longList("g")))
		}
	})
}

func TestADatabaseFromAnOldBackupCatchesUpWithTheRoot(t *testing.T) {
	inMesh(t, func(t *testing.T, _ mesh, s site) {
		s.publishToRoot(dataset, files{"c": three["c"]}, node.PublishOptions{})
		time.Sleep(time.Minute)
		var backup bytes.Buffer
		check.OK(t, s.Node().Backup(t.Context(), &backup))

		s.publishToRoot(dataset, three, node.PublishOptions{Readers: []string{"cms"}})
		s.Crash()
		s.Disk.Erase(world.Home)
		check.Must(node.Restore(s.Options(), bytes.NewReader(backup.Bytes()), int64(backup.Len())))
		s.awaitRecovery()
		s.mustGet(three)
		check.Equal(t, check.Must(s.Node().Readers(t.Context(), dataset)).Groups, []string{"cms"})
	})
}

func TestARootWithNoDescriptionGainsOneWhenItIsOpened(t *testing.T) {
	inMesh(t, func(t *testing.T, _ mesh, s site) {
		s.publishToRoot(dataset, three, node.PublishOptions{})
		s.Stop()
		s.Disk.Erase(notesFolder)
		check.OK(t, s.Visit(func(*node.Node) error { return nil }))
		s.eraseDatabase()
		s.awaitRecovery()
		s.mustGet(three)
	})
}

func TestDamageToTheDescriptionNeverLetsMoreMembersRead(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s, expelled := m.join(founder, node.RoleSite), m.join(founder, node.RoleSite)
		s.publishToRoot(dataset, longList("f"), node.PublishOptions{})
		check.Must(s.Node().SetReaders(t.Context(), node.ReaderOptions{Dataset: dataset, Set: &[]string{"cms"}}))
		check.Must(founder.Node().Revoke(t.Context(), expelled.Name))
		time.Sleep(time.Minute)
		founder.Stop()
		expelled.Stop()
		s.Stop()

		intact := s.notes("")
		restart := func(damage func()) {
			s.eraseDatabase()
			s.Disk.Erase(notesFolder)
			s.plant("/", intact)
			damage()
			check.OK(t, s.Start())
		}
		outcomes := map[bool]int{}
		for _, name := range slices.Sorted(maps.Keys(intact)) {
			size := int64(len(intact[name]))
			for _, offset := range []int64{0, 9, 100, size / 2, size - 100} {
				restart(func() { check.OK(t, s.Disk.Rot(name, min(max(offset, 0), size-1))) })
				readers, err := s.Node().Readers(t.Context(), dataset)
				check.That(t, err != nil || !readers.Everyone, "rot at byte %d of %s opened the dataset", offset, name)
				check.That(t, err == nil || s.warnsOf("verify --repair"), "rot at byte %d of %s is not told", offset, name)
				check.Equal(t, s.Node().Status().Members, 2)
				outcomes[err == nil]++
			}
		}
		check.That(t, outcomes[true] > 0 && outcomes[false] > 0, "the rot missed a kind of record: %v", outcomes)

		// Without the members' records the revocation is lost, so the dataset waits for another site.
		loseMembers := func() {
			for name := range intact {
				if strings.Contains(name, "/members-") {
					s.Disk.Erase(name)
				}
			}
		}
		restart(loseMembers)
		time.Sleep(time.Hour)
		check.That(t, !s.knows(dataset) && s.warnsOf("verify --repair"), "the dataset was not withheld")
		check.OK(t, founder.Start())
		eventually(t, "it is recovered", func() bool { return slices.Contains(s.holdersIfKnown(), s.Name) })
		founder.Stop()

		// The site's admin can also take what is left, and is told to check the readers.
		restart(loseMembers)
		result := check.Must(s.Node().Verify(t.Context(), node.VerifyOptions{Pattern: catalog.Pattern(dataset), Repair: true}))
		check.Fails(t, fmt.Errorf("%v", result.Findings), "`ferry readers`")
		s.mustGet(longList("f"))
	})
}

func (s site) holdersIfKnown() []string {
	if !s.knows(dataset) {
		return nil
	}
	return s.holders()
}

func TestADiskErrorDuringRecoveryLosesNothing(t *testing.T) {
	inMesh(t, func(t *testing.T, _ mesh, s site) {
		s.publishToRoot(dataset, longList("f"), node.PublishOptions{})
		for name := range s.notes(catalogdb.FolderOf(dataset)) {
			s.Disk.SetFault(failing(simdisk.OpRead, name))
		}
		s.eraseDatabase()
		s.awaitRecovery()
		check.That(t, !s.knows(dataset), "the fault did not keep the note from being read")
		s.Stop()

		s.Disk.SetFault(nil)
		s.awaitRecovery()
		s.mustGet(longList("f"))
	})
}

func TestADeepCheckWritesADamagedDescriptionAgain(t *testing.T) {
	inMesh(t, func(t *testing.T, _ mesh, s site) {
		s.publishToRoot(dataset, longList("f"), node.PublishOptions{})
		for name, data := range s.notes(catalogdb.FolderOf(dataset)) {
			check.OK(t, s.Disk.Rot(name, int64(len(data)/2)))
		}
		check.Equal(t, s.verify(node.VerifyOptions{Deep: true}), []string{"rotten  repaired"})
		s.eraseDatabase()
		s.awaitRecovery()
		s.mustGet(longList("f"))
	})
}

func TestTheDescriptionCostsWhatHasChanged(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		var changes atomic.Int64
		count := func(e simdisk.Event) {
			if strings.HasPrefix(e.Path, notesFolder) {
				changes.Add(1)
			}
		}
		s := founder.admit(m.machine("s", simnet.HostConfig{}, simdisk.Config{Watch: count}), node.RoleSite)
		many := files{}
		for i := range 3000 {
			many[fmt.Sprint("f", i)] = nil
		}
		s.publishToRoot(dataset, many, node.PublishOptions{})
		first := s.notes(catalogdb.FolderOf(dataset))

		for i := range 100 {
			s.publishToRoot(dataset, files{fmt.Sprint("g", i): []byte("g")}, node.PublishOptions{})
		}
		now := s.notes(catalogdb.FolderOf(dataset))
		check.That(t, len(now) <= 4, "100 publications left %d notes", len(now))
		for name := range first {
			check.That(t, now[name] != nil, "the long list was written again")
		}

		time.Sleep(time.Minute)
		s.Stop()
		before := changes.Load()
		check.OK(t, s.Start())
		time.Sleep(time.Hour)
		check.Equal(t, changes.Load(), before)
	})
}

func TestTheDescriptionStaysUntilWhatWasSetAsideIsPurged(t *testing.T) {
	inMesh(t, func(t *testing.T, _ mesh, s site) {
		s.publishToRoot(dataset, three, node.PublishOptions{})
		check.Must(s.Node().Withdraw(t.Context(), node.WithdrawOptions{Dataset: dataset, All: true}))
		time.Sleep(time.Minute)
		check.Equal(t, len(s.notes(catalogdb.FolderOf(dataset))), 1)

		check.Must(s.Node().Purge(t.Context(), node.PurgeOptions{Pattern: "*"}))
		time.Sleep(time.Second)
		check.Equal(t, len(s.notes(catalogdb.FolderOf(dataset))), 0)
	})
}

func TestTheDescriptionGoesWithTheLastFileOfADataset(t *testing.T) {
	withReplica(t, func(t *testing.T, _ mesh, _, s site) {
		s.publishToRoot("cms:other", files{"f": []byte("f")}, node.PublishOptions{})
		time.Sleep(time.Second)
		check.Equal(t, len(s.notes(catalogdb.FolderOf(dataset))), 1)
		check.Must(s.Node().Drop(t.Context(), dataset))
		time.Sleep(time.Second)
		check.Equal(t, len(s.notes(catalogdb.FolderOf(dataset))), 0)

		check.Must(s.Node().Destroy(t.Context(), node.DestroyOptions{Dataset: "cms:other", Wait: time.Second}))
		eventually(t, "the root is empty", func() bool { return len(s.Disk.Files(world.Root, false)) == 1 })
	})
}
