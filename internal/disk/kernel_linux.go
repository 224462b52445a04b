package disk

import (
	"fmt"
	"sync"

	"golang.org/x/sys/unix"
)

// syncfsIsReliable reports whether syncfs on this kernel fails when a write has failed.
var syncfsIsReliable = sync.OnceValue(func() bool {
	var name unix.Utsname
	if err := unix.Uname(&name); err != nil {
		return false
	}
	return syncfsReportsErrors(unix.ByteSliceToString(name.Release[:]))
})

// syncfsReportsErrors reports whether a release of Linux is 5.8 or later. In earlier releases, syncfs succeeds even if
// writing the data has failed.
func syncfsReportsErrors(release string) bool {
	var major, minor int
	if _, err := fmt.Sscanf(release, "%d.%d", &major, &minor); err != nil {
		return false
	}
	return major > 5 || major == 5 && minor >= 8
}
