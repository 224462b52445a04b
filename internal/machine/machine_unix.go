//go:build unix

package machine

import (
	"os/exec"
	"syscall"
)

// cancelWithChildren makes cancelling a command also kill its children, by giving the command its own process group.
// A script does most of its work in child processes.
func cancelWithChildren(command *exec.Cmd) {
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
}

// ErrPortBusy is the error from listening on a port that is already in use.
const ErrPortBusy = syscall.EADDRINUSE

// OpenFiles returns how many files this process may have open, or zero if there is no practical limit.
func OpenFiles() uint64 {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil || limit.Cur > 1<<32 {
		return 0
	}
	return limit.Cur
}
