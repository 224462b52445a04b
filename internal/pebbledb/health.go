package pebbledb

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// damageFile is the name of a file that describes damage found while the database was open. While the file exists,
// [Open] refuses the database.
const damageFile = "DAMAGED"

// A DamageError means that some of a database's bytes have changed or disappeared since they were written.
type DamageError struct {
	// Path is the database's folder.
	Path string
	// Finding names the file, if that is known, and says what is wrong with it.
	Finding string
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("the database in %s is damaged: %s", e.Path, e.Finding)
}

// meansDamage reports whether an error from reading a database means that its files are damaged. Running out of file
// descriptors or memory, or lacking permission, does not.
func meansDamage(err error) bool {
	code, fromSystem := errors.AsType[syscall.Errno](err)
	return !fromSystem || code == syscall.EIO || code == syscall.EBADMSG || errors.Is(code, fs.ErrNotExist)
}

// health records the first fault of a store. It is also Pebble's logger, since Pebble logs its fatal errors.
type health struct {
	path    string
	stopped chan struct{}
	once    sync.Once
	fault   error // It is set before stopped is closed.
}

func newHealth(path string) *health { return &health{path: path, stopped: make(chan struct{})} }

// err returns the fault that stopped the store, or nil.
func (h *health) err() error {
	select {
	case <-h.stopped:
		return h.fault
	default:
		return nil
	}
}

// stop stops the store because of a fault that is not damage. The files stay as a power cut would have left them.
func (h *health) stop(fault error) {
	h.once.Do(func() {
		h.fault = fault
		close(h.stopped)
	})
}

// stopDamaged stops the store because a file is damaged, and writes damageFile. The file's name is "" if unknown.
func (h *health) stopDamaged(file string, cause error) {
	h.once.Do(func() {
		finding, _, _ := strings.Cut(cause.Error(), "\n")
		if file != "" {
			finding = fmt.Sprintf("%s cannot be read (%s)", file, finding)
		}

		// If the note cannot be written, the damage is found again when the same bytes are next read.
		_ = os.WriteFile(filepath.Join(h.path, damageFile), []byte(finding), 0o600)

		h.fault = &DamageError{Path: h.path, Finding: finding}
		close(h.stopped)
	})
}

// noteReadError stops the store if err shows damage. It returns err.
func (h *health) noteReadError(err error) error {
	if err != nil && meansDamage(err) {
		h.stopDamaged("", err)
	}
	return err
}

// noteCorruption is called by Pebble when it finds a damaged file.
func (h *health) noteCorruption(info pebble.DataCorruptionInfo) {
	h.stopDamaged(filepath.Base(info.Path), info.Details)
}

// noteBackgroundError is called by Pebble when a flush or a compaction has failed. Pebble retries at once, so the pause
// keeps a lasting fault from using a whole processor.
func (h *health) noteBackgroundError(err error) {
	if pebble.IsCorruptionError(err) || errors.Is(err, syscall.EIO) {
		h.stopDamaged("", err)
	}
	time.Sleep(20 * time.Millisecond)
}

// Infof implements [pebble.Logger].
func (*health) Infof(string, ...any) {}

// Errorf implements [pebble.Logger]. It logs nothing, because Pebble also reports what matters as errors or events.
func (*health) Errorf(string, ...any) {}

// Fatalf implements [pebble.Logger]. It is safe to return, because nothing that Pebble does next reaches the disk.
func (h *health) Fatalf(format string, args ...any) {
	reason, _, _ := strings.Cut(fmt.Sprintf(format, args...), "\n")
	h.stop(fmt.Errorf("the database in %s has failed: %s", h.path, reason))
}
