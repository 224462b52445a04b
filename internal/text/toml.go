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
	if data, err = fixDecimalCommas(data); err != nil {
		return err
	}
	err = toml.NewDecoder(bytes.NewReader(data)).DisallowUnknownFields().Decode(v)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return fmt.Errorf("line %d: unknown key %q", line, strings.Join(unknown.Errors[0].Key(), "."))
	}
	if wrong, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, column := wrong.Position()
		if lines := bytes.Split(data, []byte("\n")); line <= len(lines) && column <= len(lines[line-1]) {
			if r, _ := utf8.DecodeRune(lines[line-1][column-1:]); r >= utf8.RuneSelf && r != utf8.RuneError {
				return fmt.Errorf("line %d: %#U is out of place; outside quotes, use only plain spaces, quotes and letters", line, r)
			}
		}
		return fmt.Errorf("line %d: %s", line, ExplainTOML(wrong))
	}
	if err != nil {
		return fmt.Errorf("line %d: %s", firstBadLine[T](data), ExplainTOML(err))
	}
	return nil
}

var commaNumber = regexp.MustCompile(`^(\s*[\w.-]+\s*=\s*[+-]?(\d+)),((\d+)\s*(?:#.*)?)$`)

// fixDecimalCommas gives a decimal point to each number that has a line to itself, and that TOML would refuse for
// its comma.
func fixDecimalCommas(data []byte) ([]byte, error) {
	for {
		var parser unstable.Parser
		for parser.Reset(data); parser.NextExpression(); {
			continue
		}
		wrong, ok := errors.AsType[*unstable.ParserError](parser.Error())
		if !ok || len(wrong.Highlight) == 0 {
			return data, nil
		}
		at := parser.Shape(parser.Range(wrong.Highlight)).Start
		line, _, _ := bytes.Cut(data[at.Offset-at.Column+1:], []byte("\n"))
		match := commaNumber.FindSubmatch(line)
		if match == nil || len(match[1]) != at.Column-1 {
			return data, nil
		} else if len(match[4]) == 3 && match[2][0] != '0' {
			return nil, fmt.Errorf("line %d: the comma could be for decimals or for thousands; write decimals with a point, and thousands with nothing", at.Line)
		}
		data[at.Offset] = '.'
	}
}

// firstBadLine finds an error that the decoder gave no place for, as it does when a type refuses
// a number, by decoding ever less of the file.
func firstBadLine[T any](data []byte) int {
	lines := bytes.SplitAfter(data, []byte("\n"))
	return 1 + sort.Search(len(lines), func(last int) bool {
		for tries := 0; tries < 100 && last < len(lines); tries, last = tries+1, last+1 {
			// A cut within a value of several lines is an error with a place; go on past it.
			if err := toml.Unmarshal(bytes.Join(lines[:last+1], nil), new(T)); !errors.As(err, new(*toml.DecodeError)) {
				return err != nil
			}
		}
		return true
	})
}

var typeMismatch = regexp.MustCompile(`cannot (?:decode|store) (?:TOML )?(.+?) into .*?(?:of type )?\*?(\S+)$`)

// ExplainTOML words a decoding error for someone who does not know the Go types behind the file.
func ExplainTOML(err error) string {
	message := strings.TrimPrefix(err.Error(), "toml: ")
	match := typeMismatch.FindStringSubmatch(message)
	if match == nil {
		return message
	}
	wanted := "a table"
	for prefix, words := range map[string]string{
		"[]": "a list, or tables headed [[like this]]", "int": "a whole number", "float": "a number", "string": "text in quotes", "bool": "true or false",
	} {
		if strings.HasPrefix(match[2], prefix) {
			wanted = words
		}
	}
	return fmt.Sprintf("this %s should be %s", match[1], wanted)
}
