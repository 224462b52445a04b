package machine

import (
	"os/exec"

	"golang.org/x/sys/windows"
)

// ErrPortBusy matches a failure to listen where something else does.
const ErrPortBusy = windows.WSAEADDRINUSE

// OpenFiles returns zero, since Windows has no limit to speak of.
func OpenFiles() uint64 { return 0 }

// cancelWithChildren does nothing: only the command itself is stopped.
func cancelWithChildren(*exec.Cmd) {}
