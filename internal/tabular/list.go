package tabular

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/text"
)

// List reads paths, one a line or in a table. Spaces around a name, and quotes, are no part of it. Names that end in
// NUL bytes instead, as `find -print0` writes them, are taken exactly as they are.
func List(data []byte) ([]string, error) {
	names, err := listWithBlanks(data)
	return slices.DeleteFunc(names, func(name string) bool { return name == "" }), err
}

func listWithBlanks(data []byte) (names []string, err error) {
	if exact := bytes.Split(data, []byte{0}); len(exact) > 1 && len(exact[len(exact)-1]) == 0 && !looksLikeWideUnicode(data) {
		for _, name := range exact[:len(exact)-1] {
			names = append(names, CleanPath(string(name)))
		}
		return names, nil
	}
	if data, err = text.Decode(data); err != nil {
		return nil, err
	}
	// A file may well be called "name", but hardly "path".
	if h, found := findHeader(data); found && len(h.names) > 1 {
		table, err := Read(data)
		for i := 0; err == nil && i < len(table.Rows); i++ {
			names = append(names, table.Rows[i].Path)
		}
		return names, err
	} else if found && h.names[0] != "name" && h.names[0] != "file" {
		data = append(bytes.Repeat([]byte("\n"), h.line), data[h.end:]...)
	}
	for i, line := range strings.Split(string(data), "\n") {
		name := strings.TrimSpace(line)
		if len(name) > 1 && name[0] == '"' && name[len(name)-1] == '"' {
			if name, err = strconv.Unquote(`"` + strings.ReplaceAll(name[1:len(name)-1], `""`, `\"`) + `"`); err != nil {
				return nil, fmt.Errorf(`line %d: within quotes, write \ as \\ and " as \"`, i+1)
			}
		}
		if strings.Trim(name, ",;") != "" && !strings.HasPrefix(line, "# ") {
			names = append(names, CleanPath(name))
		}
	}
	return names, nil
}

// looksLikeWideUnicode reports whether text looks like UTF-16 or UTF-32.
func looksLikeWideUnicode(data []byte) bool {
	return bytes.HasPrefix(data, []byte("\xff\xfe")) || bytes.HasPrefix(data, []byte("\xfe\xff")) || bytes.Contains(data, []byte("\n\x00")) ||
		len(data) > 5 && data[1] == 0 && data[3] == 0 && data[5] == 0
}
