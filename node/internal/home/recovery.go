package home

import (
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/units"
)

// missingAlarmTime is how long the alarm stands when there is no damaged database whose removal could end it.
const missingAlarmTime = 24 * time.Hour

// recoveries has the latest recovery.
var recoveries = kv.Table[Recovery]("recovery")

const latestKey = "latest"

// A Recovery says why a database was replaced, and what was saved.
type Recovery struct {
	Time int64 `cbor:"1,keyasint"` // Unix milliseconds
	// Finding says what was damaged, and KeptAs names the old database in the home. Both are empty if it was gone.
	Finding string `cbor:"2,keyasint,omitempty"`
	KeptAs  string `cbor:"3,keyasint,omitempty"`
	// FromBackup is set if the database was restored on request, which is no cause for alarm.
	FromBackup bool `cbor:"4,keyasint,omitempty"`
	// FromMirror is set if a whole mirror supplied all that is the site's own.
	FromMirror bool `cbor:"5,keyasint,omitempty"`

	Subscriptions int64 `cbor:"6,keyasint,omitempty"`
	Jobs          int64 `cbor:"7,keyasint,omitempty"`
	Registers     int64 `cbor:"8,keyasint,omitempty"`
	Records       int64 `cbor:"9,keyasint,omitempty"`
}

// recover fills a new database from the mirror, and from what is left of the old database. It may be repeated.
func (h *Home) recover(db *kv.DB, r *Recovery, state mirrorState) error {
	if err := h.restoreOwnRows(db, r, state); err != nil {
		return err
	}

	counts := map[string]*int64{
		"subscription": &r.Subscriptions, "job": &r.Jobs, "register": &r.Registers, string(SalvagedRecords): &r.Records,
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

func (h *Home) restoreOwnRows(db *kv.DB, r *Recovery, state mirrorState) error {
	_, err := readMirror(h.dir, func(rows []row) error {
		var wanted []row
		for _, each := range rows {
			if each.Key != generationRow && (state.whole || kv.TableOf(each.Key) != invitesTable) {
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

func (h *Home) loadRecovery(db *kv.DB) error {
	r, found, err := recoveries.Get(db, latestKey)
	if found {
		h.recovery, h.replaced = &r, time.UnixMilli(r.Time)
	}
	return err
}

// DatabaseWasReplaced reports whether the database has ever taken the place of another, and so may know too little.
func (h *Home) DatabaseWasReplaced() bool { return h.recovery != nil }

// DatabaseAlarm tells of the latest recovery, or returns "". It does so for as long as the damaged database is kept or,
// if the database was gone, for a day.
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
		say("Once you miss nothing, delete %s, the damaged database, to end this alarm", filepath.Join(home, r.KeptAs))
	}
	return strings.Join(sentences, ". ")
}
