package machine

import (
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

func TestCommandsTakeInputAndSeeNoShell(t *testing.T) {
	commands := Real().Commands
	check.Equal(t, string(check.Must(commands.Run(t.Context(), []string{"cat"}, []byte("in")))), "in")
	check.Equal(t, string(check.Must(commands.Run(t.Context(), []string{"echo", "$HOME; a"}, nil))), "$HOME; a\n")
	_, err := commands.Run(t.Context(), []string{"cat", "no such file"}, nil)
	check.Fails(t, err, "exit status 1", "no such file")
}

func TestACommandsOutputHasItsLimit(t *testing.T) {
	output := check.Must(Real().Commands.Run(t.Context(), []string{"cat"}, make([]byte, MaxOutput)))
	check.Equal(t, len(output), MaxOutput)
	_, err := Real().Commands.Run(t.Context(), []string{"cat"}, make([]byte, MaxOutput+1))
	check.Fails(t, err, "limit of 64 MiB")
}
