package text

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
)

// List reads names, one a line. Spaces around a name, and quotes, are no part of it. Names that end in
// NUL bytes instead, as `find -print0` writes them, are taken exactly as they are.
func List(data []byte) (names []string, err error) {
	if exact := bytes.Split(data, []byte{0}); len(exact) > 1 && len(exact[len(exact)-1]) == 0 && !wide(data) {
		for _, name := range exact[:len(exact)-1] {
			names = append(names, string(name))
		}
		return names, nil
	}
	if data, err = Decode(data); err != nil {
		return nil, err
	}
	for i, line := range strings.Split(string(data), "\n") {
		name := strings.TrimSpace(line)
		if len(name) > 1 && name[0] == '"' && name[len(name)-1] == '"' {
			if name, err = strconv.Unquote(`"` + strings.ReplaceAll(name[1:len(name)-1], `""`, `\"`) + `"`); err != nil {
				return nil, fmt.Errorf(`line %d: within quotes, write \ as \\ and " as \"`, i+1)
			}
		}
		if name != "" {
			names = append(names, name)
		}
	}
	return names, nil
}

// wide reports whether text looks like UTF-16 or UTF-32.
func wide(data []byte) bool {
	return bytes.HasPrefix(data, []byte("\xff\xfe")) || bytes.HasPrefix(data, []byte("\xfe\xff")) || bytes.Contains(data, []byte("\n\x00")) ||
		len(data) > 5 && data[1] == 0 && data[3] == 0 && data[5] == 0
}
