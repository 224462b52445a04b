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

// recoveringFile marks a recovery that is under way, and holds its [Recovery]. It is written before the damaged
// database is set aside, and removed once the new database is complete, so an interrupted recovery starts again.
const recoveringFile = "db.recovering"

// IsDamage reports whether err says that a database is damaged. [Home.Database] replaces such a database.
func IsDamage(err error) bool {
	_, damaged := errors.AsType[*pebbledb.DamageError](err)
	return damaged
}

// Database opens the node's database. If the database is damaged or missing, Database logs that, and starts a new
// database with every row that can be saved. If damage shows only later, the caller must close the database and call
// Database again.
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

// DatabaseReplaced returns the last time that the home lost rows of its database, because a damaged or missing database
// was replaced or a backup was restored. It returns the zero time if that has never happened. The site may have
// forgotten promises, such as leases, that it made before that time.
func (h *Home) DatabaseReplaced() time.Time { return h.replaced }

// openDatabase opens the database as it is. An error that reports damage is returned unwrapped.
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

// setDatabaseAside renames a damaged database, to make way for a new database.
func (h *Home) setDatabaseAside(damage *pebbledb.DamageError, now time.Time) error {
	r := Recovery{Time: now.UnixMilli(), Finding: damage.Finding, KeptAs: h.nameForDamaged(now)}
	if err := h.moveDatabase(r); err != nil {
		const remedy = "move its files to another folder, and ferry will start a new one"
		return errors.Join(damage, errors.New("it cannot be set aside: "+disk.Cause(err).Error()+"; "+remedy))
	}
	return nil
}

// nameForDamaged returns an unused name for a damaged database's folder, with the time in it.
func (h *Home) nameForDamaged(now time.Time) string {
	for {
		name := databaseDir + ".damaged-" + now.UTC().Format("20060102-150405")
		if !h.exists(name) {
			return name
		}
		now = now.Add(time.Second)
	}
}

// moveDatabase notes that a recovery has begun, and then durably renames the database's folder to r.KeptAs.
func (h *Home) moveDatabase(r Recovery) error {
	if err := h.write(recoveringFile, wire.Encode(r)); err != nil {
		return err
	}
	if err := h.dir.Move(databaseDir, h.dir, r.KeptAs, true); err != nil {
		return err
	}
	return h.dir.Sync(".")
}

// exists reports whether the home has a file or folder with the given name.
func (h *Home) exists(name string) bool {
	_, err := h.dir.Lstat(name)
	return err == nil
}

// prepareDatabase makes an open database ready for use. It runs a recovery if one is due, and attaches the mirror.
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

// pendingRecovery returns the recovery that must run now, if any. That is either a recovery that recoveringFile says
// has begun, or a new recovery because the database is blank although the home has had a database before.
func (h *Home) pendingRecovery(db *kv.DB, state mirrorState, now time.Time) (r Recovery, due bool, _ error) {
	data, err := h.read(recoveringFile)
	if err == nil {
		r, err = wire.Decode[Recovery](data)
		if err != nil {
			r = Recovery{Time: now.UnixMilli()} // The recovery can go on, but cannot salvage the old database.
		}
		return r, true, nil
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return r, false, err
	}

	neverHadDatabase := state.whole && state.size == 0
	if neverHadDatabase {
		return r, false, nil
	}

	blank, err := db.IsEmpty()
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
