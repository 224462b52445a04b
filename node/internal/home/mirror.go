package home

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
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

// The mirror is a file in the home with a second copy of what is the site's own, which neither peers nor pools have.
// It is a series of frames. Each has its length (4 bytes), a CRC-32C (4), and rows that replace those before them.
// An empty mirror means that the home has never had a database.
const (
	mirrorFile  = "db.mirror"
	frameHeader = 8
	// mirrorSlack is how much the mirror may grow, beyond twice the size of its rows, before it is written afresh.
	mirrorSlack = 1 << 20
	// mirrorRetry is how long a mirror that could not be written is left alone.
	mirrorRetry = time.Minute
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// durability says whether a change to a table is worth a sync of the mirror. Without one, the change is lost only if
// the power fails within moments, and the database is lost in the same accident.
type durability bool

const synced, unsynced durability = true, false

// invitesTable is only ever restored from a mirror that is whole. An older row would let an invite be used again.
const invitesTable = "invite"

// mirroredTables are those in the mirror.
var mirroredTables = map[string]durability{
	"subscription": synced,
	"site":         synced, // This has the settings of jobs and links, and the quotas.
	"link":         synced,
	"buffer":       synced,
	invitesTable:   synced,
	"job":          unsynced,
	"job-list":     unsynced,
	"sent-job":     unsynced,
	"lease":        unsynced,

	string(generations): unsynced,
}

// generations counts the transactions that have changed a mirrored table. It is mirrored too, so that the two counts
// show whether the mirror and the database agree.
var generations = kv.Table[uint64]("mirror")

const (
	generationKey = "generation"
	generationRow = "mirror/" + generationKey
)

// mirrorState is what reading a mirror has shown.
type mirrorState struct {
	exists bool
	size   int64
	// freshSize is the size that the file had when it was last written afresh.
	freshSize int64
	// generation is zero if the mirror is empty or cannot be read that far.
	generation uint64
	// whole is false if the mirror is missing, damaged or cut short.
	whole bool
}

// readMirror gives use the rows of each frame, as far as the frames are sound. Only use can make it fail.
func readMirror(dir disk.Dir, use func([]row) error) (state mirrorState, _ error) {
	file, err := dir.Open(mirrorFile, os.O_RDONLY, 0)
	state.exists = !errors.Is(err, fs.ErrNotExist)
	if err != nil {
		return state, nil // The state says that it is not whole.
	}
	defer file.Close()

	info, err := file.Stat()
	if err != nil {
		return state, nil // The state says that it is not whole.
	}

	in := bufio.NewReader(io.NewSectionReader(file, 0, info.Size))
	for state.size < info.Size {
		rows, size := readFrame(in, info.Size-state.size)
		if size == 0 {
			return state, nil
		}
		if err := use(rows); err != nil {
			return state, err
		}

		state.size += size
		if state.generation == 0 {
			state.freshSize = state.size
		}
		for _, r := range rows {
			if r.Key == generationRow {
				state.generation, _ = wire.Decode[uint64](r.Value) // Zero is the safe side.
			}
		}
	}

	state.whole = state.size == 0 || state.generation > 0
	return state, nil
}

// readFrame returns the rows and the size of the next frame. The size is zero if the frame is not sound.
func readFrame(in io.Reader, bytesLeft int64) (rows []row, size int64) {
	var header [frameHeader]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return nil, 0
	}

	length := int64(binary.BigEndian.Uint32(header[:]))
	if length == 0 || frameHeader+length > bytesLeft {
		return nil, 0
	}

	body := make([]byte, length)
	_, err := io.ReadFull(in, body)
	if err != nil || crc32.Checksum(body, castagnoli) != binary.BigEndian.Uint32(header[4:]) {
		return nil, 0
	}

	for rest := bufio.NewReader(bytes.NewReader(body)); ; {
		r, err := readRow(rest)
		if errors.Is(err, io.EOF) {
			return rows, frameHeader + length
		}
		if err != nil {
			return nil, 0
		}
		rows = append(rows, r)
	}
}

func encodeFrame(rows []row) []byte {
	frame := make([]byte, frameHeader)
	for _, r := range rows {
		frame = appendRow(frame, r)
	}

	binary.BigEndian.PutUint32(frame, uint32(len(frame)-frameHeader))
	binary.BigEndian.PutUint32(frame[4:], crc32.Checksum(frame[frameHeader:], castagnoli))
	return frame
}

// A mirror keeps the mirror file in step with a database. It implements [kv.Mirror].
//
// A file that has missed a change must never pass for a whole one, so it is spoiled if it cannot be written.
type mirror struct {
	dir disk.Dir
	db  *kv.DB
	log *slog.Logger

	lockToken  chan struct{} // This lock may be held over a sync.
	generation uint64
	file       disk.File // It is nil while the mirror is out of step.
	size       int64
	needsSync  bool
	// rewriteSize is the size at which the file is written afresh, and retryAt is the earliest time for that.
	rewriteSize int64
	retryAt     time.Time
	// misleading is set while a file that is out of step could not be spoiled.
	staleButValid bool
}

// attachMirror brings the mirror file in step with db, and keeps it so.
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

	// If it is the database that has failed, the mirror is about to be needed.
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

// resume goes on at the end of a file that is in step.
func (m *mirror) resume(size, freshSize int64) error {
	file, err := m.dir.Open(mirrorFile, os.O_WRONLY, 0)
	if err != nil {
		return err
	}

	m.file, m.size, m.rewriteSize = file, size, 2*freshSize+mirrorSlack
	return nil
}

// rewrite replaces the file by one with just the rows that the database has now. No transaction may run meanwhile.
// If it fails, the old file stays as it was.
func (m *mirror) rewrite() error {
	const temporary = mirrorFile + ".new"
	file, err := m.dir.Open(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}

	size, err := m.writeTables(file)
	if err = errors.Join(err, file.Close()); err == nil {
		err = m.dir.Sync(temporary)
	}
	if err != nil {
		_ = m.dir.Remove(temporary) // It is overwritten next time.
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

	m.needsSync, m.staleButValid = false, false
	return m.resume(size, size)
}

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

			whole := row{Key: table + "/" + r.Key, Value: r.Value}
			if err := frames.add(whole, sizeOf(whole)); err != nil {
				return 0, err
			}
		}
	}

	// The generation comes last, so that a file which lacks any rows also lacks it.
	frames.items = append(frames.items, row{Key: generationRow, Value: wire.Encode(m.generation)})
	err := frames.flush()
	return size, err
}

// abandon gives up a file that has fallen out of step.
func (m *mirror) abandon(cause error) {
	m.log.Warn("cannot keep the second copy of jobs, subscriptions and settings up to date, and will try again",
		"file", mirrorFile, "reason", disk.Cause(cause))

	_ = m.closeFile() // Its contents no longer matter.
	m.retryAt = time.Now().Add(mirrorRetry)
	m.staleButValid = m.invalidate() != nil
}

// spoil makes the file read as one that is not whole or, failing that, removes it.
func (m *mirror) invalidate() error {
	if m.addBadTail() == nil {
		return nil
	}

	if err := m.dir.Remove(mirrorFile); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return m.dir.Sync(".")
}

// addBadTail adds a few zeros, which are no frame. They take no room, and leave the older rows readable.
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

func (*mirror) Covers(table string) bool {
	_, covered := mirroredTables[table]
	return covered
}

func (m *mirror) BeforeCommit(tx *kv.Tx) {
	defer m.lock()()
	generations.Put(tx, generationKey, m.generation+1)
}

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
	if err != nil && m.file == nil {
		m.abandon(err)
	} else if err != nil {
		m.retryAt = time.Now().Add(mirrorRetry) // The old file is still in step.
	}
}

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
