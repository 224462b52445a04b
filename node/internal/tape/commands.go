package tape

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
)

const maxBatch, maxDrives, maxVolume, maxID = 10_000, 64, 256, 256

// Config is the [archive] table of ferry.toml. docs/tape.md says what the commands are given, and must answer.
type Config struct {
	// ID names the library behind the commands. Sites that give the same ID hold one copy between them.
	ID string `toml:"id,omitempty"`

	Archive []string `toml:"archive"`
	Recall  []string `toml:"recall"`
	Status  []string `toml:"status"`
	Remove  []string `toml:"remove"`
	// Batch is the most files that one command is given, and Drives how many recalls run at once.
	Batch  int `toml:"batch"`
	Drives int `toml:"drives"`
	// Timeout bounds each command, and Poll is the pause before it is asked again what is pending.
	Timeout units.Period `toml:"timeout"`
	Poll    units.Period `toml:"poll"`
	// Wait is what a recall is expected to take until one has been timed.
	Wait units.Period `toml:"wait"`
}

// Check checks the values.
func (c Config) Check() error {
	switch {
	case len(c.Archive) == 0 || len(c.Recall) == 0 || len(c.Status) == 0:
		return errors.New(`archive, recall and status must each be a command, as in ["/usr/local/bin/tape", "status"]`)
	case len(c.ID) > maxID:
		return fmt.Errorf("id is over the limit of %d bytes", maxID)
	case c.Batch < 0 || c.Batch > maxBatch:
		return fmt.Errorf("batch must be from 1 file to the limit of %d", maxBatch)
	case c.Drives < 0 || c.Drives > maxDrives:
		return fmt.Errorf("drives must be from 1 to the limit of %d", maxDrives)
	case max(c.Timeout.Duration, c.Poll.Duration, c.Wait.Duration) > 30*24*time.Hour:
		return errors.New("a time is over the limit of 30 days")
	default:
		return nil
	}
}

func (c Config) withDefaults() Config {
	c.Batch, c.Drives = cmp.Or(c.Batch, 100), cmp.Or(c.Drives, 1)
	c.Timeout.Duration, c.Poll.Duration = cmp.Or(c.Timeout.Duration, 12*time.Hour), cmp.Or(c.Poll.Duration, time.Minute)
	c.Wait.Duration = cmp.Or(c.Wait.Duration, time.Minute)
	return c
}

// A request is one line of a command's input.
type request struct {
	// Key names the content for good, and is fit to be a path.
	Key      string       `json:"key"`
	Dataset  catalog.Name `json:"dataset"`
	Path     text.Path    `json:"path"`
	Size     int64        `json:"size"`
	BLAKE3   string       `json:"blake3"`
	Adler32  string       `json:"adler32"`
	Location text.Path    `json:"location,omitempty"`
	Volume   string       `json:"volume,omitempty"`
}

func requestFor(name catalog.Name, e *manifest.Entry) request {
	scope, rest, _ := strings.Cut(string(name), ":")
	return request{
		Key: scope + "/" + posix.FolderName(rest) + "/" + e.Hash.String(), Dataset: name, Path: text.Path(e.Path), Size: e.Size,
		BLAKE3: e.Hash.String(), Adler32: fmt.Sprintf("%08x", e.Adler32),
	}
}

// A state is what the archive says of a file.
type state string

const archived, pending, missing state = "archived", "pending", "missing"

// A report is one line of the status command's output.
type report struct {
	Key      string `json:"key"`
	State    state  `json:"state"`
	Volume   string `json:"volume"`
	Position int64  `json:"position"`
	// These are compared with the catalog's if they are given.
	Size    *int64 `json:"size"`
	Adler32 string `json:"adler32"`

	// differs is set if the archive has a file under the key, of another size or checksum. State is then missing.
	differs bool
}

// checksum returns the Adler-32 that the archive computed, in hexadecimal, or "" if it gave none.
func (r report) checksum() string { return strings.TrimPrefix(strings.ToLower(r.Adler32), "adler32:") }

func (r report) contradicts(asked request) bool {
	given := r.checksum()
	return r.Size != nil && *r.Size != asked.Size || given != "" && strings.TrimLeft(given, "0") != strings.TrimLeft(asked.Adler32, "0")
}

func (a *Archive) run(ctx context.Context, argv []string, requests []request) ([]byte, error) {
	var input bytes.Buffer
	encoder := json.NewEncoder(&input)
	encoder.SetEscapeHTML(false)
	for _, r := range requests {
		_ = encoder.Encode(r) // texts and numbers always do
	}
	return machine.RunFor(ctx, a.Commands, a.config.Timeout.Duration, argv, input.Bytes())
}

// status returns a report for each request. Silence about a file is an error, and never taken for its loss.
func (a *Archive) status(ctx context.Context, requests []request) ([]report, error) {
	if len(requests) == 0 {
		return nil, nil
	}
	output, err := a.run(ctx, a.config.Status, requests)
	if err != nil {
		return nil, err
	}
	byKey, err := readReports(output)
	reports := make([]report, len(requests))
	for i := 0; i < len(requests) && err == nil; i++ {
		r, said := byKey[requests[i].Key]
		if !said {
			err = fmt.Errorf("it said nothing of %s", requests[i].Key)
		} else if r.State == archived && r.contradicts(requests[i]) {
			r.State, r.differs = missing, true
		}
		reports[i] = r
	}
	if err != nil {
		return nil, fmt.Errorf("the output of %s: %w", a.config.Status[0], err)
	}
	return reports, nil
}

func readReports(output []byte) (map[string]report, error) {
	output, err := text.Decode(output)
	byKey, number := map[string]report{}, 0
	for line := range bytes.Lines(output) {
		var r report
		number++
		if len(bytes.TrimSpace(line)) == 0 {
			continue
		} else if err := json.Unmarshal(line, &r); err != nil {
			return nil, fmt.Errorf("line %d is not a JSON object with key and state: %w", number, err)
		}
		if r.State != archived && r.State != pending && r.State != missing {
			return nil, fmt.Errorf("line %d: state %.40q is not archived, pending or missing", number, r.State)
		} else if len(r.Volume) > maxVolume {
			return nil, fmt.Errorf("line %d: a volume is over the limit of %d bytes", number, maxVolume)
		}
		byKey[r.Key] = r
	}
	return byKey, err
}
