package decide

import (
	"errors"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/replica"
)

func onDisk(name, country string, evidence Evidence, sameAs ...peer.ID) Keeper {
	return Keeper{Member: site(name, map[string]string{"country": country}), Disk: Held{evidence, sameAs}}
}

func onTape(name string, evidence Evidence, sameAs ...peer.ID) Keeper {
	return Keeper{Member: site(name, nil), Tape: Held{evidence, sameAs}}
}

func ofFirstRelease(k Keeper) Keeper {
	k.FirstRelease = true
	return k
}

func TestTheProofFollowsTheRisk(t *testing.T) {
	d := Deletion{Site: site("self", nil)}
	for name, c := range map[string]struct {
		keepers       []Keeper
		now, ifProven error
	}{
		"nobody":             {nil, ErrLastCopy, ErrLastCopy},
		"a claim":            {[]Keeper{onDisk("a", "", Claimed)}, ErrLastCopy, nil},
		"one sampled":        {[]Keeper{onDisk("a", "", Checked)}, ErrUnproven, nil},
		"one hashed":         {[]Keeper{onDisk("a", "", Proven)}, nil, nil},
		"the deleter's file": {[]Keeper{onDisk("a", "", Proven, "self")}, ErrLastCopy, ErrLastCopy},
		"two sampled":        {[]Keeper{onDisk("a", "", Checked), onDisk("b", "", Checked)}, nil, nil},
		"one folder, sampled twice": {
			[]Keeper{onDisk("a", "", Checked), onDisk("b", "", Checked, "a")}, ErrUnproven, nil,
		},
		"two sampled, one unprobed": {
			[]Keeper{onDisk("a", "", Checked), ofFirstRelease(onDisk("b", "", Checked))}, ErrUnproven, nil,
		},
		"unread tapes":                {[]Keeper{onTape("a", Checked), onTape("b", Checked)}, ErrUnproven, nil},
		"a tape that was read back":   {[]Keeper{onTape("self", Proven)}, nil, nil},
		"a tape of the first release": {[]Keeper{ofFirstRelease(onTape("a", Checked))}, ErrUnproven, ErrUnproven},
	} {
		err := d.Check(c.keepers)
		check.That(t, errors.Is(err, c.now), "%s: the check gives %v", name, err)
		err = d.CouldPass(c.keepers)
		check.That(t, errors.Is(err, c.ifProven), "%s: a proof gives %v", name, err)
	}
}

func TestADeletionLeavesWhatEachRuleNeeds(t *testing.T) {
	twoTapes := rule(2, "")
	twoTapes.Tape = true
	self := site("self", map[string]string{"country": "CH"})
	d := Deletion{Site: self, Rules: []Rule{rule(2, "country"), twoTapes}}
	a := onDisk("a", "DE", Proven)

	check.Fails(t, d.Check([]Keeper{a, onDisk("b", "DE", Checked), onTape("c", Proven)}), "would have 1")
	check.Fails(t, d.Check([]Keeper{a, onDisk("b", "CH", Checked, "a")}), "would have 1")
	keepers := []Keeper{a, onDisk("b", "CH", Checked)}
	check.OK(t, d.Check(keepers))

	d.Awaited = d.Rules
	oneLibrary := append(keepers, onTape("c", Checked), onTape("e", Checked, "c"))
	check.Fails(t, d.Check(oneLibrary), "on tape", "would have 1")
	check.OK(t, d.Check(append(keepers, onTape("c", Checked), onTape("e", Checked))))
}

func TestNotEvenAnOwnerDeletesAnotherDatasetsFile(t *testing.T) {
	d := Deletion{OwnerConsents: true}
	check.OK(t, d.Check(nil))

	d.UsedBy = []catalog.Name{"cms:other"}
	check.Fails(t, d.Check([]Keeper{onDisk("a", "", Proven)}), "another dataset, cms:other")
}

func TestReportsShowCopiesApartOnlyWhereOneIsInItsOwnPool(t *testing.T) {
	report := func(kind replica.StorageKind) SiteReport { return SiteReport{Storage: replica.Storage{Kind: kind}} }
	own := report(replica.OwnPool)
	outside := report(replica.OutsidePools)
	unclear := report(replica.UnclearStorage)

	check.Equal(t, Compare(own, own, false), Apart)
	check.Equal(t, Compare(outside, own, false), Apart)
	check.Equal(t, Compare(outside, outside, false), Pending)
	check.Equal(t, Compare(own, unclear, false), Pending)
	check.Equal(t, Compare(own, own, true), Pending)
}
