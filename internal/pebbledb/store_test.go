package pebbledb

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"

	"github.com/ferrymesh/ferry/internal/check"
)

// unlimitedVolume is a volume that never predicts a full disk, like a file system whose only limit is a quota.
type unlimitedVolume struct{}

func (unlimitedVolume) CheckWrite(int) error  { return nil }
func (unlimitedVolume) CheckSync() error      { return nil }
func (unlimitedVolume) IsFull(err error) bool { return errors.Is(err, syscall.EDQUOT) }
func (unlimitedVolume) Close() error          { return nil }

const rowsWritten = 60

func keyOf(row int) datastore.Key { return datastore.RawKey(fmt.Sprintf("/t/%04d", row)) }

func valueOf(row int) []byte { return check.Bytes(byte(row), 300) }

// save writes one row and syncs it.
func save(t *testing.T, s *Store, row int) error {
	if err := s.Put(t.Context(), keyOf(row), valueOf(row)); err != nil {
		return err
	}
	return s.Sync(t.Context(), keyOf(row))
}

// copyOf copies a folder, and returns the path of the copy.
func copyOf(t *testing.T, dir string) string {
	target := t.TempDir()
	check.OK(t, os.CopyFS(target, os.DirFS(dir)))
	return target
}

// killedDatabase returns the folder of a database as a killed process would leave it. Half of its rows are in a table,
// and half are in the log.
func killedDatabase(t *testing.T) string {
	dir := t.TempDir()
	s := check.Must(Open(dir, unlimitedVolume{}))
	defer s.Close()

	for row := range rowsWritten {
		if row == rowsWritten/2 {
			check.OK(t, s.db.Flush())
		}
		check.OK(t, save(t, s, row))
	}
	return copyOf(t, dir)
}

// killedFirstRelease is like killedDatabase, but uses the first release's format, which has no sync marks.
func killedFirstRelease(t *testing.T) string {
	dir := t.TempDir()
	db := check.Must(pebble.Open(dir, &pebble.Options{Logger: newHealth(dir)}))
	defer db.Close()

	for row := range rowsWritten {
		if row == rowsWritten/2 {
			check.OK(t, db.Flush())
		}
		check.OK(t, db.Set(keyOf(row).Bytes(), valueOf(row), pebble.NoSync))
		check.OK(t, db.LogData(nil, pebble.Sync))
	}
	return copyOf(t, dir)
}

// readAll opens a database and reads every row. It fails the test if a row is missing or wrong without any error.
func readAll(t *testing.T, dir string) error {
	t.Helper()
	s, err := Open(dir, unlimitedVolume{})
	if err != nil {
		return err
	}
	defer s.Close()

	results, err := s.Query(t.Context(), query.Query{})
	if err != nil {
		return err
	}
	entries, err := results.Rest()
	if err != nil {
		return err
	}
	check.That(t, len(entries) == rowsWritten, "only %d rows are left, and nothing said so", len(entries))

	for row := range rowsWritten {
		value, err := s.Get(t.Context(), keyOf(row))
		if errors.Is(err, datastore.ErrNotFound) || err == nil {
			check.Equal(t, value, valueOf(row))
		} else {
			return err
		}
	}
	return nil
}

func isDamage(err error) bool {
	_, damaged := errors.AsType[*DamageError](err)
	return damaged
}

func flipBit(t *testing.T, path string, offset int) {
	data := check.Must(os.ReadFile(path))
	data[offset] ^= 1 << (offset % 8)
	check.OK(t, os.WriteFile(path, data, 0o600))
}

// newest returns the path of the highest-numbered file that matches a pattern.
func newest(dir, pattern string) string {
	return slices.Max(check.Must(filepath.Glob(filepath.Join(dir, pattern))))
}

func sizeOf(path string) int { return int(check.Must(os.Stat(path)).Size()) }

// someOffsets returns a few places throughout a file, and more near its end.
func someOffsets(size int) (offsets []int) {
	for offset := 0; offset < size; offset += size/6 + 1 {
		offsets = append(offsets, offset)
	}
	for offset := max(size-60, 0); offset < size; offset += 7 {
		offsets = append(offsets, offset)
	}
	return offsets
}

func TestNoFlippedBitLosesARowInSilence(t *testing.T) {
	originals := map[string]string{"today": killedDatabase(t), "first release": killedFirstRelease(t)}
	for name, original := range originals {
		t.Run(name, func(t *testing.T) {
			check.OK(t, readAll(t, copyOf(t, original)))

			for _, entry := range check.Must(os.ReadDir(original)) {
				for _, offset := range someOffsets(sizeOf(filepath.Join(original, entry.Name()))) {
					dir := copyOf(t, original)
					flipBit(t, filepath.Join(dir, entry.Name()), offset)

					err := readAll(t, dir)
					check.That(t, err == nil || isDamage(err), "byte %d of %s: %v", offset, entry.Name(), err)
				}
			}
		})
	}
}

func TestNoShortOrMissingFileLosesARowInSilence(t *testing.T) {
	original := killedDatabase(t)
	damages := map[string]func(string) error{
		"removed": os.Remove,
		"emptied": func(path string) error { return os.Truncate(path, 0) },
		"halved":  func(path string) error { return os.Truncate(path, int64(sizeOf(path)/2)) },
	}

	for _, entry := range check.Must(os.ReadDir(original)) {
		for name, damage := range damages {
			dir := copyOf(t, original)
			check.OK(t, damage(filepath.Join(dir, entry.Name())))

			err := readAll(t, dir)
			check.That(t, err == nil || isDamage(err), "%s %s: %v", entry.Name(), name, err)
		}
	}
}

func TestATornWriteIsNoDamage(t *testing.T) {
	for _, dir := range []string{killedDatabase(t), killedFirstRelease(t)} {
		for _, path := range []string{newest(dir, "*.log"), newest(dir, "MANIFEST-*")} {
			data := check.Must(os.ReadFile(path))
			check.OK(t, os.WriteFile(path, append(data, data[:20]...), 0o600))
		}
		check.OK(t, readAll(t, dir))
	}
}

func TestAReleaseThatKeepsNoMarksLeavesNoFalseAlarm(t *testing.T) {
	dir := killedDatabase(t)
	check.OK(t, check.Must(pebble.Open(dir, &pebble.Options{Logger: newHealth(dir)})).Close())
	check.OK(t, readAll(t, dir))
}

func TestANewerFormatIsNoDamage(t *testing.T) {
	dir := killedDatabase(t)
	check.OK(t, os.WriteFile(filepath.Join(dir, "marker.format-version.000099.099"), nil, 0o600))
	check.Fails(t, readAll(t, dir), "upgrade ferry")
}

func TestDamageThatACompactionFindsStopsTheStoreForGood(t *testing.T) {
	dir := killedDatabase(t)
	table := newest(dir, "*.sst")
	flipBit(t, table, sizeOf(table)/2)

	s := check.Must(Open(dir, unlimitedVolume{}))
	check.OK(t, save(t, s, 0))
	_ = s.db.Compact(t.Context(), []byte("/"), []byte("0"), false)
	<-s.Stopped()

	check.Fails(t, save(t, s, 1), "is damaged", filepath.Base(table))
	check.Fails(t, s.Close(), "is damaged")
	_, err := Open(dir, unlimitedVolume{})
	check.Fails(t, err, "is damaged", filepath.Base(table))
}

func TestSalvageReadsOnBehindTheDamage(t *testing.T) {
	for _, dir := range []string{killedDatabase(t), killedFirstRelease(t)} {
		check.OK(t, os.Remove(slices.Min(check.Must(filepath.Glob(dir+"/*.log"))))) // It has been flushed.
		check.OK(t, os.Remove(newest(dir, "MANIFEST-*")))
		for _, path := range []string{newest(dir, "*.log"), newest(dir, "*.sst")} {
			flipBit(t, path, sizeOf(path)/2+100)
		}

		found := map[string][]byte{}
		for w := range Salvage(dir) {
			found[w.Key] = w.Value
		}

		for _, row := range []int{0, rowsWritten/2 - 1, rowsWritten / 2, rowsWritten - 1} {
			check.Equal(t, found[keyOf(row).String()], valueOf(row))
		}
		check.That(t, len(found) < rowsWritten, "damaged rows were taken")
	}
}

// failingFS returns a file system whose writes fail with the error in cause, if there is one. The first writes, up to
// the number after, still succeed.
func failingFS(cause *atomic.Pointer[error], after int32) vfs.FS {
	var changes atomic.Int32
	return errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		err := cause.Load()
		if err == nil || op.Kind.ReadOrWrite() == errorfs.OpIsRead || strings.HasSuffix(op.Path, "LOCK") {
			return nil
		}

		// A quota refuses only new bytes.
		if errors.Is(*err, syscall.EDQUOT) && op.Kind != errorfs.OpFileWrite {
			return nil
		}
		if op.Kind == errorfs.OpMkdirAll || changes.Add(1) <= after {
			return nil
		}
		return *err
	}))
}

func TestAnInputOutputErrorAnywhereIsAnErrorAndLosesNothing(t *testing.T) {
	original := killedDatabase(t)
	var cause atomic.Pointer[error]
	cause.Store(new(error(syscall.EIO)))

	for after := int32(0); ; after++ {
		dir := copyOf(t, original)
		s, err := open(failingFS(&cause, after), dir, unlimitedVolume{})
		if err == nil {
			err = errors.Join(save(t, s, 0), s.Close())
		}

		check.OK(t, readAll(t, dir))
		if err == nil {
			check.That(t, after > 20, "there were only %d changes", after)
			return
		}
		check.Fails(t, err, "write the database in", syscall.EIO.Error())
	}
}

func TestAFullQuotaRefusesWritesUntilThereIsRoom(t *testing.T) {
	dir := killedDatabase(t)
	var cause atomic.Pointer[error]
	s := check.Must(open(failingFS(&cause, 0), dir, unlimitedVolume{}))

	cause.Store(new(error(syscall.EDQUOT)))
	check.Fails(t, save(t, s, 0), "free some space")
	check.Fails(t, s.Put(t.Context(), keyOf(1), nil), "free some space")
	check.Equal(t, check.Must(s.Get(t.Context(), keyOf(1))), valueOf(1))

	cause.Store(nil)
	for save(t, s, 2) != nil {
		check.OK(t, s.Err())
		time.Sleep(spacePollInterval)
	}

	cause.Store(new(error(syscall.EDQUOT)))
	check.OK(t, s.Close())
	_, err := open(failingFS(&cause, 0), dir, unlimitedVolume{})
	check.Fails(t, err, "free some space")
	check.OK(t, readAll(t, dir))
}

func TestClosingEndsAQueryWithAnError(t *testing.T) {
	s := check.Must(Open(killedDatabase(t), unlimitedVolume{}))
	results := check.Must(s.Query(t.Context(), query.Query{Prefix: "/t"}))
	first, _ := results.NextSync()
	check.Equal(t, first.Key, keyOf(0).String())

	check.OK(t, s.Close())
	second, _ := results.NextSync()
	check.Fails(t, second.Error, "closed")
	check.OK(t, results.Close())
}
