package policy

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/trust"
)

var (
	oneCopy   = Rule{Copies: 1, On: "*"}
	twoCopies = Rule{Copies: 2, On: "*"}
	onTape    = Rule{Copies: 1, On: "*", Tape: true}
	dataset   = Dataset{Name: "cms:run", Bytes: 1 << 30}
)

func TestSitesAreChosenInTheOrderThatNodesRankThem(t *testing.T) {
	var sites []Site
	var members []trust.Member
	for i := range 10 {
		site := Site{Name: fmt.Sprint("site", i), ID: peer.ID(fmt.Sprint("key", i))}
		sites = append(sites, site)
		members = append(members, trust.Member{Certificate: trust.Certificate{Subject: site.ID, Name: site.Name}})
	}

	for i := range 20 {
		name := catalog.Name(fmt.Sprint("cms:", i))
		decide.Rank(name, members)
		want := []Share{{members[0].Name, 1, true}, {members[1].Name, 1, true}}
		check.Equal(t, check.Must(Place(twoCopies, Dataset{Name: name, Bytes: 1}, sites)), Placement{Shares: want})
	}
}

func TestAnAssignedSiteGoesBeforeACopyThatExists(t *testing.T) {
	sites := []Site{{Name: "a"}, {Name: "b", Disk: Copy{Evidence: Claimed}}, {Name: "c", Disk: Copy{Assigned: true}}}
	shares := check.Must(Place(twoCopies, dataset, sites)).Shares
	check.Equal(t, shares, []Share{{"c", dataset.Bytes, true}, {"b", dataset.Bytes, true}})
}

func TestADatasetThatFitsNowhereIsSplitByWholeFiles(t *testing.T) {
	files := map[string]int64{}
	for i := range 100 {
		files[fmt.Sprint(i)] = 1000
	}
	sites := []Site{{Name: "a", Capacity: 60_500}, {Name: "b", Capacity: 60_500}}

	placement := check.Must(Place(oneCopy, Dataset{Name: "cms:run", Files: files}, sites))
	check.Equal(t, placement.Shortage, "")
	check.Equal(t, len(placement.Shares), 2)
	check.Equal(t, placement.Shares[0].Bytes, 60_000)
	check.Equal(t, placement.Shares[1].Bytes, 40_000)
	check.That(t, !placement.Shares[0].Whole, "a part is called whole")
}

func TestAShortageIsExplained(t *testing.T) {
	shared := Copy{Evidence: Claimed, Storage: "nfs"}
	for words, c := range map[string]struct {
		rule  Rule
		sites []Site
	}{
		"covers only 1 site": {twoCopies, []Site{{Name: "a"}}},
		"a has room for 0":   {oneCopy, []Site{{Name: "a", Capacity: -1}}},
		"a has no archive":   {onTape, []Site{{Name: "a"}}},
		"shares its storage": {twoCopies, []Site{{Name: "a", Disk: shared}, {Name: "b", Disk: shared}}},
	} {
		shortage := check.Must(Place(c.rule, dataset, c.sites)).Shortage
		check.That(t, strings.Contains(shortage, words), "%q does not say %q", shortage, words)
	}
}

func TestWhichDeletionsAreAllowed(t *testing.T) {
	proven := Copy{Evidence: Proven}
	onNFS := Copy{Evidence: Proven, Storage: "nfs"}
	self := Site{Name: "self", Disk: onNFS}
	owesTape := Site{Name: "self", Disk: proven, Tape: Copy{Assigned: true}}

	for name, c := range map[string]struct {
		rules []Rule
		sites []Site
		want  error
	}{
		"the only copy":     {nil, []Site{self}, ErrLastCopy},
		"a mere claim":      {nil, []Site{self, {Name: "a", Disk: Copy{Evidence: Claimed}}}, ErrLastCopy},
		"the same folder":   {nil, []Site{self, {Name: "a", Disk: onNFS}}, ErrLastCopy},
		"one sampled copy":  {nil, []Site{self, {Name: "a", Disk: Copy{Evidence: Checked}}}, ErrUnproven},
		"one proven copy":   {nil, []Site{self, {Name: "a", Disk: proven}}, nil},
		"its own tape":      {nil, []Site{{Name: "self", Disk: proven, Tape: proven}}, nil},
		"a rule for disk":   {[]Rule{twoCopies}, []Site{self, {Name: "a", Disk: proven}}, ErrRule},
		"others' tape rule": {[]Rule{onTape}, []Site{self, {Name: "a", Disk: proven}}, nil},
		"its own tape rule": {[]Rule{onTape}, []Site{owesTape, {Name: "a", Disk: proven}}, ErrRule},
	} {
		err := CanDelete("self", c.rules, c.sites)
		check.That(t, errors.Is(err, c.want), "%s: got %v, want %v", name, err, c.want)
	}
}

func TestInvalidArgumentsAreRefusedByName(t *testing.T) {
	place := func(rule Rule, dataset Dataset, sites ...Site) error {
		_, err := Place(rule, dataset, sites)
		return err
	}
	check.Fails(t, place(Rule{On: "*"}, dataset), "from 1 copy")
	check.Fails(t, place(Rule{Copies: 1, On: "a|"}, dataset), "site expression")
	check.Fails(t, place(oneCopy, Dataset{Name: "run"}), "SCOPE:NAME")
	check.Fails(t, place(oneCopy, Dataset{Name: "a:b", Bytes: -1}), "negative")
	check.Fails(t, place(oneCopy, Dataset{Name: "a:b", Files: map[string]int64{"f": -1}}), "negative")
	check.Fails(t, place(oneCopy, dataset, Site{}), "site name")
	check.Fails(t, place(oneCopy, dataset, Site{Name: "a"}, Site{Name: "a"}), "same name")
	check.Fails(t, place(oneCopy, dataset, Site{Name: "a", Disk: Copy{Evidence: 9}}), "evidence")
	check.Fails(t, CanDelete("b", nil, []Site{{Name: "a"}}), "not among the sites")

	selector, err := ParseSites("(")
	check.Fails(t, err, "missing")
	check.That(t, !selector.Match(Site{Name: "a"}), "an invalid expression matches")
}
