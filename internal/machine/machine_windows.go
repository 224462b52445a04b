package machine

import (
	"os/exec"

	"golang.org/x/sys/windows"
)

// ErrPortBusy is the error from listening on a port that is already in use.
const ErrPortBusy = windows.WSAEADDRINUSE

// OpenFiles returns zero, because Windows has no practical limit on open files.
func OpenFiles() uint64 { return 0 }

// cancelWithChildren does nothing: only the command itself is stopped.
func cancelWithChildren(*exec.Cmd) {}
