package machine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"time"
)

const (
	// MaxOutput is the most bytes that a command may write to its standard output.
	MaxOutput = 64 << 20
	// maxStderr is how many bytes from the end of a command's standard error are kept for the error message.
	maxStderr = 1000
)

// Commands runs the external programs that a site has configured, such as hooks and tape commands.
type Commands interface {
	// Run runs argv, never through a shell, and returns its standard output. It stops the command if ctx ends.
	Run(ctx context.Context, argv []string, input []byte) ([]byte, error)
}

// osCommands runs commands as real processes.
type osCommands struct{}

func (osCommands) Run(ctx context.Context, argv []string, input []byte) ([]byte, error) {
	if len(argv) == 0 {
		return nil, errors.New("run: no command given")
	}

	output := &tailBuffer{limit: MaxOutput}
	stderr := &tailBuffer{limit: maxStderr}
	command := exec.CommandContext(ctx, argv[0], argv[1:]...)
	command.Stdin = bytes.NewReader(input)
	command.Stdout = output
	command.Stderr = stderr
	command.WaitDelay = time.Second
	cancelWithChildren(command)

	err := command.Run()
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, fmt.Errorf("run %s: %w", argv[0], context.Cause(ctx))
	case err != nil && !errors.Is(err, exec.ErrWaitDelay): // ErrWaitDelay only means that a child is still running
		if message := bytes.TrimSpace(stderr.data); len(message) > 0 {
			err = fmt.Errorf("%w: %s", err, bytes.ToValidUTF8(message, nil))
		}
		return output.data, fmt.Errorf("run %s: %w", argv[0], err)
	case output.truncated:
		return nil, fmt.Errorf("run %s: its output is over the limit of 64 MiB", argv[0])
	}
	return output.data, nil
}

// A tailBuffer keeps the last limit bytes that are written to it.
type tailBuffer struct {
	limit     int
	data      []byte
	truncated bool
}

func (t *tailBuffer) Write(p []byte) (int, error) {
	t.data = append(t.data, p...)
	if len(t.data) > t.limit {
		t.data = t.data[len(t.data)-t.limit:]
		t.truncated = true
	}
	return len(p), nil
}

// RunFor calls [Commands.Run] with a time limit.
func RunFor(ctx context.Context, c Commands, limit time.Duration, argv []string, input []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it was stopped at its time limit of %s", limit))
	defer cancel()
	return c.Run(ctx, argv, input)
}
