package simulation

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// dataset returns the site's view of the dataset, even if it is withdrawn. The result is zero if the site does not
// list the dataset.
func (s site) dataset() catalog.Dataset {
	query := node.DatasetQuery{Pattern: catalog.Pattern(dataset), Withdrawn: true}
	found := check.All(s.t, s.Node().Datasets(s.t.Context(), query))
	if len(found) == 0 {
		return catalog.Dataset{}
	}
	return found[0]
}

// getVersion pulls one version of the dataset into a folder that is named after the version.
func (s site) getVersion(version catalog.Version) (node.GetResult, error) {
	options := node.GetOptions{Dataset: dataset, Dest: "/" + node.Path(version), Version: version}
	return s.Node().Get(s.t.Context(), options)
}

// asides returns the number of files that the site has set aside.
func (s site) asides() int { return len(check.All(s.t, s.Node().Asides(""))) }

func TestReplacingAFileMovesOnlyTheChunksThatChanged(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		subscriber := m.join(founder, node.RoleSite).subscribe()
		holder := m.join(founder, node.RoleSite)
		founder.publish(dataset, large)
		holder.replicate()
		subscriber.awaitReplica(dataset, large)

		sent := func() int64 { return founder.sent() + subscriber.sent() + holder.sent() }
		before := sent()
		edited := files{"large": append(bytes.Clone(large["large"]), "more"...)}
		edited["large"][20*mib]++
		founder.publish(dataset, edited)
		subscriber.awaitReplica(dataset, edited)
		holder.awaitReplica(dataset, edited)

		// Each site needs one whole chunk, and may ask a second holder for the last chunk that it is waiting for.
		check.That(t, sent()-before < 5*mib, "%d bytes moved", sent()-before)
	})
}

func TestABadPublicationDestroysNothingUntilASiteSaysSo(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite).subscribe()
		good := files{"a": check.Bytes(1, 3*mib), "d/b": []byte("b"), "c": []byte("c")}
		first := founder.publish(dataset, good).Version
		s.awaitReplica(dataset, good)

		founder.publish(dataset, files{"a": []byte("bad")})
		folder := node.Choice{Include: []string{"d"}}
		check.Must(founder.Node().Withdraw(t.Context(), node.WithdrawOptions{Dataset: dataset, Choice: folder}))
		s.awaitReplica(dataset, files{"a": []byte("bad"), "c": good["c"]})

		var changes []string
		for _, d := range check.Must(s.Node().Diff(t.Context(), dataset, first, "")) {
			changes = append(changes, fmt.Sprint(d.Change, " ", d.Path))
		}
		check.Equal(t, changes, []string{"replaced a", "withdrawn d/b"})

		founder.Disk.Erase("/src")
		s.Crash()
		check.OK(t, s.Start())
		time.Sleep(3 * time.Hour)
		check.Equal(t, s.asides(), 2)
		reader := m.join(founder, node.RoleSite)
		check.Equal(t, check.Must(reader.getVersion(first)).Problems, nil)
		check.That(t, reader.has("/"+string(first), good), "the first version differs")

		s.configure(node.Settings{KeepAside: new(time.Minute)})
		eventually(t, "the set-aside files are purged", func() bool { return s.asides() == 0 })
		result := check.Must(founder.getVersion(first))
		check.That(t, result.Failed == 2 && founder.has("/"+string(first), files{"c": good["c"]}), "%+v", result)
		check.Fails(t, fmt.Errorf("%v", result.Problems), "any more")
	})
}

func TestAWithdrawnDatasetComesBackWithNoTransfer(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite).subscribe()
		founder.publish(dataset, large)
		s.awaitReplica(dataset, large)
		check.Must(founder.Node().Withdraw(t.Context(), node.WithdrawOptions{Dataset: dataset, All: true}))
		s.awaitReplica(dataset, files{})
		check.That(t, s.dataset().Withdrawn, "the dataset is not marked as withdrawn")
		check.Equal(t, check.All(t, s.Node().Datasets(t.Context(), node.DatasetQuery{})), nil)

		before := founder.sent()
		founder.publish(dataset, nil)
		s.awaitReplica(dataset, large)
		check.Equal(t, founder.sent(), before)
	})
}

func TestWritersWhoWereApartMergeAndThenClose(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		other := m.join(founder, node.RoleSite).subscribe()
		founder.subscribe()
		other.Stop()
		founder.publish(dataset, files{"mine": []byte("1"), "both": []byte("founder's")})
		founder.Stop()
		check.OK(t, other.Start())
		other.publish(dataset, files{"yours": []byte("2"), "both": []byte("the other's")})
		check.OK(t, founder.Start())
		eventually(t, "both sites see the same version, with one conflict", func() bool {
			return founder.dataset().Conflicts == 1 && founder.dataset().Version == other.dataset().Version
		})

		// Both contenders can still be fetched. The winner is listed first, so the loop leaves its content in merged.
		merged := files{"mine": []byte("1"), "yours": []byte("2")}
		contenders := check.All(t, other.Node().Conflicts(t.Context(), dataset))
		var contents []string
		for _, c := range slices.Backward(contenders) {
			check.Equal(t, check.Must(other.getVersion(c.Version)).Problems, nil)
			merged["both"] = other.Disk.Files("/"+string(c.Version), true)["both"].Bytes()
			contents = append(contents, string(merged["both"]))
		}
		check.Equal(t, slices.Sorted(slices.Values(contents)), []string{"founder's", "the other's"})
		for _, s := range []site{founder, other} {
			s.mustGet(merged)
		}
		_, err := founder.Node().CloseDataset(t.Context(), node.CloseOptions{Dataset: dataset})
		check.Fails(t, err, "conflicts")

		founder.publish(dataset, files{"both": []byte("agreed")})
		check.That(t, check.Must(founder.closeDataset(false)).Closed, "the dataset is still open")
		other.awaitReplica(dataset, files{"mine": []byte("1"), "both": []byte("agreed")})
		_, err = other.Node().Withdraw(t.Context(), node.WithdrawOptions{Dataset: dataset, All: true})
		check.Fails(t, err, "closed for good")
	})
}

func TestContentThatASiteHasIsNotFetchedAgain(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite).subscribe()
		content := check.Bytes(1, 5*mib)
		for i, contents := range []files{{"a": content, "twin": content}, {"renamed/a": content}} {
			name := catalog.Name(fmt.Sprint("cms:", i))
			founder.publish(name, contents)
			s.awaitReplica(name, contents)
			check.Equal(t, founder.sent(), 5*mib)
		}

		// A local duplicate is verified like any other source, so a rotten chunk is fetched from the network.
		duplicates := []string{
			world.Replica("cms:0") + "/a",
			world.Replica("cms:0") + "/twin",
			world.Replica("cms:1") + "/renamed/a",
		}
		for _, path := range duplicates {
			check.OK(t, s.Disk.Rot(path, 2*mib))
		}
		founder.publish(dataset, files{"again": content})
		s.awaitReplica(dataset, files{"again": content})
		check.That(t, founder.sent() <= 6*mib, "%d bytes were sent", founder.sent())
	})
}

func TestAShippedDiskIsVerifiedAndAdopted(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		all := files{"good": check.Bytes(1, 3*mib), "damaged": []byte("right"), "missing": []byte("m")}
		founder.publish(dataset, all)
		s := m.join(founder, node.RoleSite)
		s.plant("/mnt", files{"good": all["good"], "damaged": []byte("wrong"), "stray": nil})

		r := check.Must(s.Node().Adopt(t.Context(), node.AdoptOptions{Dataset: dataset, Folder: "/mnt"}))
		check.Equal(t, [3]int64{r.Unchanged, r.Failed, r.Skipped}, [3]int64{1, 1, 1})
		s.replicate()
		check.Equal(t, founder.sent(), 6)

		guest := m.join(founder, node.RoleGuest)
		founder.Stop()
		guest.mustGet(all)
	})
}
