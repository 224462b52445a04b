package text

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// DecodeTOML reads a TOML file into v. An unknown key or a wrong value is an error with its line.
func DecodeTOML[T any](data []byte, v *T) error {
	data, err := Decode(data)
	if err != nil {
		return err
	}
	err = toml.NewDecoder(bytes.NewReader(data)).DisallowUnknownFields().Decode(v)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return fmt.Errorf("line %d: unknown key %q", line, strings.Join(unknown.Errors[0].Key(), "."))
	}
	if wrong, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := wrong.Position()
		return fmt.Errorf("line %d: %s", line, ExplainTOML(wrong))
	}
	return err
}

var mismatch = regexp.MustCompile(`cannot (?:decode|store) (?:TOML )?(.+?) into .*?(?:of type )?\*?(\S+)$`)

// ExplainTOML words a decoding error for someone who does not know the Go types behind the file.
func ExplainTOML(err error) string {
	message := strings.TrimPrefix(err.Error(), "toml: ")
	match := mismatch.FindStringSubmatch(message)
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
