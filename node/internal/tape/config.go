package tape

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/ferrymesh/ferry/internal/units"
)

// Limits on a Config.
const (
	maxIDLen    = 256
	maxBatch    = 10_000
	maxDrives   = 64
	maxDuration = 30 * 24 * time.Hour
)

// Config is the [archive] table of ferry.toml. docs/tape.md describes the input and output of each command. A number or
// duration of zero means the default.
type Config struct {
	// ID names the tape library behind the commands. Sites that give the same ID hold one copy between them.
	ID string `toml:"id,omitempty"`

	// Each command is a program and its arguments. Only Remove is optional.
	Archive []string `toml:"archive"`
	Recall  []string `toml:"recall"`
	Status  []string `toml:"status"`
	Remove  []string `toml:"remove"`

	// Batch is the most files that one run of a command is given.
	Batch int `toml:"batch"`
	// Drives is how many recall commands may run at the same time.
	Drives int `toml:"drives"`
	// Timeout limits each run of a command.
	Timeout units.Period `toml:"timeout"`
	// Poll is the pause before the status command is asked again about pending files.
	Poll units.Period `toml:"poll"`
	// Wait is the first estimate of how long a recall takes. Measured times then replace it.
	Wait units.Period `toml:"wait"`
}

// Check returns an error if a command is missing, or a value is outside its limits.
func (c Config) Check() error {
	switch {
	case len(c.Archive) == 0 || len(c.Recall) == 0 || len(c.Status) == 0:
		return errors.New(
			`archive, recall and status must each be a command, as in ["/usr/local/bin/tape", "status"]`)
	case len(c.ID) > maxIDLen:
		return fmt.Errorf("id is over the limit of %d bytes", maxIDLen)
	case c.Batch < 0 || c.Batch > maxBatch:
		return fmt.Errorf("batch must be from 1 file to the limit of %d", maxBatch)
	case c.Drives < 0 || c.Drives > maxDrives:
		return fmt.Errorf("drives must be from 1 to the limit of %d", maxDrives)
	case max(c.Timeout.Duration, c.Poll.Duration, c.Wait.Duration) > maxDuration:
		return errors.New("timeout, poll or wait is over the limit of 30 days")
	default:
		return nil
	}
}

func (c Config) withDefaults() Config {
	c.Batch = cmp.Or(c.Batch, 100)
	c.Drives = cmp.Or(c.Drives, 1)
	c.Timeout.Duration = cmp.Or(c.Timeout.Duration, 12*time.Hour)
	c.Poll.Duration = cmp.Or(c.Poll.Duration, time.Minute)
	c.Wait.Duration = cmp.Or(c.Wait.Duration, time.Minute)
	return c
}
