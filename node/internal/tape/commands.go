package tape

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/text"
)

// maxVolumeLen is the longest name of a volume that the status command may give, in bytes.
const maxVolumeLen = 256

// A request is one line of a command's input. It describes one file.
type request struct {
	// Key is the file's permanent name in the archive. It is safe to use as a relative path.
	Key     string       `json:"key"`
	Dataset catalog.Name `json:"dataset"`
	Path    text.Path    `json:"path"`
	Size    int64        `json:"size"`
	BLAKE3  string       `json:"blake3"`
	Adler32 string       `json:"adler32"`
	// Location is the file on disk that the archive command reads, or that the recall command writes.
	Location text.Path `json:"location,omitempty"`
	// Volume is given to the recall and remove commands, if the status command has named a volume.
	Volume string `json:"volume,omitempty"`
}

func requestFor(name catalog.Name, e *manifest.Entry) request {
	scope, rest, _ := strings.Cut(string(name), ":")
	return request{
		Key:     scope + "/" + posix.FolderName(rest) + "/" + e.Hash.String(),
		Dataset: name,
		Path:    text.Path(e.Path),
		Size:    e.Size,
		BLAKE3:  e.Hash.String(),
		Adler32: fmt.Sprintf("%08x", e.Adler32),
	}
}

// A state is the status command's verdict on a file.
type state string

const (
	archived state = "archived" // The file is on tape.
	pending  state = "pending"  // The archive has accepted the file, but has not written it to tape yet.
	missing  state = "missing"  // The archive does not have the file.
)

// A report is one line of the status command's output.
type report struct {
	Key      string `json:"key"`
	State    state  `json:"state"`
	Volume   string `json:"volume"`
	Position int64  `json:"position"`
	// Size and Adler32 are optional. If they are given, they are compared with the published values.
	Size    *int64 `json:"size"`
	Adler32 string `json:"adler32"`

	// differs is set if the archive's file has another size or checksum than was published. State is then missing.
	differs bool
}

// checksum returns the Adler-32 that the archive computed, in hexadecimal, or "" if the archive gave none.
func (r report) checksum() string { return strings.TrimPrefix(strings.ToLower(r.Adler32), "adler32:") }

// contradicts reports whether the archive gave another size or checksum than the request has.
func (r report) contradicts(req request) bool {
	if r.Size != nil && *r.Size != req.Size {
		return true
	}
	given := r.checksum()
	return given != "" && strings.TrimLeft(given, "0") != strings.TrimLeft(req.Adler32, "0")
}

// run runs one of the site's commands with a line of JSON for each request as its input, and returns its output.
func (a *Archive) run(ctx context.Context, argv []string, requests []request) ([]byte, error) {
	var input bytes.Buffer
	encoder := json.NewEncoder(&input)
	encoder.SetEscapeHTML(false)
	for _, r := range requests {
		_ = encoder.Encode(r) // Encoding strings and numbers cannot fail.
	}
	return machine.RunFor(ctx, a.Commands, a.config.Timeout.Duration, argv, input.Bytes())
}

// status runs the status command, and returns a report for each request, in order. If the command leaves a file out,
// status fails. It never concludes from silence that a file is lost.
func (a *Archive) status(ctx context.Context, requests []request) ([]report, error) {
	if len(requests) == 0 {
		return nil, nil
	}
	output, err := a.run(ctx, a.config.Status, requests)
	if err != nil {
		return nil, err
	}
	byKey, err := parseReports(output)
	if err != nil {
		return nil, fmt.Errorf("the output of %s: %w", a.config.Status[0], err)
	}

	reports := make([]report, len(requests))
	for i, req := range requests {
		r, found := byKey[req.Key]
		if !found {
			return nil, fmt.Errorf("the output of %s: it said nothing of %s", a.config.Status[0], req.Key)
		}
		if r.State == archived && r.contradicts(req) {
			r.State = missing
			r.differs = true
		}
		reports[i] = r
	}
	return reports, nil
}

// parseReports parses the status command's output, and returns the reports by key.
func parseReports(output []byte) (map[string]report, error) {
	output, err := text.Decode(output)
	if err != nil {
		return nil, err
	}

	byKey := map[string]report{}
	number := 0
	for line := range bytes.Lines(output) {
		number++
		if len(bytes.TrimSpace(line)) == 0 {
			continue
		}

		var r report
		if err := json.Unmarshal(line, &r); err != nil {
			return nil, fmt.Errorf("line %d is not a JSON object with key and state: %w", number, err)
		}
		if r.State != archived && r.State != pending && r.State != missing {
			return nil, fmt.Errorf("line %d: state %.40q is not archived, pending or missing", number, r.State)
		}
		if len(r.Volume) > maxVolumeLen {
			return nil, fmt.Errorf("line %d: a volume is over the limit of %d bytes", number, maxVolumeLen)
		}
		byKey[r.Key] = r
	}
	return byKey, nil
}
