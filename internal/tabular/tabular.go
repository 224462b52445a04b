// Package tabular reads tables and lists about files, as people and spreadsheets save them.
package tabular

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/ferrymesh/ferry/internal/text"
)

// maxPreamble is how many lines of titles and notes may stand above a header.
const maxPreamble = 50

// pathColumns are the headings that a column of paths goes by, the likeliest first.
var pathColumns = []string{"path", "paths", "filepath", "file_path", "lfn", "filename", "file_name", "file", "name"}

// ErrNoHeader means that no line is the header of a table of files.
var ErrNoHeader = fmt.Errorf(`no line is a header with a column called "path", within the limit of %d lines above it`, maxPreamble)

// A Table has a row for each file.
type Table struct {
	// Columns are the headings beside that of the paths, in lower case and with _ for spaces.
	Columns []string
	Rows    []Row
}

// A Row has a cell for each of its table's columns.
type Row struct {
	Line  int
	Path  string
	Cells []string
}

// Read reads a table whose cells are parted by commas, semicolons or tabs.
func Read(data []byte) (*Table, error) {
	data, err := text.Decode(data)
	if err != nil {
		return nil, err
	}
	h, found := findHeader(data)
	if !found {
		return nil, ErrNoHeader
	}
	t := &Table{}
	for i, name := range h.names {
		if name != "" && slices.Index(h.names, name) != i {
			return nil, fmt.Errorf("line %d: two columns are called %s", h.line, name)
		} else if name != "" && i != h.path {
			t.Columns = append(t.Columns, name)
		}
	}
	for reader := newReader(data[h.end:], h.delimiter); ; {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return t, nil
		} else if err != nil {
			return nil, fmt.Errorf("after line %d: %w", h.line, err)
		}
		line, _ := reader.FieldPos(0)
		if err := t.add(h, h.line+line, cells); err != nil {
			return nil, fmt.Errorf("line %d: %w", h.line+line, err)
		}
	}
}

func newReader(data []byte, delimiter rune) *csv.Reader {
	reader := csv.NewReader(bytes.NewReader(data))
	reader.Comma, reader.FieldsPerRecord, reader.LazyQuotes, reader.TrimLeadingSpace = delimiter, -1, true, delimiter != '\t'
	return reader
}

func (t *Table) add(h header, line int, cells []string) error {
	row := Row{Line: line}
	for i := range max(len(cells), len(h.names)) {
		var cell string
		if i < len(cells) {
			cell = text.Uncell(strings.TrimSpace(cells[i]))
		}
		switch {
		case strings.Count(cell, "\n") > 0 && strings.ContainsRune(cell, h.delimiter) && len(cells) < len(h.names):
			return errors.New("a quote is not closed")
		case i == h.path:
			row.Path = CleanPath(cell)
		case i < len(h.names) && h.names[i] != "":
			row.Cells = append(row.Cells, cell)
		case cell != "" && i >= len(h.names):
			return fmt.Errorf("it has more cells than the header; a value with %q in it needs quotes", h.delimiter)
		}
	}
	switch {
	case strings.HasPrefix(strings.TrimSpace(cells[0]), "# "), normaliseHeading(row.Path) == h.names[h.path]: // a note, or the header again
	case row.Path != "":
		t.Rows = append(t.Rows, row)
	case strings.Join(row.Cells, "") != "":
		return errors.New("it has values, and no path")
	}
	return nil
}

type header struct {
	names     []string
	path      int // the column
	delimiter rune
	line, end int
}

func normaliseHeading(cell string) string {
	return strings.ToLower(strings.Join(strings.Fields(strings.TrimPrefix(strings.TrimSpace(cell), "#")), "_"))
}

// findHeader prefers the best name for the column of paths, and then the most columns, since a title may
// well say "file" or "name".
func findHeader(data []byte) (best header, found bool) {
	bestRank, line, end := len(pathColumns), 0, 0
	for raw := range bytes.Lines(data) {
		line, end = line+1, end+len(raw)
		if line > maxPreamble+1 {
			break
		}
		for _, delimiter := range ",;\t" {
			names, _ := newReader(raw, delimiter).Read() // what is no row is no header
			for i := range names {
				names[i] = normaliseHeading(names[i])
			}
			rank := slices.IndexFunc(pathColumns, func(name string) bool { return slices.Contains(names, name) })
			if rank >= 0 && (rank < bestRank || rank == bestRank && len(names) > len(best.names)) {
				best, bestRank, found = header{names, slices.Index(names, pathColumns[rank]), delimiter, line, end}, rank, true
			}
		}
	}
	return best, found
}

// CleanPath drops what people put before a path that is meant to be relative.
func CleanPath(path string) string {
	for _, prefix := range []string{"./", `.\`, "/"} {
		path = strings.TrimPrefix(path, prefix)
	}
	return path
}

// Spelling returns one form for all the ways in which a table may spell a path.
func Spelling(path string) string {
	return norm.NFC.String(strings.ReplaceAll(text.Legacy(path), `\`, "/"))
}
