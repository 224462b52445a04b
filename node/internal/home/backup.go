package home

import (
	"archive/zip"
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/kv"
)

// A backup is a zip file whose comment is backupFormat. It has the home's files, and in rowsFile each row of the
// database as the lengths of its key and value, as varints, and then those.
const (
	backupFormat, backupVersion = "ferry backup %d", 1
	rowsFile                    = "rows"
	maxRow, rowsBatch           = 256 << 20, 4 << 20
)

// The membership comes last, since it is what makes a folder a home.
var plainFiles = []string{keyFile, configFile, membershipFile}

// Backup writes one, without some of the database's tables.
func (h *Home) Backup(ctx context.Context, w io.Writer, db *kv.DB, except ...string) error {
	archive := zip.NewWriter(w)
	create := func(name string) (io.Writer, error) {
		header := &zip.FileHeader{Name: name, Method: zip.Deflate, Modified: time.Now()}
		header.SetMode(0o600)
		return archive.CreateHeader(header)
	}
	for _, name := range plainFiles {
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
	for row, err := range db.Dump() {
		if table, _, _ := strings.Cut(row.Key, "/"); err == nil && !slices.Contains(except, table) {
			lengths := binary.AppendUvarint(binary.AppendUvarint(nil, uint64(len(row.Key))), uint64(len(row.Value)))
			_, err = entry.Write(slices.Concat(lengths, []byte(row.Key), row.Value))
		}
		if err = cmp.Or(err, context.Cause(ctx)); err != nil {
			return err
		}
	}
	return cmp.Or(archive.SetComment(fmt.Sprintf(backupFormat, backupVersion)), archive.Close())
}

// Restore fills a home that has been created. It checks the whole backup before it writes anything.
func (h *Home) Restore(backup io.ReaderAt, size int64) error {
	var version int
	archive, err := zip.NewReader(backup, size)
	if err == nil {
		_, err = fmt.Sscanf(archive.Comment, backupFormat, &version)
	}
	if err != nil {
		return errors.New("it is not a file from `ferry backup`, or has been cut short")
	} else if version > backupVersion {
		return fault.Newer("the backup", version, backupVersion)
	}
	contents := make([][]byte, len(plainFiles))
	for i := 0; i < len(plainFiles) && err == nil; i++ {
		contents[i], err = readEntry(archive, plainFiles[i])
	}
	if err = cmp.Or(err, eachRows(archive, func([]kv.Row[[]byte]) error { return nil })); err != nil {
		return fmt.Errorf("it is damaged: %w", err)
	}
	db, err := h.Database()
	if err != nil {
		return err
	}
	err = errors.Join(cmp.Or(empty(db), eachRows(archive, db.Load), db.Sync()), db.Close())
	for i := 0; i < len(plainFiles) && err == nil; i++ {
		err = h.write(plainFiles[i], contents[i])
	}
	return err
}

func readEntry(archive *zip.Reader, name string) ([]byte, error) {
	entry, err := archive.Open(name)
	if err != nil {
		return nil, err
	}
	defer entry.Close()
	data, err := io.ReadAll(io.LimitReader(entry, maxFile+1))
	if len(data) > maxFile {
		err = fmt.Errorf("its %s is over the limit of %d bytes", name, maxFile)
	}
	return data, err
}

// empty removes what an earlier attempt may have left.
func empty(db *kv.DB) error {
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

func eachRows(archive *zip.Reader, use func([]kv.Row[[]byte]) error) error {
	entry, err := archive.Open(rowsFile)
	if err != nil {
		return err
	}
	defer entry.Close()
	var batch []kv.Row[[]byte]
	for in, bytes := bufio.NewReader(entry), 0; ; {
		keyLen, err := binary.ReadUvarint(in)
		if errors.Is(err, io.EOF) {
			return use(batch)
		}
		valueLen, valueErr := binary.ReadUvarint(in)
		if err = cmp.Or(err, valueErr); err != nil || keyLen > maxRow || valueLen > maxRow {
			return cmp.Or(err, errors.New("a row is over the limit of 256 MiB"))
		}
		data := make([]byte, keyLen+valueLen)
		if _, err := io.ReadFull(in, data); err != nil {
			return err
		}
		if batch, bytes = append(batch, kv.Row[[]byte]{Key: string(data[:keyLen]), Value: data[keyLen:]}), bytes+len(data); bytes >= rowsBatch {
			if err := use(batch); err != nil {
				return err
			}
			batch, bytes = nil, 0
		}
	}
}
