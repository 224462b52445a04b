package pebbledb

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ferrymesh/ferry/internal/errkind"
)

// A dirListing holds what can be learned about a database from the names of the files in its folder.
type dirListing struct {
	format    int      // It is zero if no marker gives Pebble's format.
	manifest  string   // It is empty if no marker names the manifest.
	newestLog uint64   // the highest number of any log
	logs      []string // the names of the write-ahead logs
	tables    []string // the names of the sorted tables
	options   []string // the names of the files of options
}

func listDir(dir string) (c dirListing, _ error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return c, err
	}

	// A marker is named marker.KIND.SERIAL.VALUE. The entries are sorted, so the latest of each kind comes last.
	for _, entry := range entries {
		name := entry.Name()
		number, isLog := logNumber(name)
		suffix := strings.TrimPrefix(filepath.Ext(name), ".")

		switch {
		case isLog:
			c.logs = append(c.logs, name)
			c.newestLog = max(c.newestLog, number)
		case suffix == "sst":
			c.tables = append(c.tables, name)
		case strings.HasPrefix(name, "OPTIONS-"):
			c.options = append(c.options, name)
		case strings.HasPrefix(name, "marker.manifest."):
			c.manifest = suffix
		case strings.HasPrefix(name, "marker.format-version."):
			c.format, _ = strconv.Atoi(suffix) // Pebble itself refuses a format that is not a number.
		}
	}
	return c, nil
}

// inspect checks a database for the kinds of damage that Pebble would overlook when it opens the database. It returns
// the sync marks.
func inspect(dir string) (*syncMarks, error) {
	c, err := listDir(dir)
	if err != nil {
		return nil, err
	}
	if c.format > int(pebble.FormatNewest) {
		return nil, errkind.Newer("the database's storage engine", c.format, int(pebble.FormatNewest))
	}

	// The marks are out of date if the first release, which keeps none, has opened the database since.
	marks := loadMarks(dir)
	if marks.set.NewestLog < c.newestLog {
		marks.clear()
	}

	err = checkFiles(dir, c, marks.set)
	if err != nil && meansDamage(err) {
		return nil, &DamageError{Path: dir, Finding: err.Error()}
	}
	if err != nil {
		return nil, err
	}

	// Pebble refuses a damaged file of options, though it needs nothing from it, and writes a new one at each start.
	for _, name := range c.options {
		if err := os.Remove(filepath.Join(dir, name)); err != nil {
			return nil, err
		}
	}
	return marks, nil
}

// checkFiles verifies the manifest and the logs, against their sync marks where they have any.
func checkFiles(dir string, c dirListing, marks markSet) error {
	finding, err := os.ReadFile(filepath.Join(dir, damageFile))
	if err == nil && len(finding) > 0 {
		return errors.New(string(finding))
	}

	if c.manifest == "" {
		// Pebble would start an empty database, and delete the tables.
		if len(c.logs)+len(c.tables) > 0 {
			return errors.New("the marker that names its MANIFEST is missing")
		}
		return nil
	}

	if c.manifest == marks.ManifestName {
		err = checkMark(dir, c.manifest, marks.Manifest)
	} else {
		err = checkChunks(dir, c.manifest)
	}
	if err != nil {
		return err
	}

	for number, synced := range marks.Logs {
		if err := checkMark(dir, logName(number), synced); err != nil {
			return err
		}
	}

	// Pebble itself insists that the older logs are whole.
	if marks.NewestLog == 0 && len(c.logs) > 0 {
		return checkChunks(dir, logName(c.newestLog))
	}
	return nil
}

func logName(number uint64) string { return fmt.Sprintf("%06d.log", number) }

// openRequired opens a file that the database needs. If the file is missing, the error says so by name.
func openRequired(dir, name string) (*os.File, error) {
	file, err := os.Open(filepath.Join(dir, name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is missing", name)
	}
	return file, err
}

// checkMark checks that a file still starts with the bytes that were synced.
func checkMark(dir, name string, synced mark) error {
	file, err := openRequired(dir, name)
	if err != nil {
		return err
	}
	defer file.Close()

	sum := crc32.New(castagnoli)
	length, err := io.CopyN(sum, file, synced.Length)
	if errors.Is(err, io.EOF) {
		return fmt.Errorf("%s has been cut short, from %d bytes to %d", name, synced.Length, length)
	}
	if err != nil {
		return err
	}

	if sum.Sum32() != synced.Checksum {
		return fmt.Errorf("%s has changed since it was written", name)
	}
	return nil
}

// checkChunks checks a log or a manifest that has no sync mark. Bad bytes at the very end may be a torn write. Bad
// bytes are damage if a later, valid chunk shows that they had been synced.
func checkChunks(dir, name string) error {
	file, err := openRequired(dir, name)
	if err != nil {
		return err
	}
	defer file.Close()

	number, isLog := logNumber(name)
	firstBad := int64(-1)
	for c, err := range readChunks(file, number) {
		if err != nil {
			return err
		}

		if c.bad && firstBad < 0 {
			firstBad = c.offset
		}

		// A manifest is only appended to, so a torn write would leave it too short for its last chunk.
		badButComplete := c.bad && !isLog && c.fillsFile
		badButSynced := !c.bad && firstBad >= 0 && c.synced > firstBad
		if badButComplete || badButSynced {
			return fmt.Errorf("%s has wrong bytes from offset %d", name, firstBad)
		}
	}
	return nil
}
