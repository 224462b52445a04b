package simulation

import (
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
)

// publishFor publishes files from /secret as the dataset, and restricts the dataset to the given readers.
func (s site) publishFor(contents files, readers ...string) {
	s.plant("/secret", contents)
	options := node.PublishOptions{Dataset: dataset, Paths: []node.Path{"/secret"}, Readers: readers}
	check.Must(s.Node().Publish(s.t.Context(), options))
}

func (s site) setReaders(o node.ReaderOptions) error {
	o.Dataset = dataset
	_, err := s.Node().SetReaders(s.t.Context(), o)
	return err
}

// checkGetFails checks that a get of the dataset fails with an error that contains the given words.
func (s site) checkGetFails(words string) {
	s.t.Helper()
	_, err := s.get(false)
	check.Fails(s.t, err, words)
}

func TestReadersWidenNarrowAndFollowGroups(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		author := m.joinAs(founder, node.RoleSite, "cms")
		colleague := m.joinAs(founder, node.RoleSite, "cms").subscribe()
		ada := m.joinAs(founder, node.RoleGuest, "higgs")

		author.publishFor(three, "higgs")
		check.Must(author.Node().CloseDataset(t.Context(), node.CloseOptions{Dataset: dataset}))
		ada.mustGet(three)
		colleague.checkGetFails("not among the dataset's readers")
		check.Fails(t, colleague.setReaders(node.ReaderOptions{Add: []string{"cms"}}), "not among")
		check.That(t, colleague.dataset().Restricted && colleague.Node().Status().Pending == 0,
			"the dataset is not restricted, or the subscription is trying to fetch it")

		check.Must(founder.Node().Grant(t.Context(), node.GrantOptions{Site: colleague.Name, Join: []string{"higgs"}}))
		colleague.awaitReplica(dataset, three)

		check.Must(founder.Node().Grant(t.Context(), node.GrantOptions{Site: ada.Name, Leave: []string{"higgs"}}))
		ada.checkGetFails("not among")

		check.OK(t, author.setReaders(node.ReaderOptions{Add: []string{ada.Name}, Remove: []string{"higgs"}}))
		ada.mustGet(three)
		check.OK(t, colleague.drop()) // A site may drop its copy even when it is no longer a reader.
		colleague.checkGetFails("not among")

		check.OK(t, author.setReaders(node.ReaderOptions{Add: []string{node.Everyone}}))
		colleague.awaitReplica(dataset, three)

		for _, holder := range []site{author, colleague} {
			holder.configure(node.Settings{Deny: &ada.Name})
		}
		ada.Disk.Erase("/copy")
		reason := check.Must(ada.get(false)).Problems[0].Reason
		check.That(t, strings.Contains(reason, "denies "+ada.Name), "the guest is not told why: %s", reason)
	})
}

func TestOnlyAReaderCarriesADataset(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holder := m.joinAs(founder, node.RoleSite, "cms")
		hop := m.joinAs(founder, node.RoleSite, "atlas")
		puller := m.joinAs(founder, node.RoleSite, "cms")

		// The puller and the holder can reach each other only through the hop.
		puller.awaitSites()
		puller.configure(node.Settings{Neighbours: &hop.Name})
		holder.configure(node.Settings{Neighbours: &hop.Name})
		founder.Stop()
		time.Sleep(time.Minute)
		holder.publishFor(three, "cms")
		time.Sleep(time.Minute)

		id := puller.order()
		time.Sleep(10 * time.Minute)
		check.That(t, puller.job(id).Finished == 0 && holder.sent() == 0,
			"the dataset has passed through a site that may not read it")

		check.OK(t, holder.setReaders(node.ReaderOptions{Add: []string{"atlas"}}))
		puller.await(id, node.JobDone)
	})
}

func TestRevokingKeepsWhatCameBeforeAndVoidsTheRest(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		rogue := m.joinAs(founder, node.RoleSite, "cms")
		unaware := m.joinAs(founder, node.RoleSite, "cms").subscribe()
		rogue.publish(dataset, tiny)
		kept := rogue.rule(node.RuleOptions{Copies: 1})
		unaware.awaitReplica(dataset, tiny)
		version := founder.dataset().Version

		// The revoked site goes on working, with a site that has not heard of the revocation.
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
		newcomer := m.join(founder, node.RoleSite)
		time.Sleep(5 * time.Minute)
		for _, s := range []site{founder, unaware, newcomer} {
			all := check.All(t, s.Node().Datasets(t.Context(), node.DatasetQuery{}))
			rules := check.Must(s.Node().Rules(t.Context()))
			check.That(t, len(all) == 1 && all[0].Version == version && all[0].Destruction.IsZero(),
				"%s has %+v", s.Name, all)
			check.That(t, len(rules) == 1 && rules[0].ID == kept, "%s has the rules %+v", s.Name, rules)
		}

	})
}

func TestWhatIsBuiltOnAVoidPublicationStands(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		leaver := m.joinAs(founder, node.RoleSite, "cms")
		honest := m.joinAs(founder, node.RoleSite, "cms")
		leaver.publish(dataset, files{"before": nil})

		heal := m.Net.Isolate(leaver.Host, honest.Host)
		leave := node.GrantOptions{Site: leaver.Name, Leave: []string{"cms"}, Force: true}
		check.Must(founder.Node().Grant(t.Context(), leave))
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

		// The site misses its new certificate, so it goes on presenting its first, which never expires.
		heal := m.Net.Isolate(s.Host)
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
