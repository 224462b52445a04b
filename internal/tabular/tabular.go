// Package tabular reads tables and lists about files, as people and spreadsheets save them.
//
// [Read] reads a CSV table with a column of paths, whatever its encoding and delimiter, and [Table.Normalise] rewrites
// local forms of numbers and dates. [List] reads a plain list of paths. An [Index] matches a table's paths to files.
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

// maxPreamble is how many lines of titles and notes may come before the header.
const maxPreamble = 50

// pathColumns are the headings by which the column of paths is recognised, best first.
var pathColumns = []string{"path", "paths", "filepath", "file_path", "lfn", "filename", "file_name", "file", "name"}

// ErrNoHeader means that no line is the header of a table of files.
var ErrNoHeader = fmt.Errorf(
	`no line is a header with a column called "path", within the limit of %d lines above it`, maxPreamble)

// A Table has a row for each file.
type Table struct {
	// Columns are the headings of all the columns but the column of paths, in lower case and with _ for spaces.
	Columns []string
	Rows    []Row
}

// A Row has a cell for each of its table's columns.
type Row struct {
	Line  int // in the file, from 1
	Path  string
	Cells []string
}

// Read reads a table whose cells are separated by commas, semicolons or tabs.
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
		if name == "" {
			continue
		}
		if slices.Index(h.names, name) != i {
			return nil, fmt.Errorf("line %d: two columns are called %s", h.line, name)
		}
		if i != h.path {
			t.Columns = append(t.Columns, name)
		}
	}

	reader := newReader(data[h.end:], h.delimiter)
	for {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return t, nil
		}
		if err != nil {
			return nil, fmt.Errorf("after line %d: %w", h.line, err)
		}

		line, _ := reader.FieldPos(0)
		if err := t.add(h, h.line+line, cells); err != nil {
			return nil, fmt.Errorf("line %d: %w", h.line+line, err)
		}
	}
}

// newReader returns a lenient CSV reader.
func newReader(data []byte, delimiter rune) *csv.Reader {
	reader := csv.NewReader(bytes.NewReader(data))
	reader.Comma = delimiter
	reader.FieldsPerRecord = -1
	reader.LazyQuotes = true
	reader.TrimLeadingSpace = delimiter != '\t' // trimming tabs would swallow empty cells
	return reader
}

// add adds a row to the table. It skips an empty row, a comment, or a repetition of the header.
func (t *Table) add(h header, line int, cells []string) error {
	row := Row{Line: line}
	for i := range max(len(cells), len(h.names)) {
		var cell string
		if i < len(cells) {
			cell = text.UnescapeCell(strings.TrimSpace(cells[i]))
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

	isComment := strings.HasPrefix(strings.TrimSpace(cells[0]), "# ")
	isHeader := normaliseHeading(row.Path) == h.names[h.path]
	if isComment || isHeader {
		return nil
	}
	switch {
	case row.Path != "":
		t.Rows = append(t.Rows, row)
	case strings.Join(row.Cells, "") != "":
		return errors.New("it has values, and no path")
	}
	return nil
}

// A header describes the line of a file that names the table's columns.
type header struct {
	names     []string // normalised
	path      int      // the index of the column of paths
	delimiter rune
	line      int // the header's line number, from 1
	end       int // the offset of the byte after the header
}

// normaliseHeading turns a heading such as "# File Name" into "file_name".
func normaliseHeading(cell string) string {
	words := strings.Fields(strings.TrimPrefix(strings.TrimSpace(cell), "#"))
	return strings.ToLower(strings.Join(words, "_"))
}

// findHeader finds a table's header and delimiter. A title above the header may also contain "file" or "name", so it
// prefers the line with the best heading in pathColumns, and then the line with the most columns.
func findHeader(data []byte) (best header, found bool) {
	bestRank := len(pathColumns)
	var line, end int
	for raw := range bytes.Lines(data) {
		line++
		end += len(raw)
		if line > maxPreamble+1 {
			break
		}

		for _, delimiter := range ",;\t" {
			names, _ := newReader(raw, delimiter).Read() // a line that cannot be parsed is not the header
			for i := range names {
				names[i] = normaliseHeading(names[i])
			}

			rank := slices.IndexFunc(pathColumns, func(name string) bool { return slices.Contains(names, name) })
			if rank >= 0 && (rank < bestRank || rank == bestRank && len(names) > len(best.names)) {
				path := slices.Index(names, pathColumns[rank])
				best = header{names: names, path: path, delimiter: delimiter, line: line, end: end}
				bestRank = rank
				found = true
			}
		}
	}
	return best, found
}

// CleanPath makes a path relative, by removing a leading "./", ".\" or "/".
func CleanPath(path string) string {
	for _, prefix := range []string{"./", `.\`, "/"} {
		path = strings.TrimPrefix(path, prefix)
	}
	return path
}

// CanonicalPath returns a path in a canonical form for comparison: valid UTF-8, composed (NFC), and with forward
// slashes.
func CanonicalPath(path string) string {
	return norm.NFC.String(strings.ReplaceAll(text.FromWindows1252(path), `\`, "/"))
}
