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
