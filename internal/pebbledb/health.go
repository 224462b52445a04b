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

// damageFile says what was found damaged while the database was open, so that [Open] refuses it from then on.
const damageFile = "DAMAGED"

// A DamageError says that some bytes of a database are not those that were written, or are gone.
type DamageError struct {
	// Path is the database's folder.
	Path string
	// Finding names the file, if that is known, and says what is wrong with it.
	Finding string
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("the database in %s is damaged: %s", e.Path, e.Finding)
}

// meansDamage reports whether an error from reading a database is the fault of its files. A lack of descriptors, memory
// or rights is not.
func meansDamage(err error) bool {
	code, fromSystem := errors.AsType[syscall.Errno](err)
	return !fromSystem || code == syscall.EIO || code == syscall.EBADMSG || errors.Is(code, fs.ErrNotExist)
}

// health holds the first fault of a store. It is also Pebble's logger, since that is how Pebble gives up.
type health struct {
	path    string
	stopped chan struct{}
	once    sync.Once
	fault   error // It is set before stopped is closed.
}

func newHealth(path string) *health { return &health{path: path, stopped: make(chan struct{})} }

func (h *health) err() error {
	select {
	case <-h.stopped:
		return h.fault
	default:
		return nil
	}
}

// stop stops the store for a fault that leaves its files as a power cut would.
func (h *health) stop(fault error) {
	h.once.Do(func() {
		h.fault = fault
		close(h.stopped)
	})
}

// stopDamaged stops the store because of damage to a file, whose name is empty if it is not known.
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

func (h *health) noteCorruption(info pebble.DataCorruptionInfo) {
	h.stopDamaged(filepath.Base(info.Path), info.Details)
}

// noteBackgroundError is told of a flush or a compaction that has failed. Pebble starts it again at once, so the pause
// keeps a lasting fault from taking a whole processor.
func (h *health) noteBackgroundError(err error) {
	if pebble.IsCorruptionError(err) || errors.Is(err, syscall.EIO) {
		h.stopDamaged("", err)
	}
	time.Sleep(20 * time.Millisecond)
}

// Infof implements [pebble.Logger].
func (*health) Infof(string, ...any) {}

// Errorf implements [pebble.Logger]. Whatever matters also comes as an error or an event.
func (*health) Errorf(string, ...any) {}

// Fatalf implements [pebble.Logger]. It is safe to return, because nothing that Pebble does next reaches the disk.
func (h *health) Fatalf(format string, args ...any) {
	reason, _, _ := strings.Cut(fmt.Sprintf(format, args...), "\n")
	h.stop(fmt.Errorf("the database in %s has failed: %s", h.path, reason))
}
