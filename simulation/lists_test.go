package simulation

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
)

// longList returns 50 small files. Their list is too long to fit in a publication's record, so it travels separately.
func longList(prefix string) files {
	contents := files{}
	for i := range 50 {
		name := fmt.Sprint(prefix, i)
		contents[name] = []byte(name)
	}
	return contents
}

// listing returns the paths of the dataset's files, as the site sees them.
func (s site) listing() (paths []string, _ error) {
	for file, err := range s.Node().Files(s.t.Context(), node.FilesOptions{Dataset: dataset}) {
		if err != nil {
			return nil, err
		}
		paths = append(paths, string(file.Path))
	}
	return paths, nil
}

// awaitListing waits until the site lists exactly the paths of all the wanted files. It ignores their contents.
func (s site) awaitListing(want ...files) {
	s.t.Helper()
	var paths []string
	for _, some := range want {
		paths = slices.AppendSeq(paths, maps.Keys(some))
	}
	slices.Sort(paths)
	eventually(s.t, s.Name+" lists the files", func() bool {
		got, err := s.listing()
		return err == nil && slices.Equal(got, paths)
	})
}

// sitesWithList returns the names of the sites that store the dataset's list of files. It finds out by running each
// site alone, and leaves all the given sites stopped.
func sitesWithList(sites ...site) (names []string) {
	for _, s := range sites {
		s.Crash()
	}

	for _, s := range sites {
		check.OK(s.t, s.Start())
		if _, err := s.listing(); err == nil {
			names = append(names, s.Name)
		}
		s.Stop()
	}
	return names
}

func TestAListOfFilesGoesToAFewSitesAndAnyMemberFindsIt(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		var others []site
		for range 9 {
			others = append(others, m.join(founder, node.RoleSite))
		}
		time.Sleep(time.Minute)

		founder.publish(dataset, longList("f"))
		time.Sleep(5 * time.Second)
		founder.Crash()
		check.Equal(t, len(sitesWithList(others...)), 3)

		for _, s := range others {
			check.OK(t, s.Start())
		}
		for _, s := range others {
			s.awaitListing(longList("f"))
		}
	})
}

func TestARestrictedListGoesOnlyToReaders(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		reader := m.joinAs(founder, node.RoleSite, "cms")
		outsider := m.joinAs(founder, node.RoleSite, "atlas")
		founder.plant("/src", longList("secret-name"))
		options := node.PublishOptions{Dataset: dataset, Paths: []node.Path{"/src"}, Readers: []string{"cms"}}
		check.Must(founder.Node().Publish(t.Context(), options))
		time.Sleep(time.Minute)

		// Once the outsider is a reader, it could list the files if it had been given them.
		founder.Stop()
		check.Must(reader.Node().SetReaders(t.Context(), node.ReaderOptions{Dataset: dataset, Add: []string{"atlas"}}))
		time.Sleep(time.Minute)
		check.Equal(t, sitesWithList(reader, outsider), []string{reader.Name})

		// The author offers the list to the new reader when the author learns that the readers have changed.
		check.OK(t, outsider.Start())
		check.OK(t, founder.Start())
		time.Sleep(time.Minute)
		founder.Crash()
		check.Equal(t, sitesWithList(outsider), []string{outsider.Name})
	})
}

func TestAPublisherWithNoDaemonLeavesItsListBeforeItEnds(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		writer := m.join(founder, node.RoleSite)
		writer.Stop()
		writer.plant("/src", longList("f"))
		check.OK(t, writer.Visit(func(n *node.Node) error {
			_, err := n.Publish(t.Context(), node.PublishOptions{Dataset: dataset, Paths: []node.Path{"/src"}})
			return err
		}))
		check.Equal(t, sitesWithList(founder), []string{founder.Name})
	})
}

func TestAListFromAPublisherThatOnlyDialsOutReachesASiteThatComesBack(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		machine := m.machine("writer", simnet.HostConfig{DialOnly: true}, simdisk.Config{})
		writer := founder.admit(machine, node.RoleSite)
		founder.Stop()
		writer.publish(dataset, longList("f"))
		writer.Crash()
		check.OK(t, writer.Start())
		time.Sleep(3 * time.Hour)

		check.OK(t, founder.Start())
		time.Sleep(time.Minute)
		writer.Crash()
		check.Equal(t, sitesWithList(founder), []string{founder.Name})
	})
}

func TestASiteThatJoinsLaterFetchesTheListsThatItShouldKeep(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, longList("f"))
		time.Sleep(time.Minute)
		newcomer := m.join(founder, node.RoleSite)
		time.Sleep(time.Minute)
		founder.Crash()
		check.Equal(t, sitesWithList(newcomer), []string{newcomer.Name})
	})
}

// withLostList runs a test after a writer has announced a publication, and has stopped before any other site had that
// publication's list of files. The test is given the version of that publication.
func withLostList(t *testing.T, test func(t *testing.T, owner, other, writer site, lost catalog.Version)) {
	inMesh(t, func(t *testing.T, m mesh, owner site) {
		other := m.join(owner, node.RoleSite)
		writer := m.join(owner, node.RoleSite)
		owner.publish(dataset, three)
		writer.awaitListing(three)
		_, err := owner.Node().Mend(t.Context(), node.MendOptions{Dataset: dataset})
		check.Fails(t, err, "nothing to mend")

		owner.Stop()
		other.Stop()
		lost := writer.publish(dataset, longList("g")).Version
		writer.Stop()

		// A read-only command at the writer passes on the publication's record, but not its list.
		check.OK(t, owner.Start())
		check.OK(t, writer.Visit(func(n *node.Node) error {
			_, err := n.Log(t.Context(), dataset)
			return err
		}))
		check.OK(t, other.Start())
		test(t, owner, other, writer, lost)
	})
}

func TestAnOwnerMendsADatasetWhoseWriterDiedWithItsList(t *testing.T) {
	withLostList(t, func(t *testing.T, owner, other, writer site, lost catalog.Version) {
		advice := []string{string(lost), "by " + writer.Name, "`ferry mend cms:run`"}
		withdrawal := node.WithdrawOptions{Dataset: dataset, Choice: node.Choice{Files: []node.Path{"c"}}}
		_, err := owner.Node().Withdraw(t.Context(), withdrawal)
		check.Fails(t, err, advice...)
		_, err = owner.Node().CloseDataset(t.Context(), node.CloseOptions{Dataset: dataset})
		check.Fails(t, err, advice...)
		got, err := other.get(false)
		check.Fails(t, fmt.Errorf("%v %w", got.Problems, err), advice...)

		planned := check.Must(owner.Node().Mend(t.Context(), node.MendOptions{Dataset: dataset, DryRun: true}))
		check.Equal(t, planned.Version, lost)
		check.Equal(t, planned.WrittenOff[0].By, writer.Name)

		mended := check.Must(owner.Node().Mend(t.Context(), node.MendOptions{Dataset: dataset}))
		check.Equal(t, mended.WrittenOff, planned.WrittenOff)
		check.Equal(t, mended.Files, 3)
		other.mustGet(three)
		check.Must(owner.Node().Withdraw(t.Context(), withdrawal))

		// The writer's files come back when the writer does, and the mended version still lacks them.
		check.OK(t, writer.Start())
		for _, s := range []site{owner, other, writer} {
			s.awaitListing(files{"a": nil, "d/b": nil}, longList("g"))
			options := node.FilesOptions{Dataset: dataset, Version: mended.Version}
			check.Equal(t, len(check.All(t, s.Node().Files(t.Context(), options))), 3)
		}
	})
}

func TestADatasetThatWasMendedAndClosedDoesNotChangeWhenTheWriterReturns(t *testing.T) {
	withLostList(t, func(t *testing.T, owner, other, writer site, _ catalog.Version) {
		check.Must(owner.Node().Mend(t.Context(), node.MendOptions{Dataset: dataset}))
		check.Must(owner.Node().CloseDataset(t.Context(), node.CloseOptions{Dataset: dataset, Force: true}))
		check.OK(t, writer.Start())
		time.Sleep(time.Minute)
		for _, s := range []site{owner, other, writer} {
			s.awaitListing(three)
		}
		check.That(t, writer.has("/src/"+string(dataset), longList("g")), "the writer's files were touched")
		check.Equal(t, len(check.All(t, owner.Node().Voided(t.Context(), "*"))), len(longList("g")))
	})
}
