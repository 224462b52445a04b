package machine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"time"
)

// MaxOutput is the most bytes that a command may print. Of its complaints, maxComplaint are kept.
const MaxOutput, maxStderr = 64 << 20, 1000

// Commands runs a site's own programs.
type Commands interface {
	// Run runs argv, never through a shell, until it ends or ctx does, and returns its output.
	Run(ctx context.Context, argv []string, input []byte) ([]byte, error)
}

type osCommands struct{}

func (osCommands) Run(ctx context.Context, argv []string, input []byte) ([]byte, error) {
	if len(argv) == 0 {
		return nil, errors.New("run: no command given")
	}
	output, stderr := &tailBuffer{limit: MaxOutput}, &tailBuffer{limit: maxStderr}
	command := exec.CommandContext(ctx, argv[0], argv[1:]...)
	command.Stdin, command.Stdout, command.Stderr, command.WaitDelay = bytes.NewReader(input), output, stderr, time.Second
	cancelWithChildren(command)
	switch err := command.Run(); {
	case err != nil && ctx.Err() != nil:
		return nil, fmt.Errorf("run %s: %w", argv[0], context.Cause(ctx))
	case err != nil && !errors.Is(err, exec.ErrWaitDelay): // which only means that it left something running
		if said := bytes.TrimSpace(stderr.data); len(said) > 0 {
			err = fmt.Errorf("%w: %s", err, bytes.ToValidUTF8(said, nil))
		}
		return output.data, fmt.Errorf("run %s: %w", argv[0], err)
	case output.truncated:
		return nil, fmt.Errorf("run %s: its output is over the limit of 64 MiB", argv[0])
	}
	return output.data, nil
}

// A tailBuffer keeps the end of what is written to it.
type tailBuffer struct {
	limit int
	data  []byte
	truncated   bool
}

func (t *tailBuffer) Write(p []byte) (int, error) {
	t.data = append(t.data, p...)
	if len(t.data) > t.limit {
		t.data, t.truncated = t.data[len(t.data)-t.limit:], true
	}
	return len(p), nil
}

// RunFor is [Commands.Run] with a time limit.
func RunFor(ctx context.Context, c Commands, limit time.Duration, argv []string, input []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it was stopped at its time limit of %s", limit))
	defer cancel()
	return c.Run(ctx, argv, input)
}
