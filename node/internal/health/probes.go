package health

import (
	"fmt"
	"maps"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/integrity"
	"github.com/ferrymesh/ferry/node/internal/risk"
	"github.com/ferrymesh/ferry/node/internal/storageroot"
)

const (
	// maxDatasetAlarms is how many datasets get an alarm of their own from one probe.
	maxDatasetAlarms = 20
	// maxBadCopiesRead keeps the probe for damage quick at a site that has lost a whole disk.
	maxBadCopiesRead = 1000
)

// A Probe returns the alarms of one part of a node. It must be quick, and must not use the network.
type Probe func() []Alarm

// Check returns a probe that gives one alarm while check fails.
func Check(kind Kind, subject string, check func() error) Probe {
	return func() []Alarm {
		if err := check(); err != nil {
			return []Alarm{{Kind: kind, Subject: subject, Message: err.Error()}}
		}
		return nil
	}
}

// Each returns a probe that gives one alarm for each entry of a map. An alarm's subject is prefix and the entry's key.
func Each[Key ~string](kind Kind, prefix string, troubles func() map[Key]error) Probe {
	return func() (alarms []Alarm) {
		for key, trouble := range troubles() {
			alarms = append(alarms, Alarm{Kind: kind, Subject: prefix + string(key), Message: trouble.Error()})
		}
		return alarms
	}
}

// Messages returns a probe that gives one alarm for each message that is not empty.
func Messages(kind Kind, messages func() []string) Probe {
	return func() (alarms []Alarm) {
		for _, message := range messages() {
			if message != "" {
				alarms = append(alarms, Alarm{Kind: kind, Subject: message, Message: message})
			}
		}
		return alarms
	}
}

// RootProbe gives alarms for a storage root that is offline or write-once, and for each missing disk inside the root.
func RootProbe(root *storageroot.Root) Probe {
	return func() []Alarm {
		if !root.Ledger.Self().IsSite() {
			return nil
		}

		alarms := Check(Storage, "", root.Online)()
		if err := root.CheckRewritable(); err != nil {
			message := "the storage root " + err.Error()
			alarms = append(alarms, Alarm{Kind: Storage, Subject: "write-once", Message: message})
		}
		for _, missing := range root.MissingDisks() {
			alarms = append(alarms, Alarm{Kind: Storage, Subject: missing.Error(), Message: missing.Error()})
		}
		return alarms
	}
}

// RecoveryProbe gives alarms for the datasets that a new database has not recovered yet.
func RecoveryProbe(s *integrity.Service) Probe {
	return func() (alarms []Alarm) {
		withheld, _ := s.Withheld() // A database that cannot be read has its own alarm.
		names := slices.Sorted(maps.Keys(withheld))
		for _, name := range names[:min(len(names), maxDatasetAlarms)] {
			alarm := Alarm{Kind: Storage, Subject: "withheld " + string(name), Message: withheld[name].Error()}
			alarms = append(alarms, alarm)
		}
		return append(alarms, Check(Storage, "recovery", s.CheckRebuilt)()...)
	}
}

// DamageProbe gives one alarm for each of the first few datasets that have a bad copy.
func DamageProbe(copies *replica.Store) Probe {
	return func() (alarms []Alarm) {
		read := 0
		var previous catalog.Name
		for bad, err := range copies.BadCopies("") {
			read++
			if err != nil || read > maxBadCopiesRead || len(alarms) == maxDatasetAlarms {
				break
			}
			if bad.Dataset != previous {
				previous = bad.Dataset
				alarms = append(alarms, DamageAlarm(bad))
			}
		}
		return alarms
	}
}

// DamageAlarm returns the alarm for the dataset of a bad copy.
func DamageAlarm(bad replica.BadCopy) Alarm {
	message := fmt.Sprintf("the file %q of %s is %s; `ferry verify` lists all that is damaged",
		bad.Path, bad.Dataset, bad.Damage)
	return Alarm{Kind: Damage, Subject: string(bad.Dataset), Message: message}
}

// RuleProbe gives one alarm for each rule that is stuck.
func RuleProbe(stuck func() map[decide.RuleID]string) Probe {
	return func() (alarms []Alarm) {
		for id, reason := range stuck() {
			message := fmt.Sprintf("rule %s is stuck: %s", id, reason)
			alarms = append(alarms, Alarm{Kind: Rule, Subject: string(id), Message: message})
		}
		return alarms
	}
}

// RiskProbe gives one alarm if some dataset has had no copy in reach for too long, and another alarm if some
// dataset has had only one copy in reach for too long.
func RiskProbe(summary func() [risk.Safe]risk.Level) Probe {
	return func() (alarms []Alarm) {
		levels := summary()
		for copies, words := range [risk.Safe]string{"no copy", "only one copy"} {
			level := levels[copies]
			if level.Overdue == 0 {
				continue
			}

			which := string(level.Example)
			if level.Overdue > 1 {
				which += " and " + units.Count(int64(level.Overdue-1), "other dataset")
			}
			message := fmt.Sprintf("files of %s have %s in reach; `ferry ls --at-risk` says more", which, words)
			alarms = append(alarms, Alarm{Kind: Risk, Subject: words, Message: message})
		}
		return alarms
	}
}
