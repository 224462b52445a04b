package pebbledb

import (
	"encoding/binary"
	"hash/crc32"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/fxamacker/cbor/v2"
)

// The file of sync marks starts with a header of marksHeader bytes: a CRC-32C and the length of the body. The body is
// a markSet in CBOR.
const (
	marksFile   = "SYNCED"
	marksHeader = 8
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A mark, or sync mark, is the length and checksum of the part of a file that has been synced.
type mark struct {
	_        struct{} `cbor:",toarray"`
	Length   int64
	Checksum uint32
}

// A markSet has the marks of the manifest, and of the logs whose writes are not in tables yet.
type markSet struct {
	// NewestLog is the number of the last log that was created. If a later log exists, the marks are out of date.
	NewestLog    uint64          `cbor:"1,keyasint"`
	Logs         map[uint64]mark `cbor:"2,keyasint"`
	ManifestName string          `cbor:"3,keyasint"`
	Manifest     mark            `cbor:"4,keyasint"`
}

// syncMarks maintains a file that says how much of each log and of the manifest has been synced. Without it, damage to
// the end of such a file could not be told from a write that a power cut has torn.
//
// The file is written after each sync, but is not synced itself. After a power cut it may therefore claim less than it
// could, but never more.
type syncMarks struct {
	path string

	mu   sync.Mutex
	set  markSet
	file *os.File // It is nil until the first write.
	// removalsSynced is true if the file on disk is known not to name any log that has been removed from set.
	removalsSynced bool
}

// logNumber reports whether a file name is that of a log, and returns the log's number.
func logNumber(name string) (number uint64, isLog bool) {
	digits, isLog := strings.CutSuffix(name, ".log")
	number, err := strconv.ParseUint(digits, 10, 64)
	return number, isLog && err == nil
}

// needsMark reports whether a file is a log or a manifest.
func needsMark(name string) bool {
	_, isLog := logNumber(name)
	return isLog || strings.HasPrefix(name, "MANIFEST-")
}

// loadMarks reads a database's marks. If they are missing or damaged, there are none.
func loadMarks(dir string) *syncMarks {
	m := &syncMarks{path: filepath.Join(dir, marksFile)}

	data, err := os.ReadFile(m.path)
	if err != nil || !decodeMarks(data, &m.set) {
		m.clear()
	}
	return m
}

// decodeMarks decodes the file of sync marks into set, and reports whether the file is intact.
func decodeMarks(data []byte, set *markSet) bool {
	if len(data) < marksHeader {
		return false
	}

	checksum := binary.BigEndian.Uint32(data)
	length := binary.BigEndian.Uint32(data[4:])
	body := data[marksHeader:]
	if int64(length) > int64(len(body)) || crc32.Checksum(body[:length], castagnoli) != checksum {
		return false
	}
	return cbor.Unmarshal(body[:length], set) == nil && set.Logs != nil
}

// clear forgets all marks. It takes no lock, so it may be called only before the database is opened.
func (m *syncMarks) clear() { m.set = markSet{Logs: map[uint64]mark{}} }

// update changes the marks. A failure to write them leaves older marks, which are still true.
func (m *syncMarks) update(change func(*markSet)) {
	m.mu.Lock()
	defer m.mu.Unlock()

	logsBefore := len(m.set.Logs)
	change(&m.set)
	if len(m.set.Logs) < logsBefore {
		m.removalsSynced = false
	}

	_ = m.write()
}

// write writes the marks to their file, without a sync. The caller holds m.mu.
func (m *syncMarks) write() (err error) {
	if m.file == nil {
		m.file, err = os.OpenFile(m.path, os.O_WRONLY|os.O_CREATE, 0o600)
		if err != nil {
			return err
		}
	}

	body, err := cbor.Marshal(m.set)
	if err != nil {
		return err
	}

	data := binary.BigEndian.AppendUint32(nil, crc32.Checksum(body, castagnoli))
	data = binary.BigEndian.AppendUint32(data, uint32(len(body)))
	_, err = m.file.WriteAt(append(data, body...), 0)
	return err
}

// noteCreated records that Pebble has created a log or a manifest.
func (m *syncMarks) noteCreated(name string) {
	if number, isLog := logNumber(name); isLog {
		m.update(func(set *markSet) { set.NewestLog = number })
	}
}

// noteSynced records how much of a log or a manifest is now durable.
func (m *syncMarks) noteSynced(name string, synced mark) {
	m.update(func(set *markSet) {
		if number, isLog := logNumber(name); isLog {
			set.Logs[number] = synced
		} else {
			set.ManifestName = name
			set.Manifest = synced
		}
	})
}

// forgetOlderLogs drops the marks of all logs but the newest. It is called after a flush: Pebble keeps flushed logs for
// reuse, but damage to them no longer matters.
func (m *syncMarks) forgetOlderLogs() {
	m.update(func(set *markSet) {
		maps.DeleteFunc(set.Logs, func(number uint64, _ mark) bool { return number < set.NewestLog })
	})
}

// forgetAllLogs drops the marks of all logs. It is called after the final flush, when the store closes.
func (m *syncMarks) forgetAllLogs() { m.update(func(set *markSet) { clear(set.Logs) }) }

// beforeRemoving durably drops the mark of a log that is about to be removed. Otherwise, after a power cut, the log
// would seem to have been lost. It does nothing for other files.
func (m *syncMarks) beforeRemoving(name string) error {
	number, isLog := logNumber(name)
	if !isLog {
		return nil
	}

	m.mu.Lock()
	defer m.mu.Unlock()

	if _, marked := m.set.Logs[number]; m.removalsSynced && !marked {
		return nil
	}
	delete(m.set.Logs, number)

	err := m.write()
	if err == nil {
		err = m.file.Sync()
	}
	m.removalsSynced = err == nil
	return err
}

func (m *syncMarks) close() {
	m.mu.Lock()
	defer m.mu.Unlock()

	if m.file != nil {
		_ = m.file.Close() // Nothing depends on the last write.
	}
}
