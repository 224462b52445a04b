//go:build unix

package machine

import (
	"os/exec"
	"syscall"
)

// cancelWithChildren gives a command a process group, since a script does its work in other processes.
func cancelWithChildren(command *exec.Cmd) {
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
}

// ErrPortBusy matches a failure to listen where something else does.
const ErrPortBusy = syscall.EADDRINUSE

// OpenFiles returns how many this process may have, or zero if there is no limit to speak of.
func OpenFiles() uint64 {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil || limit.Cur > 1<<32 {
		return 0
	}
	return limit.Cur
}
