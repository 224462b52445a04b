package layout_test

import (
	"flag"
	"os"
	"testing"

	"golang.org/x/tools/go/packages"

	"github.com/ferrymesh/ferry/internal/check"
)

var systems = flag.Bool("systems", false, "check types for macOS and Windows")

// Checking types from source spares compiling every dependency for each system.
func TestTheCodeIsWellTypedForOtherSystems(t *testing.T) {
	if !*systems {
		t.Skip("it is slow, and needs -systems")
	}
	for _, system := range []string{"windows", "darwin"} {
		config := &packages.Config{
			Mode: packages.NeedName | packages.NeedImports | packages.NeedDeps |
				packages.NeedTypes | packages.NeedSyntax,
			Env: append(os.Environ(), "GOOS="+system, "GOARCH=amd64", "CGO_ENABLED=0"),
			Dir: "../..",
		}
		roots := check.Must(packages.Load(config, "./..."))
		check.That(t, len(roots) > 50, "only %d packages were looked at", len(roots))
		for p := range packages.Postorder(roots) {
			for _, err := range p.Errors {
				t.Errorf("%s: %v", system, err)
			}
		}
	}
}
