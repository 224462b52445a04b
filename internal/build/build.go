// Package build knows which ferry this is.
package build

import "runtime/debug"

// release is set by the linker when packages are built.
var release string

// Version returns that of the release, or else what the go command has recorded.
func Version() string {
	if info, known := debug.ReadBuildInfo(); known && release == "" && info.Main.Version != "" {
		return info.Main.Version
	} else if release == "" {
		return "(devel)"
	}
	return release
}
