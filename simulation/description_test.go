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

// These tests are about a storage root's description of itself: the files, called notes, in which a site keeps the
// signed records and the lists of files of the datasets that it holds. A site recovers from them when it has lost its
// database.

// notesFolder is the folder that holds the description.
const notesFolder = world.Root + "/.ferry-catalog"

// rootFiles returns the files in a site's storage root, except for the notes.
func (s site) rootFiles() map[string]simdisk.Contents {
	all := s.Disk.Files(world.Root, false)
	maps.DeleteFunc(all, func(name string, _ simdisk.Contents) bool {
		return strings.HasPrefix(name, ".ferry-catalog/")
	})
	return all
}

// notes returns the contents of the durable notes whose paths contain the given text, by absolute path.
func (s site) notes(about string) map[string][]byte {
	notes := map[string][]byte{}
	for name, contents := range s.Disk.Files(notesFolder, true) {
		if strings.Contains(name, about) {
			notes[path.Join(notesFolder, name)] = contents.Bytes()
		}
	}
	return notes
}

// publishToRoot publishes files as a copy and erases the originals, so that only the storage root has the files.
func (s site) publishToRoot(name catalog.Name, contents files, o node.PublishOptions) {
	s.t.Helper()
	s.plant("/staging", contents)
	o.Dataset = name
	o.Paths = []node.Path{"/staging"}
	o.Copy = true
	check.Must(s.Node().Publish(s.t.Context(), o))
	s.Disk.Erase("/staging")
}

// eraseDatabase cuts the site's power and erases its database. The site stays down.
func (s site) eraseDatabase() {
	s.Crash()
	s.Disk.Erase(world.Home + "/db")
}

// awaitRecovery starts the node, and waits until it no longer warns that it is recovering datasets.
func (s site) awaitRecovery() {
	s.t.Helper()
	check.OK(s.t, s.Start())
	eventually(s.t, s.Name+" has recovered", func() bool { return !s.warnsOf("is recovering") })
}

// warnsOf reports whether any warning in the site's status contains the given words.
func (s site) warnsOf(words string) bool {
	return strings.Contains(fmt.Sprint(s.Node().Status().Warnings), words)
}

// knows reports whether the site's catalog has a dataset.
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
		s := m.join(founder, node.RoleSite)
		expelled := m.join(founder, node.RoleSite)
		founder.publish(dataset, files{"old": []byte("first version")})
		s.replicate()

		options := node.PublishOptions{Attrs: map[string]string{"year": "2026"}, Readers: []string{"cms"}}
		options.EachFile = map[string]string{"run": "7"}
		contents := longList("f")
		contents["old"] = []byte("second version")
		contents["large"] = check.Bytes(1, 3*mib)
		s.publishToRoot(dataset, contents, options)

		rule := node.RuleOptions{Pattern: "cms:*", Copies: 1, On: s.Name}

		check.Must(founder.Node().AddRule(t.Context(), rule))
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

		// No other site could fetch the large file unless the recovery had computed its chunks' hashes again.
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

		// A transient node reports the unfinished recovery, and verify finishes it.
		check.OK(t, s.Visit(func(n *node.Node) error {
			check.Fails(t, fmt.Errorf("%v", n.Status().Warnings), "recovering 2 datasets", "`ferry verify`")
			result, err := n.Verify(t.Context(), node.VerifyOptions{})
			check.Equal(t, [2]int64{result.Recovered, result.Unknown}, [2]int64{52, 1})
			return err
		}))
		check.OK(t, s.Start())
		check.That(t, !s.warnsOf("recovering"), "the site is still recovering")
	})
}

func TestVoidedFilesOutliveTwoLossesOfTheDatabase(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holder := m.join(founder, node.RoleSite)
		writer := m.join(founder, node.RoleSite)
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
		s := m.join(founder, node.RoleSite)
		expelled := m.join(founder, node.RoleSite)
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

		// Rot each note at several places. The site must either withhold the dataset, or keep it restricted.
		outcomes := map[bool]int{} // the number of rounds, by whether the dataset was recovered
		for _, name := range slices.Sorted(maps.Keys(intact)) {
			size := int64(len(intact[name]))
			for _, offset := range []int64{0, 9, 100, size / 2, size - 100} {
				restart(func() { check.OK(t, s.Disk.Rot(name, min(max(offset, 0), size-1))) })
				readers, err := s.Node().Readers(t.Context(), dataset)
				check.That(t, err != nil || !readers.Everyone, "rot at byte %d of %s opened the dataset", offset, name)
				check.That(t, err == nil || s.warnsOf("verify --repair"),
					"rot at byte %d of %s is not reported", offset, name)
				check.Equal(t, s.Node().Status().Members, 2)
				outcomes[err == nil]++
			}
		}
		check.That(t, outcomes[true] > 0 && outcomes[false] > 0, "the rot missed a kind of record: %v", outcomes)

		// Without the members' records the revocation is lost, so the site withholds the dataset until it has heard
		// from another site.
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
		eventually(t, "the dataset is recovered", func() bool { return slices.Contains(s.holdersIfKnown(), s.Name) })
		founder.Stop()

		// The site's admin can also recover from the remaining notes, and is then told to check the readers.
		restart(loseMembers)
		repair := node.VerifyOptions{Pattern: catalog.Pattern(dataset), Repair: true}
		result := check.Must(s.Node().Verify(t.Context(), repair))
		check.Fails(t, fmt.Errorf("%v", result.Findings), "`ferry readers`")
		s.mustGet(longList("f"))
	})
}

// holdersIfKnown is like holders, but returns nil if the site's catalog lacks the dataset.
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

		// A restart with no change writes no note.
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
