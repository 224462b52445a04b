// Package text reads files as people save them, and shows names without letting them act.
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

// Decode returns a text file as UTF-8 with Unix line ends. It follows a byte-order mark, and knows
// UTF-16 without one. What is not Unicode at all is taken to be Windows-1252; see [Guess].
func Decode(data []byte) ([]byte, error) {
	data, _, err := decode(data)
	return data, err
}

// Guess returns a warning if Decode has to guess at a file's code page, and else nothing.
func Guess(data []byte) string {
	if decoded, line, err := decode(data); err == nil && line > 0 {
		return fmt.Sprintf("it is not UTF-8, and was read as Windows-1252, which makes line %d %.80q", line, bytes.Split(decoded, []byte("\n"))[line-1])
	}
	return ""
}

// decode also returns the first line that it had to guess at, or zero.
func decode(data []byte) (_ []byte, guessed int, err error) {
	switch head := data[:min(len(data), 4)]; {
	case bytes.Equal(head, []byte("\xff\xfe\x00\x00")), bytes.Equal(head, []byte("\x00\x00\xfe\xff")):
		data, err = utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM).NewDecoder().Bytes(data)
	case bytes.HasPrefix(head, []byte("\xff\xfe")), len(head) > 1 && head[1] == 0:
		data, err = xunicode.UTF16(xunicode.LittleEndian, xunicode.UseBOM).NewDecoder().Bytes(data)
	case bytes.HasPrefix(head, []byte("\xfe\xff")), len(head) > 1 && head[0] == 0:
		data, err = xunicode.UTF16(xunicode.BigEndian, xunicode.UseBOM).NewDecoder().Bytes(data)
	}
	if err != nil {
		return nil, 0, err
	}
	data = bytes.TrimSuffix(bytes.TrimPrefix(data, []byte("\ufeff")), []byte("\x1a"))
	data = bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	if utf8.Valid(data) {
		return data, 0, nil
	}
	guessed = 1 + slices.IndexFunc(bytes.Split(data, []byte("\n")), func(line []byte) bool { return !utf8.Valid(line) })
	return []byte(Legacy(string(data))), guessed, nil
}

// Legacy reads the bytes of a text that are not UTF-8 as Windows-1252. The rest stays, since files get
// pasted together.
func Legacy(text string) string {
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
	switch name := strings.ToLower(encoding); name {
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

// Show returns a name as it is if a terminal would only display it, and quoted otherwise.
func Show(name string) string {
	if strings.HasPrefix(name, `"`) {
		return strconv.Quote(name)
	}
	return ShowMessage(name)
}

// ShowMessage is like Show, for words that may well start with a quoted name.
func ShowMessage(words string) string {
	if !utf8.ValidString(words) || strings.ContainsFunc(words, func(r rune) bool { return !unicode.IsGraphic(r) }) {
		return strconv.Quote(words)
	}
	return words
}

// A spreadsheet takes these for a formula, a number or a date.
var misreadBySpreadsheet = regexp.MustCompile(`^['=+\-@\t\r]|^[\d.][\d.,:/eE+-]*$`)

// Cell returns text as a CSV file must have it, for a spreadsheet to keep it as it is.
func Cell(text string) string {
	if misreadBySpreadsheet.MatchString(text) {
		return "'" + text
	}
	return text
}

// Uncell reverses Cell, and also what others write to the same end.
func Uncell(cell string) string {
	if text, marked := strings.CutPrefix(cell, "'"); marked && misreadBySpreadsheet.MatchString(text) {
		return text
	}
	if len(cell) > 2 && strings.HasPrefix(cell, `="`) && strings.HasSuffix(cell, `"`) {
		return cell[2 : len(cell)-1]
	}
	return cell
}
