package home

import (
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/units"
)

// missingAlarmTime is how long the alarm about a missing database lasts. The alarm about a damaged database has no
// time limit: it ends when the operator deletes the damaged database.
const missingAlarmTime = 24 * time.Hour

// recoveries has a single row, under latestKey, that describes the latest recovery.
var recoveries = kv.Table[Recovery]("recovery")

const latestKey = "latest"

// A Recovery says why a database was replaced, and what was saved.
type Recovery struct {
	Time int64 `cbor:"1,keyasint"` // Unix milliseconds
	// Finding says what was damaged, and KeptAs is the name to which the damaged database's folder was moved. Both are
	// empty if the database was missing.
	Finding string `cbor:"2,keyasint,omitempty"`
	KeptAs  string `cbor:"3,keyasint,omitempty"`
	// FromBackup is set if the database was restored on request, which is no cause for alarm.
	FromBackup bool `cbor:"4,keyasint,omitempty"`
	// FromMirror is set if the mirror was whole, so that no row of the mirrored tables was lost.
	FromMirror bool `cbor:"5,keyasint,omitempty"`

	// These count the rows of each kind that were saved.
	Subscriptions int64 `cbor:"6,keyasint,omitempty"`
	Jobs          int64 `cbor:"7,keyasint,omitempty"`
	Registers     int64 `cbor:"8,keyasint,omitempty"`
	Records       int64 `cbor:"9,keyasint,omitempty"`
}

// recover fills a new database from the mirror and from what is left of the old database, and stores r with the counts
// of what was saved. It is safe to run again after a crash.
func (h *Home) recover(db *kv.DB, r *Recovery, state mirrorState) error {
	if err := h.restoreOwnRows(db, r, state); err != nil {
		return err
	}

	counts := map[string]*int64{
		"subscription":          &r.Subscriptions,
		"job":                   &r.Jobs,
		"register":              &r.Registers,
		string(SalvagedRecords): &r.Records,
	}
	for table, count := range counts {
		for _, err := range kv.Table[kv.Raw](table).Scan(db, "") {
			if err != nil {
				return err
			}
			*count++
		}
	}

	if err := recoveries.Save(db, latestKey, *r); err != nil {
		return err
	}
	return h.removeIfThere(recoveringFile)
}

// restoreOwnRows loads the mirror's rows into db, and then any rows that can be salvaged from the damaged database.
func (h *Home) restoreOwnRows(db *kv.DB, r *Recovery, state mirrorState) error {
	_, err := readMirror(h.dir, func(rows []row) error {
		var wanted []row
		for _, each := range rows {
			untrustedInvite := !state.whole && kv.TableOf(each.Key) == invitesTable
			if each.Key != generationRow && !untrustedInvite {
				wanted = append(wanted, each)
			}
		}
		return db.Load(wanted)
	})
	if err != nil {
		return err
	}

	r.FromMirror = state.whole && state.generation > 0
	if r.KeptAs == "" {
		return nil
	}
	return salvage(h.disk, filepath.Join(h.Path, r.KeptAs), db, state)
}

// loadRecovery remembers the latest recovery that db has a row for, if there has been a recovery.
func (h *Home) loadRecovery(db *kv.DB) error {
	r, found, err := recoveries.Get(db, latestKey)
	if found {
		h.recovery = &r
		h.replaced = time.UnixMilli(r.Time)
	}
	return err
}

// DatabaseWasReplaced reports whether the database has ever been recovered or restored, and so may be missing rows.
func (h *Home) DatabaseWasReplaced() bool { return h.recovery != nil }

// DatabaseAlarm returns the alarm about the latest recovery, or "" if there is no alarm. The alarm lasts until the
// damaged database is deleted or, if the database was missing, for a day.
func (h *Home) DatabaseAlarm(now time.Time) string {
	r := h.recovery
	switch {
	case r == nil, r.FromBackup:
		return ""
	case r.KeptAs == "" && now.Sub(h.replaced) > missingAlarmTime:
		return ""
	case r.KeptAs != "" && !h.exists(r.KeptAs):
		return ""
	default:
		return r.describe(h.Path)
	}
}

// describe tells the operator what happened, what was saved and lost, and what to do next.
func (r *Recovery) describe(home string) string {
	when := time.UnixMilli(r.Time).UTC().Format(time.RFC3339)
	own := units.Count(r.Subscriptions, "subscription") + ", " + units.Count(r.Jobs, "open job")

	var sentences []string
	say := func(format string, args ...any) { sentences = append(sentences, fmt.Sprintf(format, args...)) }

	if r.KeptAs == "" {
		say("the database was missing, and a new one took its place at %s", when)
	} else {
		say("the database was damaged, and a new one took its place at %s: %s", when, r.Finding)
	}

	switch {
	case r.FromMirror:
		say("Saved: %s, the settings and the invites", own)
	case r.KeptAs != "" || r.Subscriptions+r.Jobs > 0:
		say("Perhaps saved only in part: %s and the settings, so check them. Open invites are void", own)
	default:
		say("Subscriptions, jobs, settings and invites could not be saved")
	}

	if r.KeptAs == "" {
		say("Lost: registers, ended jobs, queued hooks and the log of transfers")
	} else {
		say("Saved as far as they could be read: %s of the catalog, %s, ended jobs and queued hooks",
			units.Count(r.Records, "record"), units.Count(r.Registers, "register"))
		say("Lost: the log of transfers")
	}

	say("`ferry serve` counts this site's copies again, and takes the rest of the catalog from the storage root and " +
		"the other sites; whatever none of them has must be done again")

	if r.KeptAs != "" {
		damaged := filepath.Join(home, r.KeptAs)
		say("Once you miss nothing, delete %s, the damaged database, to end this alarm", damaged)
	}
	return strings.Join(sentences, ". ")
}
