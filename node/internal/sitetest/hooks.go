package sitetest

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
)

// A HookInput has the fields that tests need of the JSON object that a hook reads.
type HookInput struct {
	Event    string
	Dataset  catalog.Name
	By       string
	Complete bool
	Files    []struct{ Path string }
}

// A hookRecorder is a [machine.Commands] that runs no program, and passes each command's input to the test instead.
type hookRecorder chan []byte

func (r hookRecorder) Run(ctx context.Context, _ []string, input []byte) ([]byte, error) {
	select {
	case r <- input:
		return nil, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// addHook adds a hook for an event to the site's ferry.toml.
func (s *Site) addHook(event string) {
	s.t.Helper()
	path := filepath.Join(s.options.Home, "ferry.toml")
	config := fmt.Appendf(check.Must(os.ReadFile(path)), "\n[[hook]]\non = %q\ncommand = [\"/hook\"]\n", event)
	check.OK(s.t, os.WriteFile(path, config, 0o600))
}

// NextHookInput waits for the next run of the hook that [Config.HookOn] has asked for, and returns the hook's input.
func (s *Site) NextHookInput() (input HookInput) {
	s.t.Helper()
	select {
	case data := <-s.hookInputs:
		check.OK(s.t, json.Unmarshal(data, &input))
	case <-time.After(timeout):
		s.t.Fatal("gave up waiting until the hook runs")
	}
	return input
}
