// Package build reports the version of this build of ferry.
package build

import "runtime/debug"

// release is the version of a packaged release. The linker sets it, and it is empty in other builds.
var release string

// Version returns the version of the release. In other builds it returns the module version that the go command has
// recorded, or "(devel)".
func Version() string {
	if release != "" {
		return release
	}
	if info, known := debug.ReadBuildInfo(); known && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
