package simulation

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// rule adds a rule and returns its ID. By default the rule covers all datasets of scope cms, and may use any site.
func (s site) rule(o node.RuleOptions) node.RuleID {
	s.t.Helper()
	o.Pattern = cmp.Or(o.Pattern, "cms:*")
	o.On = cmp.Or(o.On, "*")
	s.awaitSites()
	rule, err := s.Node().AddRule(s.t.Context(), o)
	check.OK(s.t, err)
	return rule.ID
}

// awaitSites gives the newest members' peer records time to reach the other sites.
func (site) awaitSites() { time.Sleep(5 * time.Second) }

// awaitRule waits until a rule is in the wanted state, covers some dataset, and has a summary that contains all the
// given words. It returns the rule's explanation.
func (s site) awaitRule(id node.RuleID, want node.RuleState, words ...string) (e node.Explanation) {
	s.t.Helper()
	defer func() {
		if s.t.Failed() {
			s.t.Log(e.Summary)
		}
	}()

	isMissing := func(word string) bool { return !strings.Contains(e.Summary, word) }
	eventually(s.t, fmt.Sprint("the rule is ", want, words), func() bool {
		e = check.Must(s.Node().Why(s.t.Context(), string(id)))
		return e.State == node.JobState(want) && len(e.Placements) > 0 && !slices.ContainsFunc(words, isMissing)
	})
	return e
}

// sitesHolding returns the sites whose replica of a dataset has at least one file.
func sitesHolding(sites []site, name catalog.Name) []site {
	return slices.DeleteFunc(slices.Clone(sites), func(s site) bool {
		return len(s.Disk.Files(world.Replica(name), false)) == 0
	})
}

// sitesIn adds one site for each of the given countries.
func (m mesh) sitesIn(founder site, countries ...string) (all []site) {
	for _, country := range countries {
		all = append(all, m.joinWith(founder, country))
	}
	return all
}

func TestSitesTakeUpARuleAndTakeOverAfterItsGrace(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		all := m.sitesIn(founder, "CH", "CH", "CH", "CH", "CH")
		founder.publish(dataset, three)
		all[3].replicate()

		// A dry run counts the existing copy first, and moves nothing.
		dryRun := node.RuleOptions{Pattern: "*", Copies: 3, On: "country"}
		plan := check.All(t, founder.Node().PlanRule(t.Context(), dryRun))[0]
		check.Equal(t, plan.Shares[0], node.Share{Site: all[3].Name, Bytes: 7*mib + 1, Whole: true})
		check.Equal(t, plan.Shares[2].Lacking, 7*mib+1)
		time.Sleep(time.Minute)
		check.Equal(t, len(sitesHolding(all, dataset)), 1)

		id := founder.rule(node.RuleOptions{Copies: 3, On: "country"})
		check.Equal(t, founder.awaitRule(id, node.RuleOK).Placements[0].Shares[1].Lacking, 0)
		time.Sleep(time.Hour)
		holders := sitesHolding(all, dataset)
		check.Equal(t, len(holders), 3)
		for _, s := range holders {
			planned := slices.ContainsFunc(plan.Shares, func(share node.Share) bool { return share.Site == s.Name })
			check.That(t, planned, "%s holds the dataset, but was not in the dry run", s.Name)
		}
		check.Fails(t, holders[0].drop(), string(id))

		// The rule works without its author. A lost holder is replaced, but only after the grace period of an hour.
		founder.Crash()
		holders[0].Crash()
		time.Sleep(55 * time.Minute)
		check.Equal(t, len(sitesHolding(all, dataset)), 3)
		holders[1].awaitRule(id, node.RuleReplicating, holders[0].Name+" cannot be reached")
		time.Sleep(15 * time.Minute)
		check.Equal(t, len(sitesHolding(all, dataset)), 4)
		holders[1].awaitRule(id, node.RuleOK)

		check.OK(t, holders[0].Start())
		time.Sleep(10 * time.Minute)
		check.OK(t, holders[2].drop())
		time.Sleep(2 * time.Hour)
		check.Equal(t, len(sitesHolding(all, dataset)), 3)
	})
}

func TestFutureDatasetsAreSpreadEvenlyAndExactly(t *testing.T) {
	check.Long(t)
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		all := m.sitesIn(founder, "CH", "CH", "CH", "DE", "DE", "US")
		id := founder.rule(node.RuleOptions{Copies: 2, Spread: "country"})
		name := func(i int) catalog.Name { return catalog.Name(fmt.Sprint("cms:", i)) }
		for i := range 60 {
			founder.publish(name(i), tiny)
		}
		founder.awaitRule(id, node.RuleOK, "60 of 60")
		time.Sleep(time.Hour)

		counts := map[string]int{}
		for i := range 60 {
			holders := sitesHolding(all, name(i))
			check.That(t, len(holders) == 2 && holders[0].country != holders[1].country,
				"%s is at %d sites", name(i), len(holders))
			counts[holders[0].Name]++
			counts[holders[1].Name]++
		}
		check.Equal(t, len(counts), len(all))

		more := founder.rule(node.RuleOptions{Copies: 4, Spread: "country"})
		founder.awaitRule(more, node.RuleStuck, "a place for 3 of 4", "the same country")
		check.That(t, strings.Contains(all[0].Node().Status().Warnings[0], "is stuck"), "there is no alarm")
		m.joinWith(founder, "IT")
		founder.awaitRule(more, node.RuleOK)
	})
}

func TestARuleSpreadsAFutureDatasetOverCountries(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		all := m.sitesIn(founder, "CH", "CH", "DE")
		id := founder.rule(node.RuleOptions{Copies: 2, On: "country", Spread: "country"})
		founder.publish(dataset, tiny)
		founder.awaitRule(id, node.RuleOK)
		check.Equal(t, countriesOf(all), []string{"CH", "DE"})
	})
}

func TestRulesKeepToQuotasAndGroupsAndSpanSites(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		all := m.sitesIn(founder, "CH", "CH", "CH", "CH")
		contents := files{}
		for i := range 40 {
			contents[fmt.Sprint(i)] = check.Bytes(byte(i), 1000)
		}

		all[0].configure(node.Settings{Accept: &[]string{"atlas"}})
		all[1].configure(node.Settings{Quota: new(int64(19_000))})
		all[2].configure(node.Settings{GroupQuotas: map[string]int64{"cms": 15_000}})
		all[3].configure(node.Settings{Quota: new(int64(1))})

		founder.publish(dataset, contents)
		id := founder.rule(node.RuleOptions{Copies: 1, On: "country"})
		founder.awaitRule(id, node.RuleStuck, "does not accept group cms", "has room for 19.0 kB of 40.0 kB")

		all[3].configure(node.Settings{Quota: new(int64(19_000))})
		check.Equal(t, len(founder.awaitRule(id, node.RuleOK).Placements[0].Shares), 3)
		founder.Crash()
		all[0].mustGet(contents)
		for i, quota := range []int64{0, 19_000, 15_000, 19_000} {
			held := int64(len(all[i].Disk.Files(world.Replica(dataset), false))) * 1000
			check.That(t, held <= quota, "%s is over its quota", all[i].Name)
		}
	})
}

func TestAHolderThatIsOutgrownOrKeepsFailingIsReplaced(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		small := m.joinWith(founder, "CH")
		small.configure(node.Settings{Quota: new(int64(mib))})
		founder.publish(dataset, tiny)
		id := founder.rule(node.RuleOptions{Copies: 1, On: "country", Grace: 10 * time.Minute})
		founder.awaitRule(id, node.RuleOK)

		broken := m.joinWith(founder, "CH")
		broken.Disk.SetFault(failing(simdisk.OpWrite, world.Root))
		founder.publish(dataset, three)
		founder.awaitRule(id, node.RuleStuck, broken.Name+": cannot write")

		sound := m.joinWith(founder, "CH")
		founder.awaitRule(id, node.RuleOK)
		sound.awaitReplica(dataset, three)
		eventually(t, "the broken site has given up", func() bool { return broken.Node().Status().Pending == 0 })
	})
}

func TestAnOfflineRootIsAnAbsenceAndAnEmptiedOneIsFilledAgain(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		all := m.sitesIn(founder, "CH", "CH")
		founder.publish(dataset, three)
		id := founder.rule(node.RuleOptions{Copies: 1, On: "country", Grace: time.Minute})
		founder.awaitRule(id, node.RuleOK)

		holder := sitesHolding(all, dataset)[0]
		holder.Disk.Erase(world.Replica(dataset))
		founder.awaitRule(id, node.RuleOK)
		holder.awaitReplica(dataset, three)

		holder.Disk.Erase(world.Root + "/.ferry-root")
		founder.awaitRule(id, node.RuleReplicating, "storage root offline")
		founder.awaitRule(id, node.RuleOK)
		check.Equal(t, len(sitesHolding(all, dataset)), 2)
	})
}

func TestARuleHoldsForADatasetThatHasBeenEmptied(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, tiny)
		onlyFile := node.Choice{Files: []node.Path{"a"}}
		check.Must(founder.Node().Withdraw(t.Context(), node.WithdrawOptions{Dataset: dataset, Choice: onlyFile}))

		m.joinWith(founder, "CH", withTape)
		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 2}), node.RuleOK)
		founder.awaitRule(founder.rule(node.RuleOptions{Copies: 1, Tape: true}), node.RuleOK)
	})
}
