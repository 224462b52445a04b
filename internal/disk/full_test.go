package disk

import (
	"fmt"
	"io/fs"
	"syscall"
	"testing"
)

func TestAUsedUpQuotaIsAFullDisk(t *testing.T) {
	for cause, want := range map[error]bool{syscall.ENOSPC: true, syscall.EDQUOT: true, syscall.EIO: false} {
		err := fmt.Errorf("save: %w", &fs.PathError{Op: "write", Path: "a", Err: cause})
		if got := IsFull(err); got != want {
			t.Errorf("IsFull(%v) = %v, want %v", err, got, want)
		}
	}
}
