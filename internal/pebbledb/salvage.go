package pebbledb

import (
	"bytes"
	"context"
	"iter"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// A Write is one version of a row, as it was found in a damaged database.
type Write struct {
	Key string
	// Value is nil if the write deleted the row.
	Value []byte
	// Sequence is higher for a later write of the same key.
	Sequence uint64
}

// Salvage yields every write in a database's folder that can still be read and has a valid checksum. It reads each
// table and log separately, so it needs no manifest, and it changes nothing. The writes come in no particular order,
// and some may come twice. The latest write of a key may have been lost.
func Salvage(dir string) iter.Seq[Write] {
	return func(yield func(Write) bool) {
		c, err := listDir(dir)
		if err != nil {
			return
		}

		for _, name := range c.tables {
			if !salvageTable(filepath.Join(dir, name), yield) {
				return
			}
		}
		for _, name := range c.logs {
			if !salvageLog(filepath.Join(dir, name), yield) {
				return
			}
		}
	}
}

// newWrite copies one of Pebble's internal rows into a Write.
func newWrite(kind pebble.InternalKeyKind, key, value []byte, sequence pebble.SeqNum) Write {
	w := Write{Key: string(key), Sequence: uint64(sequence)}
	if kind == pebble.InternalKeyKindSet || kind == pebble.InternalKeyKindSetWithDelete {
		w.Value = append([]byte{}, value...)
	}
	return w
}

// salvageLog yields the writes of each intact record of a log. It returns false if yield returned false.
func salvageLog(path string, yield func(Write) bool) bool {
	file, err := os.Open(path)
	if err != nil {
		return true
	}
	defer file.Close()

	number, _ := logNumber(filepath.Base(path))
	var record bytes.Buffer
	var unbroken bool // whether record holds every chunk so far of the current record
	for c, err := range readChunks(file, number) {
		if err != nil {
			break
		}

		if c.first || c.bad {
			record.Reset()
			unbroken = c.first
		}
		record.Write(c.payload)

		if c.last && unbroken && !salvageBatch(record.Bytes(), yield) {
			return false
		}
		unbroken = unbroken && !c.last
	}
	return true
}

// salvageBatch yields the writes of one record of a log. It returns false if yield returned false.
func salvageBatch(record []byte, yield func(Write) bool) bool {
	header, ok := batchrepr.ReadHeader(record)
	if !ok {
		return true
	}

	writes := batchrepr.Read(record)
	for sequence := header.SeqNum; ; sequence++ {
		kind, key, value, more, err := writes.Next()
		if !more || err != nil {
			return true
		}
		if kind != pebble.InternalKeyKindLogData && !yield(newWrite(kind, key, value, sequence)) {
			return false
		}
	}
}

// salvageTable yields the writes before a table's first bad block, and then, reading backward, the writes after its
// last bad block. It returns false if yield returned false.
func salvageTable(path string, yield func(Write) bool) bool {
	for _, backward := range []bool{false, true} {
		table := openTable(path, backward)
		if table == nil {
			return true
		}

		w, more := table.next()
		for more && yield(w) {
			w, more = table.next()
		}
		table.close()

		if more || !table.failed {
			return !more
		}
	}
	return true
}

// A tableWalk reads a table forward or backward. Pebble may panic on damaged bytes, which counts as a failed read.
type tableWalk struct {
	reader   *sstable.Reader
	rows     sstable.Iterator
	backward bool
	started  bool
	failed   bool
}

// openTable returns nil if the table's footer or index cannot be read.
func openTable(path string, backward bool) (walk *tableWalk) {
	file, err := vfs.Default.Open(path)
	if err != nil {
		return nil
	}
	defer func() {
		if recover() != nil || walk == nil {
			_ = file.Close()
		}
	}()

	readable, err := sstable.NewSimpleReadable(file)
	if err != nil {
		return nil
	}

	options := baseOptions()
	options.FS = vfs.Default
	options.EnsureDefaults()
	reader, err := sstable.NewReader(context.Background(), readable, options.MakeReaderOptions())
	if err != nil {
		return nil
	}

	rows, err := reader.NewIter(sstable.NoTransforms, nil, nil, sstable.AssertNoBlobHandles)
	if err != nil {
		return nil
	}
	return &tableWalk{reader: reader, rows: rows, backward: backward}
}

// next returns the next write. If it returns false, t.failed tells a failure from the end of the table.
func (t *tableWalk) next() (w Write, more bool) {
	defer func() {
		if recover() != nil {
			t.failed = true
		}
	}()

	first := t.rows.First
	following := t.rows.Next
	if t.backward {
		first = t.rows.Last
		following = t.rows.Prev
	}
	move := following
	if !t.started {
		move = first
		t.started = true
	}

	row := move()
	if row == nil {
		t.failed = t.rows.Error() != nil
		return w, false
	}

	value, _, err := row.Value(nil)
	if err != nil {
		t.failed = true
		return w, false
	}
	return newWrite(row.Kind(), row.K.UserKey, value, row.SeqNum()), true
}

func (t *tableWalk) close() {
	_ = t.rows.Close() // It would only repeat the failure.
	_ = t.reader.Close()
}
