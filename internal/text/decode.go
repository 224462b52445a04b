// Package text handles text that comes from people or goes to them.
//
// [Decode] and [DecodeTOML] read files in whatever encoding an editor saved them. [Show], [EscapeCell] and [Path] write
// names safely for a terminal, a spreadsheet and JSON, so that a name cannot act as an escape sequence or a formula.
package text

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	xunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Decode returns a text file as UTF-8 with Unix line ends. It follows a byte-order mark, and also recognises UTF-16
// without a mark. Bytes that are not Unicode are read as Windows-1252; see [EncodingWarning].
func Decode(data []byte) ([]byte, error) {
	data, _, err := decode(data)
	return data, err
}

// EncodingWarning returns a warning if [Decode] has to guess a file's encoding, and otherwise "".
func EncodingWarning(data []byte) string {
	decoded, line, err := decode(data)
	if err != nil || line == 0 {
		return ""
	}
	example := bytes.Split(decoded, []byte("\n"))[line-1]
	return fmt.Sprintf("it is not UTF-8, and was read as Windows-1252, which makes line %d %.80q", line, example)
}

// decode implements [Decode]. It also returns the number of the first line that it read as Windows-1252, or zero.
func decode(data []byte) (_ []byte, guessedLine int, err error) {
	data, err = decodeWide(data)
	if err != nil {
		return nil, 0, err
	}

	data = bytes.TrimPrefix(data, []byte("\ufeff")) // the byte-order mark
	data = bytes.TrimSuffix(data, []byte("\x1a"))   // the end-of-file mark of DOS
	data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
	data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	if utf8.Valid(data) {
		return data, 0, nil
	}

	lines := bytes.Split(data, []byte("\n"))
	guessedLine = 1 + slices.IndexFunc(lines, func(line []byte) bool { return !utf8.Valid(line) })
	return []byte(FromWindows1252(string(data))), guessedLine, nil
}

// decodeWide converts UTF-16 or UTF-32 to UTF-8, and returns any other data unchanged.
func decodeWide(data []byte) ([]byte, error) {
	head := data[:min(len(data), 4)]
	switch {
	case bytes.Equal(head, []byte("\xff\xfe\x00\x00")), bytes.Equal(head, []byte("\x00\x00\xfe\xff")):
		return utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM).NewDecoder().Bytes(data)
	case bytes.HasPrefix(head, []byte("\xff\xfe")), len(head) > 1 && head[1] == 0:
		return xunicode.UTF16(xunicode.LittleEndian, xunicode.UseBOM).NewDecoder().Bytes(data)
	case bytes.HasPrefix(head, []byte("\xfe\xff")), len(head) > 1 && head[0] == 0:
		return xunicode.UTF16(xunicode.BigEndian, xunicode.UseBOM).NewDecoder().Bytes(data)
	}
	return data, nil
}

// FromWindows1252 converts the bytes of a text that are not valid UTF-8 from Windows-1252. It keeps the valid parts as
// they are, because a file may have been pasted together from files in both encodings.
func FromWindows1252(text string) string {
	if utf8.ValidString(text) {
		return text
	}
	var out strings.Builder
	for i, r := range text {
		if r == utf8.RuneError && !strings.HasPrefix(text[i:], string(utf8.RuneError)) {
			r = charmap.Windows1252.DecodeByte(text[i])
		}
		out.WriteRune(r)
	}
	return out.String()
}

// Recode turns a file from a named encoding into UTF-8.
func Recode(data []byte, encoding string) ([]byte, error) {
	switch strings.ToLower(encoding) {
	case "cp437":
		return charmap.CodePage437.NewDecoder().Bytes(data)
	case "cp850":
		return charmap.CodePage850.NewDecoder().Bytes(data)
	}
	e, err := htmlindex.Get(encoding)
	if err != nil {
		return nil, fmt.Errorf("%q is not an encoding, such as windows-1251, shift_jis, macintosh or cp850", encoding)
	}
	return e.NewDecoder().Bytes(data)
}

// Show returns a name in a form that is safe to print. It quotes a name that has control characters or invalid UTF-8,
// and a name that starts with a quote and so could be mistaken for a quoted name.
func Show(name string) string {
	if strings.HasPrefix(name, `"`) {
		return strconv.Quote(name)
	}
	return ShowMessage(name)
}

// ShowMessage is like [Show] for a whole message. It does not quote a message just because it starts with a quote.
func ShowMessage(words string) string {
	if !utf8.ValidString(words) || strings.ContainsFunc(words, func(r rune) bool { return !unicode.IsGraphic(r) }) {
		return strconv.Quote(words)
	}
	return words
}

// misreadBySpreadsheet matches text that a spreadsheet would take for a formula, a number or a date.
var misreadBySpreadsheet = regexp.MustCompile(`^['=+\-@\t\r]|^[\d.][\d.,:/eE+-]*$`)

// EscapeCell escapes text for a CSV file, so that a spreadsheet keeps it as text. Where needed, it adds a leading
// apostrophe.
func EscapeCell(text string) string {
	if misreadBySpreadsheet.MatchString(text) {
		return "'" + text
	}
	return text
}

// UnescapeCell reverses [EscapeCell]. It also unwraps ="text", which other programs write for the same purpose.
func UnescapeCell(cell string) string {
	if text, marked := strings.CutPrefix(cell, "'"); marked && misreadBySpreadsheet.MatchString(text) {
		return text
	}
	if len(cell) > 2 && strings.HasPrefix(cell, `="`) && strings.HasSuffix(cell, `"`) {
		return cell[2 : len(cell)-1]
	}
	return cell
}
