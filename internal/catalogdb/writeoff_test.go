package catalogdb

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
)

func (s *site) mend(mending Mending) record.Record {
	return s.sign(check.Must(check.Must(s.Draft(name, Intent{Mending: &mending})).Finish()))
}

func (s *site) receiveInAnyOrder(t *rapid.T, records ...record.Record) {
	for _, r := range rapid.Permutation(records).Draw(t, "order") {
		s.receive(r)
		_ = s.resolve() // it may be incomplete until the last record
	}
}

func TestAParentThatNeverArrivesIsWrittenOffAndRestoredInAnyOrder(t *testing.T) {
	check.Property(t, func(t *rapid.T) {
		all := sites(t, 4)
		writer, owner, early, late := all[0], all[1], all[2], all[3]
		first := writer.publish(map[string]string{"a": "1"}, Intent{})
		lost := writer.publish(map[string]string{"b": "22"}, Intent{})
		last := writer.publish(map[string]string{"c": "333"}, Intent{})

		owner.receiveInAnyOrder(t, first, last)
		check.Fails(t, owner.resolve(), string(VersionAfter(lost.ID)), "ferry mend")
		missing := check.Must(owner.Missing(t.Context(), name))
		check.Equal(t, missing, []MissingPublication{{ID: lost.ID, Loss: LostRecord}})

		writeOff := owner.mend(Mending{LostRecords: []chunk.Hash{lost.ID}})
		without := map[string]int64{"a": 1, "c": 3}
		early.receiveInAnyOrder(t, first, last, writeOff)
		check.Equal(t, owner.currentSizes(), without)
		check.Equal(t, early.currentSizes(), without)

		owner.receive(lost)
		check.Equal(t, owner.currentSizes(), without)
		restoration := owner.mend(Mending{Restored: []chunk.Hash{lost.ID}})
		early.receiveInAnyOrder(t, lost, restoration)
		late.receiveInAnyOrder(t, first, lost, last, writeOff, restoration)
		for _, s := range []*site{owner, early, late} {
			check.Equal(t, s.currentSizes(), map[string]int64{"a": 1, "b": 2, "c": 3})
			check.Equal(t, s.sharedState(), owner.sharedState())
			check.Equal(t, s.sizesAt(VersionAfter(writeOff.ID)), without)
		}
	})
}

func TestAMendingThatTheFirstReleaseIgnoredAppliesAfterAnUpgrade(t *testing.T) {
	all := sites(t, 3)
	writer, owner, old := all[0], all[1], all[2]
	lost := writer.publish(map[string]string{"a": "1"}, Intent{})
	last := writer.publish(map[string]string{"b": "22"}, Intent{})
	owner.receive(last)
	writeOff := owner.mend(Mending{LostRecords: []chunk.Hash{lost.ID}})

	// The first release skips the key that it does not know.
	_, p, err := decodePublication(writeOff)
	check.OK(t, err)
	p.Mending = nil
	old.receive(last)
	check.OK(t, old.db.Update(func(tx *kv.Tx) error {
		stored := historyEntry{Publication: &p, ID: writeOff.ID}
		return updateSummary(tx, name, func(s *summary) error { return s.link(tx, stored) })
	}))
	check.Fails(t, old.resolve(), "has not arrived")

	check.OK(t, old.RereadMending(writeOff))
	check.Equal(t, old.currentSizes(), map[string]int64{"b": 2})
}
