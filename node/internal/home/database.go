package home

import (
	"errors"
	"io/fs"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/pebbledb"
	"github.com/ferrymesh/ferry/internal/wire"
)

// recoveringFile holds a [Recovery] from before a database is set aside until its successor is complete, so that a
// recovery which is cut short starts again.
const recoveringFile = "db.recovering"

// IsDamage reports whether err says that a database is damaged. [Home.Database] replaces such a database.
func IsDamage(err error) bool {
	_, damaged := errors.AsType[*pebbledb.DamageError](err)
	return damaged
}

// Database opens the node's database. If that is damaged or gone, it starts a new one with all that can be saved, and
// says so in the log. Damage may also show only later, and then the database must be closed and opened again.
func (h *Home) Database(now time.Time, log *slog.Logger) (*kv.DB, error) {
	db, err := h.openDatabase()
	if damage, damaged := errors.AsType[*pebbledb.DamageError](err); damaged {
		if err := h.setDatabaseAside(damage, now); err != nil {
			return nil, err
		}
		db, err = h.openDatabase()
	}
	if err != nil {
		return nil, err
	}

	if err := h.prepareDatabase(db, now, log); err != nil {
		_ = db.Close() // It would only repeat the failure.
		return nil, err
	}
	return db, nil
}

// DatabaseReplaced returns when the home last lost some of its database: when a new one took the place of one that was
// damaged or gone, or when a backup was restored. It is zero if that has never happened. The site may have forgotten
// promises that it made before then.
func (h *Home) DatabaseReplaced() time.Time { return h.replaced }

func (h *Home) openDatabase() (*kv.DB, error) {
	store, err := h.disk.Datastore(filepath.Join(h.Path, databaseDir))
	if IsDamage(err) {
		return nil, err
	}
	if err != nil {
		return nil, h.fileError(databaseDir, err)
	}

	db, err := kv.Open(store)
	if IsDamage(err) {
		return nil, err
	}
	return db, h.fileError(databaseDir, err)
}

// setDatabaseAside gives a damaged database another name.
func (h *Home) setDatabaseAside(damage *pebbledb.DamageError, now time.Time) error {
	r := Recovery{Time: now.UnixMilli(), Finding: damage.Finding}
	for stamp := now.UTC(); r.KeptAs == "" || h.exists(r.KeptAs); stamp = stamp.Add(time.Second) {
		r.KeptAs = databaseDir + ".damaged-" + stamp.Format("20060102-150405")
	}

	err := h.write(recoveringFile, wire.Encode(r))
	if err == nil {
		err = h.dir.Move(databaseDir, h.dir, r.KeptAs, true)
	}
	if err == nil {
		err = h.dir.Sync(".")
	}
	if err != nil {
		const remedy = "move its files to another folder, and ferry will start a new one"
		return errors.Join(damage, errors.New("it cannot be set aside: "+disk.Cause(err).Error()+"; "+remedy))
	}
	return nil
}

func (h *Home) exists(name string) bool {
	_, err := h.dir.Lstat(name)
	return err == nil
}

// prepareDatabase fills a database that replaces another, and attaches the mirror.
func (h *Home) prepareDatabase(db *kv.DB, now time.Time, log *slog.Logger) error {
	state, err := readMirror(h.dir, func([]row) error { return nil })
	if err != nil {
		return err
	}

	r, due, err := h.pendingRecovery(db, state, now)
	if err != nil {
		return err
	}
	if due {
		if err := h.recover(db, &r, state); err != nil {
			return err
		}
		log.Error(r.describe(h.Path))
	}

	if err := h.loadRecovery(db); err != nil {
		return err
	}
	return attachMirror(h.dir, db, state, log)
}

// pendingRecovery returns the recovery that has begun, or begins one if the home's database has vanished.
func (h *Home) pendingRecovery(db *kv.DB, state mirrorState, now time.Time) (r Recovery, due bool, _ error) {
	data, err := h.read(recoveringFile)
	if err == nil {
		r, err = wire.Decode[Recovery](data)
		if err != nil {
			r = Recovery{Time: now.UnixMilli()} // Only the name of the old database is lost with the note.
		}
		return r, true, nil
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return r, false, err
	}

	if neverHadOne := state.whole && state.size == 0; neverHadOne {
		return r, false, nil
	}

	blank, err := db.Blank()
	if err != nil || !blank {
		return r, false, err
	}

	r = Recovery{Time: now.UnixMilli()}
	return r, true, h.write(recoveringFile, wire.Encode(r))
}

// removeIfThere durably removes a file of the home.
func (h *Home) removeIfThere(name string) error {
	if err := h.dir.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return h.fileError(name, err)
	}
	return h.dir.Sync(".")
}
