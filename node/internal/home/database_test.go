package home

import (
	"fmt"
	"log/slog"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wire"
)

var (
	someSubscriptions = kv.Table[string]("subscription")
	someInvites       = kv.Table[string](invitesTable)
	someJobs          = kv.Table[string]("job")
	someCopies        = kv.Table[string]("copy")

	noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
)

// withDatabase opens a home and its database, calls use, and closes both.
func withDatabase(t *testing.T, path string, use func(*Home, *kv.DB)) {
	h := check.Must(Open(disk.OS{}, path))
	defer h.Close()

	db := check.Must(h.Database(noon, slog.New(slog.DiscardHandler)))
	use(h, db)
	check.OK(t, db.Close())
}

// usedHome returns the path of a home whose database has a subscription, an invite and a copy. A second subscription
// has been added and deleted again.
func usedHome(t *testing.T) string {
	path := t.TempDir()
	h := check.Must(Create(disk.OS{}, path))
	check.OK(t, h.SaveMembership(Membership{Mesh: "m"}))
	check.OK(t, h.Close())

	withDatabase(t, path, func(h *Home, db *kv.DB) {
		untouched := h.DatabaseReplaced().IsZero() && h.DatabaseAlarm(noon) == ""
		check.That(t, untouched, "a new home seems to have lost something")

		check.OK(t, someInvites.Save(db, "i", "open"))
		check.OK(t, someSubscriptions.Save(db, "a", "kept"))
		check.OK(t, someSubscriptions.Save(db, "b", "ended"))
		check.OK(t, someCopies.Save(db, "c", "held"))
		check.OK(t, db.Commit(func(tx *kv.Tx) error {
			someSubscriptions.Delete(tx, "b")
			return nil
		}))
	})
	return path
}

func markDamaged(t *testing.T, path string) {
	check.OK(t, os.WriteFile(path+"/db/DAMAGED", []byte("it has rotted"), 0o600))
}

func cutMirror(t *testing.T, path string) {
	check.OK(t, os.Truncate(path+"/"+mirrorFile, check.Must(os.Stat(path+"/"+mirrorFile)).Size()-1))
}

func TestWhatIsSavedAfterEachKindOfLoss(t *testing.T) {
	remove := func(name string) func(*testing.T, string) {
		return func(t *testing.T, path string) { check.OK(t, os.RemoveAll(path+"/"+name)) }
	}
	// interrupt leaves the home as a crash would, just after the damaged database has been set aside.
	interrupt := func(t *testing.T, path string) {
		note := wire.Encode(Recovery{Time: noon.UnixMilli(), Finding: "it has rotted", KeptAs: "old"})
		check.OK(t, os.WriteFile(path+"/"+recoveringFile, note, 0o600))
		check.OK(t, os.Rename(path+"/db", path+"/old"))
	}

	type losses = []func(*testing.T, string)
	kept := []string{"kept"}
	open := []string{"open"}
	cases := map[string]struct {
		losses                 losses
		subscriptions, invites []string
		alarm                  string
	}{
		"gone":                 {losses{remove("db")}, kept, open, "Saved: 1 subscription"},
		"damaged":              {losses{markDamaged}, kept, open, "it has rotted"},
		"damaged, no mirror":   {losses{markDamaged, remove(mirrorFile)}, kept, nil, "only in part"},
		"damaged, torn mirror": {losses{markDamaged, cutMirror}, kept, nil, "only in part"},
		"gone, torn mirror":    {losses{remove("db"), cutMirror}, []string{"kept", "ended"}, nil, "only in part"},
		"both gone":            {losses{remove("db"), remove(mirrorFile)}, nil, nil, "could not be saved"},
		"interrupted":          {losses{interrupt, remove(mirrorFile)}, kept, nil, "it has rotted"},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			path := usedHome(t)
			for _, lose := range c.losses {
				lose(t, path)
			}

			for range 2 {
				withDatabase(t, path, func(h *Home, db *kv.DB) {
					check.Equal(t, check.Must(someSubscriptions.All(db, "")), c.subscriptions)
					check.Equal(t, check.Must(someInvites.All(db, "")), c.invites)
					check.Equal(t, check.Must(someCopies.All(db, "")), nil)
					check.That(t, h.DatabaseReplaced().Equal(noon), "it was replaced at %v", h.DatabaseReplaced())

					alarm := h.DatabaseAlarm(noon)
					check.That(t, strings.Contains(alarm, c.alarm), "the alarm is: %s", alarm)
				})
			}
		})
	}
}

func TestADamagedMirrorIsMendedFromTheDatabase(t *testing.T) {
	path := usedHome(t)
	cutMirror(t, path)
	withDatabase(t, path, func(h *Home, _ *kv.DB) { check.Equal(t, h.DatabaseAlarm(noon), "") })

	check.OK(t, os.RemoveAll(path+"/db"))
	withDatabase(t, path, func(h *Home, db *kv.DB) {
		check.Equal(t, check.Must(someSubscriptions.All(db, "")), []string{"kept"})
		check.Equal(t, h.DatabaseAlarm(noon.Add(2*missingAlarmTime)), "")
	})
}

func TestTheMirrorDoesNotGrowWithTheNumberOfChanges(t *testing.T) {
	path := usedHome(t)
	padding := strings.Repeat("x", 10_000)
	for run := range 8 {
		withDatabase(t, path, func(_ *Home, db *kv.DB) {
			for i := range 50 {
				check.OK(t, db.Update(func(tx *kv.Tx) error {
					someJobs.Put(tx, "j", fmt.Sprint(run, i, padding))
					return nil
				}))
			}
		})
	}
	check.That(t, check.Must(os.Stat(path+"/"+mirrorFile)).Size() < 2*mirrorSlack, "the mirror keeps every change")

	check.OK(t, os.RemoveAll(path+"/db"))
	withDatabase(t, path, func(_ *Home, db *kv.DB) {
		check.Equal(t, check.Must(someJobs.All(db, "")), []string{fmt.Sprint(7, 49, padding)})
	})
}
