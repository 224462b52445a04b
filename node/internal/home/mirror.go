package home

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wire"
)

// The mirror is a file in the home. It holds a second copy of the database rows that only this site knows, and that
// could not be had again from peers or from the storage root.
//
// The file is a series of frames. Each frame has the length of its body (4 bytes), the body's CRC-32C (4 bytes), and
// then the body: rows that replace any earlier rows with the same keys. An empty file means that the home has never
// had a database.
const (
	mirrorFile  = "db.mirror"
	frameHeader = 8
	// mirrorSlack delays compaction: the file is rewritten once it is twice its freshly written size plus this much.
	mirrorSlack = 1 << 20
	// mirrorRetry is how long to wait before trying again to write a mirror that could not be written.
	mirrorRetry = time.Minute
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// durability says whether the mirror is synced to disk after a change to a table. An unsynced change is lost only if
// the power fails within moments of the change, and the same accident also destroys the database.
type durability bool

const (
	synced   durability = true
	unsynced durability = false
)

// invitesTable is restored only from a mirror that is whole, because an outdated row would let an invite be used twice.
const invitesTable = "invite"

// mirroredTables lists the tables that the mirror copies.
var mirroredTables = map[string]durability{
	"subscription": synced,
	"site":         synced, // This table has the settings of jobs and links, and the quotas.
	"link":         synced,
	"buffer":       synced,
	invitesTable:   synced,
	"job":          unsynced,
	"job-list":     unsynced,
	"sent-job":     unsynced,
	"lease":        unsynced,

	string(generations): unsynced,
}

// generations has a single row, the generation: the number of transactions that have changed a mirrored table. The row
// is itself mirrored, so the mirror and the database agree exactly when their generations are equal.
var generations = kv.Table[uint64]("mirror")

const (
	generationKey = "generation"
	generationRow = "mirror/" + generationKey
)

// A mirror keeps the mirror file in step with a database. It implements [kv.Mirror].
//
// A file that has missed a change must never be mistaken for an up-to-date file. So if a write fails, the mirror
// invalidates the file, and later tries to rewrite it from the database.
type mirror struct {
	dir disk.Dir
	db  *kv.DB
	log *slog.Logger

	// lockToken guards the fields below. It is a channel and not a mutex because it is held during syncs, and virtual
	// time cannot advance while a goroutine waits for a mutex.
	lockToken  chan struct{}
	generation uint64
	// file is the open mirror file. It is nil while the file is out of step with the database.
	file disk.File
	size int64
	// needsSync is set if a change to a synced table has been written since the last sync.
	needsSync bool
	// rewriteSize is the size beyond which the file is rewritten.
	rewriteSize int64
	// retryAt is the earliest time for another rewrite, after a failure.
	retryAt time.Time
	// staleButValid is set while the file is out of step, and the attempts to invalidate it have failed.
	staleButValid bool
}

// attachMirror brings the mirror file in step with db, and has db report every later change to the mirror.
func attachMirror(dir disk.Dir, db *kv.DB, state mirrorState, log *slog.Logger) error {
	generation, found, err := generations.Get(db, generationKey)
	if err != nil {
		return err
	}
	if !found {
		generation = state.generation + 1
		if err := generations.Save(db, generationKey, generation); err != nil {
			return err
		}
	}

	m := &mirror{dir: dir, db: db, log: log, lockToken: make(chan struct{}, 1), generation: generation}
	if state.whole && state.generation == generation {
		err = m.resume(state.size, state.freshSize)
	} else {
		err = m.rewrite()
	}

	// If the database is what failed, leave the file as it is, because the recovery will need it.
	if failure := db.Err(); failure != nil {
		return errors.Join(failure, m.closeFile())
	}
	if err != nil {
		m.abandon(err)
	}

	db.SetMirror(m)
	return nil
}

func (m *mirror) lock() (unlock func()) {
	m.lockToken <- struct{}{}
	return func() { <-m.lockToken }
}

// resume opens a file that is in step with the database, so that more frames can be appended to it.
func (m *mirror) resume(size, freshSize int64) error {
	file, err := m.dir.Open(mirrorFile, os.O_WRONLY, 0)
	if err != nil {
		return err
	}

	m.file = file
	m.size = size
	m.rewriteSize = 2*freshSize + mirrorSlack
	return nil
}

// rewrite replaces the file with a new file that has only the rows that the database has now. No transaction may run
// meanwhile. If the new file cannot be written, the old file stays as it was.
func (m *mirror) rewrite() error {
	const temporary = mirrorFile + ".new"
	file, err := m.dir.Open(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}

	size, err := m.writeTables(file)
	err = errors.Join(err, file.Close())
	if err == nil {
		err = m.dir.Sync(temporary)
	}
	if err != nil {
		_ = m.dir.Remove(temporary) // If the file stays, the next attempt overwrites it.
		return err
	}

	// Some systems cannot replace a file that is open.
	_ = m.closeFile()
	if err := m.dir.Move(temporary, m.dir, mirrorFile, true); err != nil {
		return err
	}
	if err := m.dir.Sync("."); err != nil {
		return err
	}

	m.needsSync = false
	m.staleButValid = false
	return m.resume(size, size)
}

// writeTables writes every row of the mirrored tables to an empty file, and returns the number of bytes written.
func (m *mirror) writeTables(file disk.File) (size int64, _ error) {
	frames := batcher[row]{use: func(rows []row) error {
		n, err := file.WriteAt(encodeFrame(rows), size)
		size += int64(n)
		return err
	}}

	for _, table := range slices.Sorted(maps.Keys(mirroredTables)) {
		if table == string(generations) {
			continue
		}

		for r, err := range kv.Table[kv.Raw](table).Scan(m.db, "") {
			if err != nil {
				return 0, err
			}

			qualified := row{Key: table + "/" + r.Key, Value: r.Value}
			if err := frames.add(qualified, sizeOf(qualified)); err != nil {
				return 0, err
			}
		}
	}

	// The generation comes last, so that a file that is cut short has no generation, and does not count as whole.
	frames.items = append(frames.items, row{Key: generationRow, Value: wire.Encode(m.generation)})
	err := frames.flush()
	return size, err
}

// abandon stops using a file that has missed a change, and invalidates that file.
func (m *mirror) abandon(cause error) {
	m.log.Warn("cannot keep the second copy of jobs, subscriptions and settings up to date, and will try again",
		"file", mirrorFile, "reason", disk.Cause(cause))

	_ = m.closeFile() // The file's contents no longer matter.
	m.retryAt = time.Now().Add(mirrorRetry)
	m.staleButValid = m.invalidate() != nil
}

// invalidate keeps readMirror from reporting the file as whole. If the file cannot be changed, it is removed.
func (m *mirror) invalidate() error {
	if m.addBadTail() == nil {
		return nil
	}

	if err := m.dir.Remove(mirrorFile); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return m.dir.Sync(".")
}

// addBadTail extends the file with zeros that are too few to be a frame. Extending a file needs no free space, so this
// works on a full disk, and the earlier frames stay readable.
func (m *mirror) addBadTail() error {
	file, err := m.dir.Open(mirrorFile, os.O_WRONLY, 0)
	if err != nil {
		return err
	}

	info, err := file.Stat()
	if err == nil {
		err = file.Truncate(info.Size + frameHeader - 1)
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	return m.dir.Sync(mirrorFile)
}

func (m *mirror) closeFile() error {
	if m.file == nil {
		return nil
	}

	file := m.file
	m.file = nil
	return file.Close()
}

// Covers reports whether the mirror copies a table.
func (*mirror) Covers(table string) bool {
	_, covered := mirroredTables[table]
	return covered
}

// BeforeCommit adds the next generation to a transaction that changes a mirrored table.
func (m *mirror) BeforeCommit(tx *kv.Tx) {
	defer m.lock()()
	generations.Put(tx, generationKey, m.generation+1)
}

// AfterCommit appends a committed transaction's rows to the file. It rewrites the file if the file has grown too large
// or is out of step.
func (m *mirror) AfterCommit(rows []row) {
	defer m.lock()()
	m.generation++

	if m.file != nil {
		m.append(rows)
	}

	due := m.file == nil || m.size > m.rewriteSize
	if !due || time.Now().Before(m.retryAt) {
		return
	}

	err := m.rewrite()
	if err == nil {
		return
	}
	if m.file == nil {
		m.abandon(err)
		return
	}
	m.retryAt = time.Now().Add(mirrorRetry) // The old file is still in step, and stays in use.
}

// append writes the rows to the end of the file, as one frame.
func (m *mirror) append(rows []row) {
	n, err := m.file.WriteAt(encodeFrame(rows), m.size)
	if err != nil {
		m.abandon(err)
		return
	}

	m.size += int64(n)
	for _, r := range rows {
		m.needsSync = m.needsSync || mirroredTables[kv.TableOf(r.Key)] == synced
	}
}

// Sync makes the changes to synced tables durable. It fails only if an outdated file could still be taken for whole.
func (m *mirror) Sync() error {
	defer m.lock()()

	if m.file != nil && m.needsSync {
		if err := m.dir.Sync(mirrorFile); err != nil {
			m.abandon(err)
		}
		m.needsSync = false
	}

	if m.staleButValid {
		if err := m.invalidate(); err != nil {
			return fmt.Errorf("%s is out of date, and cannot be removed: %w", mirrorFile, disk.Cause(err))
		}
		m.staleButValid = false
	}
	return nil
}

func (m *mirror) Close() error {
	defer m.lock()()
	return m.closeFile()
}
