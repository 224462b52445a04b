package simulation

import (
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
)

func (s site) publishFor(contents files, readers ...string) {
	s.plant("/secret", contents)
	check.Must(s.Node().Publish(s.t.Context(), node.PublishOptions{Dataset: dataset, Paths: []node.Path{"/secret"}, Readers: readers}))
}

func (s site) setReaders(o node.ReaderOptions) error {
	o.Dataset = dataset
	_, err := s.Node().SetReaders(s.t.Context(), o)
	return err
}

func (s site) refused(words string) {
	s.t.Helper()
	_, err := s.get(false)
	check.Fails(s.t, err, words)
}

func TestReadersWidenNarrowAndFollowGroups(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		author, colleague := m.joinAs(founder, node.RoleSite, "cms"), m.joinAs(founder, node.RoleSite, "cms").subscribe()
		ada := m.joinAs(founder, node.RoleGuest, "higgs")
		author.publishFor(three, "higgs")
		check.Must(author.Node().CloseDataset(t.Context(), node.CloseOptions{Dataset: dataset}))
		ada.mustGet(three)
		colleague.refused("not among the dataset's readers")
		check.Fails(t, colleague.setReaders(node.ReaderOptions{Add: []string{"cms"}}), "not among")
		check.That(t, colleague.dataset().Restricted && colleague.Node().Status().Pending == 0, "the subscription is at work")

		check.Must(founder.Node().Grant(t.Context(), node.GrantOptions{Site: colleague.Name, Join: []string{"higgs"}}))
		colleague.awaitReplica(dataset, three)
		check.Must(founder.Node().Grant(t.Context(), node.GrantOptions{Site: ada.Name, Leave: []string{"higgs"}}))
		ada.refused("not among")
		check.OK(t, author.setReaders(node.ReaderOptions{Add: []string{ada.Name}, Remove: []string{"higgs"}}))
		ada.mustGet(three)
		check.OK(t, colleague.drop()) // which it can though it reads no longer
		colleague.refused("not among")
		check.OK(t, author.setReaders(node.ReaderOptions{Add: []string{node.Everyone}}))
		colleague.awaitReplica(dataset, three)

		for _, holder := range []site{author, colleague} {
			holder.configure(node.Settings{Deny: &ada.Name})
		}
		ada.Disk.Erase("/copy")
		check.That(t, strings.Contains(check.Must(ada.get(false)).Problems[0].Reason, "denies "+ada.Name), "it is not told why")
	})
}

func TestOnlyAReaderCarriesADataset(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holder, hop, puller := m.joinAs(founder, node.RoleSite, "cms"), m.joinAs(founder, node.RoleSite, "atlas"), m.joinAs(founder, node.RoleSite, "cms")
		puller.awaitSites()
		puller.configure(node.Settings{Neighbours: &hop.Name})
		holder.configure(node.Settings{Neighbours: &hop.Name})
		founder.Stop()
		time.Sleep(time.Minute)
		holder.publishFor(three, "cms")
		time.Sleep(time.Minute)
		id := puller.order()
		time.Sleep(10 * time.Minute)
		check.That(t, puller.job(id).Finished == 0 && holder.sent() == 0, "it has come through a site that may not read it")
		check.OK(t, holder.setReaders(node.ReaderOptions{Add: []string{"atlas"}}))
		puller.await(id, node.JobDone)
	})
}

func TestRevokingKeepsWhatCameBeforeAndVoidsTheRest(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		rogue, unaware := m.joinAs(founder, node.RoleSite, "cms"), m.joinAs(founder, node.RoleSite, "cms").subscribe()
		rogue.publish(dataset, tiny)
		kept := rogue.rule(node.RuleOptions{Copies: 1})
		unaware.awaitReplica(dataset, tiny)
		version := founder.dataset().Version

		heal := m.Net.Isolate(rogue.Host, unaware.Host)
		check.Must(founder.Node().RevokeAndReport(t.Context(), node.RevokeOptions{Site: rogue.Name, Force: true}))
		forged := files{"a": []byte("2"), "b": []byte("3")}
		rogue.publish(dataset, forged)
		rogue.publish("cms:new", tiny)
		rogue.rule(node.RuleOptions{Copies: 2})
		check.Must(rogue.Node().Destroy(t.Context(), node.DestroyOptions{Dataset: dataset}))
		unaware.awaitReplica(dataset, forged)
		heal()

		unaware.awaitReplica(dataset, tiny)
		agree := func(sites ...site) {
			time.Sleep(5 * time.Minute)
			for _, s := range sites {
				all, rules := check.All(t, s.Node().Datasets(t.Context(), node.DatasetQuery{})), check.Must(s.Node().Rules(t.Context()))
				check.That(t, len(all) == 1 && all[0].Version == version && all[0].Destruction.IsZero(), "%s has %+v", s.Name, all)
				check.That(t, len(rules) == 1 && rules[0].ID == kept, "%s has the rules %+v", s.Name, rules)
			}
		}
		agree(founder, unaware, m.join(founder, node.RoleSite))
	})
}

func TestWhatIsBuiltOnAVoidPublicationStands(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		leaver, honest := m.joinAs(founder, node.RoleSite, "cms"), m.joinAs(founder, node.RoleSite, "cms")
		leaver.publish(dataset, files{"before": nil})
		heal := m.Net.Isolate(leaver.Host, honest.Host)
		check.Must(founder.Node().Grant(t.Context(), node.GrantOptions{Site: leaver.Name, Leave: []string{"cms"}, Force: true}))
		leaver.publish(dataset, files{"after": nil})
		honest.publish(dataset, files{"honest": nil})
		heal()
		time.Sleep(10 * time.Minute)
		for _, s := range []site{founder, honest, leaver, m.join(founder, node.RoleSite)} {
			s.mustGet(files{"before": nil, "honest": nil})
			check.Equal(t, s.dataset().Version, founder.dataset().Version)
		}
	})
}

func TestAMembershipIsRenewedEvenAfterItHasExpired(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.joinAs(founder, node.RoleSite, "cms").subscribe()
		grant := func(lifetime time.Duration) {
			check.Must(founder.Node().Grant(t.Context(), node.GrantOptions{Site: s.Name, Lifetime: &lifetime}))
		}
		heal := m.Net.Isolate(s.Host) // so it goes on showing its first certificate, which has no end
		grant(time.Minute)
		time.Sleep(time.Hour)
		heal()
		founder.publish(dataset, tiny)
		time.Sleep(time.Hour)
		check.Equal(t, s.replicas(dataset), "")
		grant(0)
		s.awaitReplica(dataset, tiny)
	})
}
