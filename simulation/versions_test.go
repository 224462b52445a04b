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

func (s site) dataset() (d catalog.Dataset) {
	for _, d = range check.All(s.t, s.Node().Datasets(s.t.Context(), node.DatasetQuery{Pattern: catalog.Pattern(dataset), Withdrawn: true})) {
		break
	}
	return d
}

func (s site) getVersion(version catalog.Version) (node.GetResult, error) {
	return s.Node().Get(s.t.Context(), node.GetOptions{Dataset: dataset, Dest: "/" + node.Path(version), Version: version})
}

func (s site) asides() int { return len(check.All(s.t, s.Node().Asides(""))) }

func TestReplacingAFileMovesOnlyTheChunksThatChanged(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		subscriber, holder := m.join(founder, node.RoleSite).subscribe(), m.join(founder, node.RoleSite)
		founder.publish(dataset, large)
		holder.replicate()
		subscriber.awaitReplica(dataset, large)
		sent := func() int64 { return founder.sent() + subscriber.sent() + holder.sent() }
		before, edited := sent(), files{"large": append(bytes.Clone(large["large"]), "more"...)}
		edited["large"][20*mib]++
		founder.publish(dataset, edited)
		subscriber.awaitReplica(dataset, edited)
		holder.awaitReplica(dataset, edited)
		// Each needs one whole chunk, and may ask a second holder for the last that it awaits.
		check.That(t, sent()-before < 5*mib, "%d bytes moved", sent()-before)
	})
}

func TestABadPublicationDestroysNothingUntilASiteSaysSo(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s, good := m.join(founder, node.RoleSite).subscribe(), files{"a": check.Bytes(1, 3*mib), "d/b": []byte("b"), "c": []byte("c")}
		first := founder.publish(dataset, good).Version
		s.awaitReplica(dataset, good)
		founder.publish(dataset, files{"a": []byte("bad")})
		check.Must(founder.Node().Withdraw(t.Context(), node.WithdrawOptions{Dataset: dataset, Choice: node.Choice{Include: []string{"d"}}}))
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
		eventually(t, "they are purged", func() bool { return s.asides() == 0 })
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
		check.That(t, s.dataset().Withdrawn && check.All(t, s.Node().Datasets(t.Context(), node.DatasetQuery{})) == nil, "it is still listed")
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
		eventually(t, "they agree", func() bool {
			return founder.dataset().Conflicts == 1 && founder.dataset().Version == other.dataset().Version
		})

		merged, contenders := files{"mine": []byte("1"), "yours": []byte("2")}, check.All(t, other.Node().Conflicts(t.Context(), dataset))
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
		check.That(t, check.Must(founder.Node().CloseDataset(t.Context(), node.CloseOptions{Dataset: dataset})).Closed, "it is open")
		other.awaitReplica(dataset, files{"mine": []byte("1"), "both": []byte("agreed")})
		_, err = other.Node().Withdraw(t.Context(), node.WithdrawOptions{Dataset: dataset, All: true})
		check.Fails(t, err, "closed for good")
	})
}

func TestContentThatASiteHasIsNotFetchedAgain(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s, content := m.join(founder, node.RoleSite).subscribe(), check.Bytes(1, 5*mib)
		for i, contents := range []files{{"a": content, "twin": content}, {"renamed/a": content}} {
			name := catalog.Name(fmt.Sprint("cms:", i))
			founder.publish(name, contents)
			s.awaitReplica(name, contents)
			check.Equal(t, founder.sent(), 5*mib)
		}
		// What it has is checked like anything else.
		for _, path := range []string{world.Replica("cms:0") + "/a", world.Replica("cms:0") + "/twin", world.Replica("cms:1") + "/renamed/a"} {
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
