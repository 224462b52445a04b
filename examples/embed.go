// Package examples builds the scenarios in this folder into the ferry command, so that `ferry sim run NAME` works
// without a checkout. It exports nothing, and is not meant for other programs.
//
// The first line of each scenario is a comment, which `ferry sim examples` shows as the scenario's description.
package examples

import (
	"embed"

	"github.com/ferrymesh/ferry/internal/builtin"
)

//go:embed *.toml
var files embed.FS

func init() {
	if err := builtin.Register(files); err != nil {
		panic(err) // Embedded files can always be read.
	}
}
