package tabular

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/text"
)

// List reads a list of paths, given one on each line or in a table. It strips spaces and quotes around each path.
// Paths that each end in a NUL byte, as `find -print0` writes them, keep their spaces and quotes.
func List(data []byte) ([]string, error) {
	names, err := listWithBlanks(data)
	return slices.DeleteFunc(names, func(name string) bool { return name == "" }), err
}

// listWithBlanks is like [List], but may return empty paths.
func listWithBlanks(data []byte) (names []string, err error) {
	if terminated, found := bytes.CutSuffix(data, []byte{0}); found && !looksLikeWideUnicode(data) {
		for name := range bytes.SplitSeq(terminated, []byte{0}) {
			names = append(names, CleanPath(string(name)))
		}
		return names, nil
	}

	data, err = text.Decode(data)
	if err != nil {
		return nil, err
	}
	h, found := findHeader(data)
	if found && len(h.names) > 1 {
		return pathsOfTable(data)
	}

	// A line that says only "path" is a header, but a line that says "name" or "file" may well be a file's name. Blank
	// lines take the header's place, so that errors have the right line numbers.
	if found && h.names[0] != "name" && h.names[0] != "file" {
		data = append(bytes.Repeat([]byte("\n"), h.line), data[h.end:]...)
	}
	return pathsOfLines(string(data))
}

// pathsOfTable returns the column of paths of a table.
func pathsOfTable(data []byte) (names []string, _ error) {
	table, err := Read(data)
	if err != nil {
		return nil, err
	}
	for _, row := range table.Rows {
		names = append(names, row.Path)
	}
	return names, nil
}

// pathsOfLines reads one path from each line. It skips comments, and the empty rows that spreadsheets write.
func pathsOfLines(data string) (names []string, err error) {
	for i, line := range strings.Split(data, "\n") {
		name := strings.TrimSpace(line)
		if len(name) > 1 && name[0] == '"' && name[len(name)-1] == '"' {
			inner := strings.ReplaceAll(name[1:len(name)-1], `""`, `\"`) // CSV doubles a quote
			name, err = strconv.Unquote(`"` + inner + `"`)
			if err != nil {
				return nil, fmt.Errorf(`line %d: within quotes, write \ as \\ and " as \"`, i+1)
			}
		}
		if strings.Trim(name, ",;") != "" && !strings.HasPrefix(line, "# ") {
			names = append(names, CleanPath(name))
		}
	}
	return names, nil
}

// looksLikeWideUnicode reports whether data looks like UTF-16 or UTF-32, in which NUL bytes do not end paths.
func looksLikeWideUnicode(data []byte) bool {
	hasByteOrderMark := bytes.HasPrefix(data, []byte("\xff\xfe")) || bytes.HasPrefix(data, []byte("\xfe\xff"))
	hasWideNewline := bytes.Contains(data, []byte("\n\x00"))
	startsWide := len(data) > 5 && data[1] == 0 && data[3] == 0 && data[5] == 0
	return hasByteOrderMark || hasWideNewline || startsWide
}
