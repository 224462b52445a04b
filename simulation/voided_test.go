package simulation

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
)

// unheard has the files that a writer publishes while the founder cannot hear of them, and that are then voided.
var unheard = files{"large": check.Bytes(3, 3*mib), "d/small": []byte("2"), "d/twin": []byte("2"), "empty": nil}

// voided describes each voided file as "PATH SIZE AUTHOR REASON", in sorted order. It leaves out the warnings.
func (s site) voided() (found []string) {
	s.t.Helper()
	for _, f := range check.All(s.t, s.Node().Voided(s.t.Context(), "")) {
		if f.File != nil {
			found = append(found, fmt.Sprint(f.Path, " ", f.Size, " ", f.By, " ", f.Reason))
		}
	}
	slices.Sort(found)
	return found
}

// recover publishes the dataset's voided files again.
func (s site) recover(o node.RecoverOptions) (node.PublishResult, error) {
	o.Dataset = dataset
	return s.Node().Recover(s.t.Context(), o)
}

// publishUnheard publishes the files of unheard, with attributes. If readers are given, it restricts the dataset.
func (s site) publishUnheard(readers ...string) {
	s.t.Helper()
	s.plant("/unheard", unheard)
	check.Must(s.Node().Publish(s.t.Context(), node.PublishOptions{
		Dataset:   dataset,
		Paths:     []node.Path{"/unheard"},
		Readers:   readers,
		Attrs:     map[string]string{"run": "7"},
		FileAttrs: node.FileAttrs{EachFile: map[string]string{"kind": "raw"}},
	}))
}

// describeUnheard returns what site.voided should return once the files of unheard have been voided.
func describeUnheard(author site, reason node.VoidReason) (lines []string) {
	for _, path := range slices.Sorted(maps.Keys(unheard)) {
		lines = append(lines, fmt.Sprint(path, " ", len(unheard[path]), " ", author.Name, " ", reason))
	}
	return lines
}

// joined returns the files of both a and b. If a path is in both, b wins.
func joined(a, b files) files {
	both := maps.Clone(a)
	maps.Copy(both, b)
	return both
}

// voidByClosing has the founder close the dataset without having heard of a writer's files. The writer is left stopped,
// so the only copies in reach are those that the holder has set aside.
func (m mesh) voidByClosing(founder site) (holder, writer site) {
	holder = m.holderOfTiny(founder)
	writer = m.joinAs(founder, node.RoleSite, "cms")
	writer.mustGet(tiny)

	heal := m.Net.Isolate(founder.Host)
	writer.publishUnheard()
	holder.awaitReplica(dataset, joined(tiny, unheard))
	writer.Stop()
	check.Must(founder.closeDataset(true))
	heal()
	holder.awaitReplica(dataset, tiny)
	return holder, writer
}

func TestFilesThatAClosingVoidedAreRecoveredUnderAnotherName(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holder, writer := m.voidByClosing(founder)

		check.Equal(t, founder.voided(), describeUnheard(writer, node.VoidClosed))
		_, err := founder.recover(node.RecoverOptions{})
		check.Fails(t, err, "closed for good", "--as")
		result := check.Must(founder.recover(node.RecoverOptions{As: "cms:late"}))
		check.That(t, result.Added == 4 && result.Failed == 0 && result.Attrs["run"] == "7",
			"the result is %+v", result)

		// A newcomer gets the files from the site that has recovered them.
		holder.Stop()
		newcomer := m.join(founder, node.RoleSite).subscribe()
		newcomer.awaitReplica("cms:late", unheard)
		for _, f := range check.All(t, newcomer.Node().Files(t.Context(), node.FilesOptions{Dataset: "cms:late"})) {
			check.Equal(t, f.Attrs, map[string]string{"kind": "raw"})
		}
	})
}

func TestARevokedMembersVoidedDatasetIsRecoveredForItsReadersAlone(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		writer := m.joinAs(founder, node.RoleSite, "cms")
		holder := m.joinAs(founder, node.RoleSite, "higgs").subscribe()
		outsider := m.joinAs(founder, node.RoleSite, "cms")
		founder.publish("cms:open", tiny)

		heal := m.Net.Isolate(founder.Host)
		check.Must(founder.revoke(node.RevokeOptions{Site: writer.Name, Force: true}))
		writer.publishUnheard("higgs")
		holder.awaitReplica(dataset, unheard)
		heal()
		holder.awaitReplica(dataset, nil)
		holder.Crash()
		check.OK(t, holder.Start())
		time.Sleep(5 * time.Minute)

		check.Equal(t, outsider.voided(), nil)
		_, err := outsider.recover(node.RecoverOptions{As: "cms:stolen"})
		check.Fails(t, err, "not among the dataset's readers")

		check.Equal(t, founder.voided(), describeUnheard(writer, node.VoidRevoked))
		_, err = founder.recover(node.RecoverOptions{As: "cms:open"})
		check.Fails(t, err, "has readers who may not read these files")
		restricted := check.Must(founder.recover(node.RecoverOptions{As: "cms:other"})).Restricted
		check.That(t, restricted, "the new dataset is not restricted")
		check.Equal(t, check.Must(founder.recover(node.RecoverOptions{})).Added, 4)

		holder.awaitReplica(dataset, unheard)
		holder.awaitReplica("cms:other", unheard)
		outsider.checkGetFails("not among the dataset's readers")
		check.Equal(t, founder.voided(), nil)
	})
}

func TestFilesThatLeavingVoidedAreRecoveredFromWhereTheyLie(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		leaver := m.joinAs(founder, node.RoleSite, "cms")
		rival := files{"d/small": []byte("the founder's")}

		heal := m.Net.Isolate(leaver.Host)
		leaver.publishUnheard()
		founder.publish(dataset, rival)
		leave := node.GrantOptions{Site: leaver.Name, Leave: []string{"cms"}, Force: true}
		check.Must(founder.Node().Grant(t.Context(), leave))
		heal()
		time.Sleep(10 * time.Minute)
		check.Equal(t, founder.voided(), describeUnheard(leaver, node.VoidLeft))

		leaver.Stop()
		_, err := founder.recover(node.RecoverOptions{Choice: node.Choice{Include: []string{"large"}}})
		check.Fails(t, err, "no file can be recovered", "no site that is online has it")
		check.OK(t, leaver.Start())

		result := check.Must(founder.recover(node.RecoverOptions{}))
		check.That(t, result.Added == 3 && result.Failed == 1 && result.Problems[0].Path == "d/small",
			"the result is %+v", result)
		leaver.mustGet(joined(unheard, rival))

		result = check.Must(founder.recover(node.RecoverOptions{Replace: true}))
		check.That(t, result.Replaced == 1 && result.Unchanged == 3, "the result is %+v", result)
		m.join(founder, node.RoleGuest).mustGet(unheard)
	})
}
