package home

import (
	"archive/zip"
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
)

// A backup is a zip file whose comment is backupFormat. It contains the home's own files, and an entry named rowsFile
// that has every row of the database, each encoded by appendRow.
const (
	backupFormat  = "ferry backup %d"
	backupVersion = 1
	rowsFile      = "rows"
)

// backupFiles are the files that a backup copies unchanged, in the order in which Restore writes them. The membership
// comes last, because a folder counts as a home as soon as it has that file.
var backupFiles = []string{keyFile, configFile, membershipFile}

// Backup writes a backup of the home and its database to w. It leaves out the tables that are named in except.
func (h *Home) Backup(ctx context.Context, w io.Writer, db *kv.DB, except ...string) error {
	archive := zip.NewWriter(w)
	for _, name := range backupFiles {
		data, err := h.read(name)
		if err != nil {
			return err
		}
		entry, err := createEntry(archive, name)
		if err != nil {
			return err
		}
		if _, err := entry.Write(data); err != nil {
			return err
		}
	}

	if err := writeRowsEntry(ctx, archive, db, except); err != nil {
		return err
	}

	// Restore insists on the comment, so setting it last keeps an unfinished backup from being accepted.
	if err := archive.SetComment(fmt.Sprintf(backupFormat, backupVersion)); err != nil {
		return err
	}
	return archive.Close()
}

// createEntry starts a file in a backup. Only the file's owner can read it once it is unzipped.
func createEntry(archive *zip.Writer, name string) (io.Writer, error) {
	header := &zip.FileHeader{Name: name, Method: zip.Deflate, Modified: time.Now()}
	header.SetMode(0o600)
	return archive.CreateHeader(header)
}

// writeRowsEntry adds the database's rows to a backup, apart from the rows of the tables named in except.
func writeRowsEntry(ctx context.Context, archive *zip.Writer, db *kv.DB, except []string) error {
	entry, err := createEntry(archive, rowsFile)
	if err != nil {
		return err
	}

	for r, err := range db.Dump() {
		if err != nil {
			return err
		}
		if err := context.Cause(ctx); err != nil {
			return err
		}
		if slices.Contains(except, kv.TableOf(r.Key)) {
			continue
		}
		if _, err := entry.Write(appendRow(nil, r)); err != nil {
			return err
		}
	}
	return nil
}

// Restore fills a home, fresh from [Create], from a backup. It checks the whole backup before it writes anything.
func (h *Home) Restore(backup io.ReaderAt, size int64, now time.Time) error {
	archive, err := openBackup(backup, size)
	if err != nil {
		return err
	}
	files, err := checkBackup(archive)
	if err != nil {
		return fmt.Errorf("it is damaged: %w", err)
	}

	if err := h.restoreDatabase(archive, now); err != nil {
		return err
	}
	for _, name := range backupFiles {
		if err := h.write(name, files[name]); err != nil {
			return err
		}
	}
	return nil
}

// openBackup opens a zip file, and checks that it is a finished backup in a format that this release can read.
func openBackup(backup io.ReaderAt, size int64) (*zip.Reader, error) {
	errNotBackup := errors.New("it is not a file from `ferry backup`, or has been cut short")
	archive, err := zip.NewReader(backup, size)
	if err != nil {
		return nil, errNotBackup
	}

	var version int
	if _, err := fmt.Sscanf(archive.Comment, backupFormat, &version); err != nil {
		return nil, errNotBackup
	}
	if version > backupVersion {
		return nil, errkind.Newer("the backup", version, backupVersion)
	}
	return archive, nil
}

// checkBackup reads all of a backup, to find any damage. It returns the contents of backupFiles, by name.
func checkBackup(archive *zip.Reader) (map[string][]byte, error) {
	files := map[string][]byte{}
	for _, name := range backupFiles {
		data, err := readEntry(archive, name)
		if err != nil {
			return nil, err
		}
		files[name] = data
	}
	return files, readRowBatches(archive, func([]row) error { return nil })
}

// restoreDatabase replaces the rows of the home's database with the rows in a backup.
func (h *Home) restoreDatabase(archive *zip.Reader, now time.Time) (err error) {
	// The folder may once have been another member's home, whose mirror and unfinished recovery must not be used.
	if err := errors.Join(h.removeIfThere(mirrorFile), h.removeIfThere(recoveringFile)); err != nil {
		return err
	}

	db, err := h.openDatabase()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	if err := deleteAllRows(db); err != nil {
		return err
	}
	if err := readRowBatches(archive, db.Load); err != nil {
		return err
	}
	return recoveries.Save(db, latestKey, Recovery{Time: now.UnixMilli(), FromBackup: true})
}

// readEntry returns the contents of one of the small files in a backup.
func readEntry(archive *zip.Reader, name string) ([]byte, error) {
	entry, err := archive.Open(name)
	if err != nil {
		return nil, err
	}
	defer entry.Close()

	data, err := io.ReadAll(io.LimitReader(entry, maxFileSize+1))
	if len(data) > maxFileSize {
		err = fmt.Errorf("its %s is over the limit of %d bytes", name, maxFileSize)
	}
	return data, err
}

// deleteAllRows empties a database, in which an earlier attempt to restore may have left rows.
func deleteAllRows(db *kv.DB) error {
	for r, err := range db.Dump() {
		if err != nil {
			return err
		}
		if err := db.Load([]row{{Key: r.Key}}); err != nil {
			return err
		}
	}
	return nil
}

// readRowBatches calls use with the database rows in a backup, one batch at a time.
func readRowBatches(archive *zip.Reader, use func([]row) error) error {
	entry, err := archive.Open(rowsFile)
	if err != nil {
		return err
	}
	defer entry.Close()

	in := bufio.NewReader(entry)
	rows := batcher[row]{use: use}
	for {
		r, err := readRow(in)
		if errors.Is(err, io.EOF) {
			return rows.flush()
		}
		if err != nil {
			return err
		}
		if err := rows.add(r, sizeOf(r)); err != nil {
			return err
		}
	}
}
