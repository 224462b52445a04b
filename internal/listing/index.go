package listing

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
)

// ReadIndex reads a CERN Open Data file index. That is a JSON list of objects with a filename or a uri, either at the
// top level or under the key "files". A field that an object lacks is left empty.
func ReadIndex(data []byte) ([]Line, error) {
	data, err := text.Decode(data)
	if err != nil {
		return nil, err
	}

	var index struct {
		Files []struct {
			Checksum, Filename, URI string
			Size                    json.RawMessage
		}
	}
	if bytes.HasPrefix(bytes.TrimSpace(data), []byte("{")) {
		err = json.Unmarshal(data, &index)
	} else {
		err = json.Unmarshal(data, &index.Files)
	}
	if wrong, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, fmt.Errorf("line %d: %w", 1+bytes.Count(data[:wrong.Offset], []byte("\n")), err)
	}
	if err != nil || len(index.Files) == 0 {
		return nil, errors.New(`it is not a JSON list of files, such as [{"filename": "a.root", "size": 1024}]`)
	}

	lines := make([]Line, len(index.Files))
	for i, file := range index.Files {
		lines[i] = Line{Path: file.Filename, Checksum: file.Checksum}
		if file.Filename == "" || strings.HasSuffix(file.URI, "/"+file.Filename) {
			lines[i].Path = file.URI
		}
		if file.Size != nil {
			size, err := units.ParseSize(strings.Trim(string(file.Size), `"`))
			if err != nil {
				return nil, fmt.Errorf("file %d: %w", i+1, err)
			}
			lines[i].Size = &size
		}
	}
	return lines, nil
}
