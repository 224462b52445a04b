package text

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"unicode/utf8"
)

// A Path is a file's name, which may hold any bytes. In JSON, a byte that is not part of valid
// UTF-8 is written as one of \udc80 to \udcff, which Python's os.fsencode turns back into that byte.
type Path string

// MarshalJSON implements [json.Marshaler].
func (p Path) MarshalJSON() ([]byte, error) {
	out := append(make([]byte, 0, len(p)+2), '"')
	rest := string(p)
	for rest != "" {
		r, size := utf8.DecodeRuneInString(rest)
		switch {
		case r == utf8.RuneError && size == 1:
			out = fmt.Appendf(out, `\udc%02x`, rest[0])
		case r < ' ':
			out = fmt.Appendf(out, `\u%04x`, r)
		case r == '"' || r == '\\':
			out = append(out, '\\', rest[0])
		default:
			out = append(out, rest[:size]...)
		}
		rest = rest[size:]
	}
	return append(out, '"'), nil
}

// escapes matches a surrogate pair, an escaped raw byte, or the start of any other escape. Only for a raw byte does
// the group match, and it holds the byte's hex digits.
var escapes = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|\\udc([89a-f][0-9a-f])|\\.`)

// UnmarshalJSON implements [json.Unmarshaler].
func (p *Path) UnmarshalJSON(data []byte) error {
	if !bytes.HasPrefix(data, []byte(`"`)) {
		return json.Unmarshal(data, (*string)(p))
	}

	// Package json decodes the stretches between the escaped raw bytes, which it would otherwise replace.
	var path []byte
	from := 1
	decodeUpTo := func(to int) error {
		var text string
		err := json.Unmarshal(fmt.Appendf(nil, `"%s"`, data[from:to]), &text)
		path = append(path, text...)
		return err
	}
	for _, match := range escapes.FindAllSubmatchIndex(data, -1) {
		if match[2] < 0 {
			continue
		}
		if err := decodeUpTo(match[0]); err != nil {
			return err
		}
		b, _ := strconv.ParseUint(string(data[match[2]:match[3]]), 16, 8) // the pattern admits only hex
		path = append(path, byte(b))
		from = match[1]
	}
	err := decodeUpTo(len(data) - 1)
	*p = Path(path)
	return err
}
