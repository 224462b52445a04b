package home

import (
	"archive/zip"
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
)

// A backup is a zip file whose comment is backupFormat. It has the home's files, and in rowsFile each row of the
// database as appendRow encodes it.
const (
	backupFormat, backupVersion = "ferry backup %d", 1
	rowsFile                    = "rows"
)

// The membership comes last, since it is what makes a folder a home.
var backupFiles = []string{keyFile, configFile, membershipFile}

// Backup writes one, without some of the database's tables.
func (h *Home) Backup(ctx context.Context, w io.Writer, db *kv.DB, except ...string) error {
	archive := zip.NewWriter(w)
	create := func(name string) (io.Writer, error) {
		header := &zip.FileHeader{Name: name, Method: zip.Deflate, Modified: time.Now()}
		header.SetMode(0o600)
		return archive.CreateHeader(header)
	}
	for _, name := range backupFiles {
		data, readErr := h.read(name)
		entry, err := create(name)
		if err = cmp.Or(readErr, err); err == nil {
			_, err = entry.Write(data)
		}
		if err != nil {
			return err
		}
	}
	entry, err := create(rowsFile)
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

	// Only now does the file become one that Restore accepts.
	if err := archive.SetComment(fmt.Sprintf(backupFormat, backupVersion)); err != nil {
		return err
	}
	return archive.Close()
}

// Restore fills a home that has been created. It checks the whole backup before it writes anything.
func (h *Home) Restore(backup io.ReaderAt, size int64, now time.Time) error {
	var version int
	archive, err := zip.NewReader(backup, size)
	if err == nil {
		_, err = fmt.Sscanf(archive.Comment, backupFormat, &version)
	}
	if err != nil {
		return errors.New("it is not a file from `ferry backup`, or has been cut short")
	} else if version > backupVersion {
		return errkind.Newer("the backup", version, backupVersion)
	}
	contents := make([][]byte, len(backupFiles))
	for i := 0; i < len(backupFiles) && err == nil; i++ {
		contents[i], err = readEntry(archive, backupFiles[i])
	}
	if err = cmp.Or(err, readRowBatches(archive, func([]kv.Row[[]byte]) error { return nil })); err != nil {
		return fmt.Errorf("it is damaged: %w", err)
	}
	err = h.restoreDatabase(archive, now)
	for i := 0; i < len(backupFiles) && err == nil; i++ {
		err = h.write(backupFiles[i], contents[i])
	}
	return err
}

func (h *Home) restoreDatabase(archive *zip.Reader, now time.Time) (err error) {
	// The folder may once have been another home.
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

// empty removes what an earlier attempt may have left.
func deleteAllRows(db *kv.DB) error {
	for row, err := range db.Dump() {
		if err == nil {
			err = db.Load([]kv.Row[[]byte]{{Key: row.Key}})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func readRowBatches(archive *zip.Reader, use func([]row) error) error {
	entry, err := archive.Open(rowsFile)
	if err != nil {
		return err
	}
	defer entry.Close()

	in, rows := bufio.NewReader(entry), batcher[row]{use: use}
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
