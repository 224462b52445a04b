package text

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"sort"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// DecodeTOML reads a TOML file into v. An unknown key or a wrong value is an error with its line.
func DecodeTOML[T any](data []byte, v *T) error {
	data, err := Decode(data)
	if err != nil {
		return err
	}
	data, err = fixDecimalCommas(data)
	if err != nil {
		return err
	}

	err = toml.NewDecoder(bytes.NewReader(data)).DisallowUnknownFields().Decode(v)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return fmt.Errorf("line %d: unknown key %q", line, strings.Join(unknown.Errors[0].Key(), "."))
	}
	if wrong, ok := errors.AsType[*toml.DecodeError](err); ok {
		return describeDecodeError(data, wrong)
	}
	if err != nil {
		return fmt.Errorf("line %d: %s", firstBadLine[T](data), ExplainTOML(err))
	}
	return nil
}

// describeDecodeError rewords an error that has a position. If a character outside ASCII is at that position, such as a
// curly quote from a word processor, the error names the character.
func describeDecodeError(data []byte, wrong *toml.DecodeError) error {
	line, column := wrong.Position()
	lines := bytes.Split(data, []byte("\n"))
	if line <= len(lines) && column <= len(lines[line-1]) {
		r, _ := utf8.DecodeRune(lines[line-1][column-1:])
		if r >= utf8.RuneSelf && r != utf8.RuneError {
			return fmt.Errorf(
				"line %d: %#U is out of place; outside quotes, use only plain spaces, quotes and letters", line, r)
		}
	}
	return fmt.Errorf("line %d: %s", line, ExplainTOML(wrong))
}

// commaNumber matches a line such as "loss = 0,001". Group 1 is everything before the comma, and groups 2 and 4 are the
// digits before and after the comma.
var commaNumber = regexp.MustCompile(`^(\s*[\w.-]+\s*=\s*[+-]?(\d+)),((\d+)\s*(?:#.*)?)$`)

// fixDecimalCommas replaces decimal commas with points, in lines of the form "key = number". It changes only commas at
// which the TOML parser fails, so it never touches a string.
func fixDecimalCommas(data []byte) ([]byte, error) {
	for {
		at, found := firstSyntaxError(data)
		if !found {
			return data, nil
		}

		lineStart := at.Offset - at.Column + 1
		line, _, _ := bytes.Cut(data[lineStart:], []byte("\n"))
		match := commaNumber.FindSubmatch(line)
		if match == nil || len(match[1]) != at.Column-1 {
			return data, nil
		}
		if len(match[4]) == 3 && match[2][0] != '0' {
			return nil, fmt.Errorf("line %d: the comma could be for decimals or for thousands; "+
				"write decimals with a point, and thousands with nothing", at.Line)
		}
		data[at.Offset] = '.'
	}
}

// firstSyntaxError returns the position at which the TOML parser fails, if it does.
func firstSyntaxError(data []byte) (at unstable.Position, found bool) {
	var parser unstable.Parser
	parser.Reset(data)
	for parser.NextExpression() {
		continue
	}

	wrong, ok := errors.AsType[*unstable.ParserError](parser.Error())
	if !ok || len(wrong.Highlight) == 0 {
		return at, false
	}
	return parser.Shape(parser.Range(wrong.Highlight)).Start, true
}

// maxValueLines is the most lines that firstBadLine expects one value to span.
const maxValueLines = 100

// firstBadLine finds the line of an error for which the decoder gives no position, as when a type refuses a number. It
// searches for the shortest start of the file that fails to decode.
func firstBadLine[T any](data []byte) int {
	lines := bytes.SplitAfter(data, []byte("\n"))
	return 1 + sort.Search(len(lines), func(middle int) bool {
		// Cutting the file inside a value of several lines causes an error with a position. Add lines until it goes.
		for last := middle; last < min(middle+maxValueLines, len(lines)); last++ {
			err := toml.Unmarshal(bytes.Join(lines[:last+1], nil), new(T))
			if !errors.As(err, new(*toml.DecodeError)) {
				return err != nil
			}
		}
		return true
	})
}

// typeMismatch matches the decoder's message about a value of the wrong type. Its groups are the TOML type that was
// found, and the Go type that was wanted.
var typeMismatch = regexp.MustCompile(`cannot (?:decode|store) (?:TOML )?(.+?) into .*?(?:of type )?\*?(\S+)$`)

// typeDescriptions describes Go types to the author of a TOML file, by the start of the type's name.
var typeDescriptions = map[string]string{
	"[]":     `a list, ["like", "this"], or tables headed [[like this]]`,
	"int":    "a whole number",
	"float":  "a number",
	"string": "text in quotes",
	"bool":   "true or false",
}

// ExplainTOML rewords a decoding error for someone who does not know the Go types behind the file.
func ExplainTOML(err error) string {
	message := strings.TrimPrefix(err.Error(), "toml: ")
	match := typeMismatch.FindStringSubmatch(message)
	if match == nil {
		return message
	}

	wanted := "a table"
	for prefix, description := range typeDescriptions {
		if strings.HasPrefix(match[2], prefix) {
			wanted = description
		}
	}
	return fmt.Sprintf("this %s should be %s", match[1], wanted)
}
