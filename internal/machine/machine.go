// Package machine gathers the three seams between a node and the world: the network, the disk and
// external commands. Time is not among them, because testing/synctest replaces it beneath package
// time.
package machine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"time"

	"github.com/ferrymesh/ferry/internal/cargo"
	"github.com/ferrymesh/ferry/internal/disk"
)

// A Machine is all that a node can touch.
type Machine struct {
	Network Network
	Disk    disk.Disk
	// Cargo handles the contents of that disk's files.
	Cargo    cargo.Handler
	Commands Commands
}

// Real returns the machine that this process runs on.
func Real() *Machine {
	return &Machine{Network: tcp{}, Disk: disk.OS{}, Cargo: cargo.Bytes{}, Commands: processes{}}
}

// Commands runs a site's own programs.
type Commands interface {
	// Run runs argv, never through a shell, until it ends or ctx does, and returns its output.
	Run(ctx context.Context, argv []string, input []byte) ([]byte, error)
}

type processes struct{}

func (processes) Run(ctx context.Context, argv []string, input []byte) ([]byte, error) {
	if len(argv) == 0 {
		return nil, errors.New("run: no command given")
	}
	command := exec.CommandContext(ctx, argv[0], argv[1:]...)
	command.Stdin, command.WaitDelay = bytes.NewReader(input), time.Second
	output, err := command.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("run %s: %w: %s", argv[0], err, bytes.TrimSpace(exit.Stderr))
	}
	return output, err
}
