//go:build unix

package isolate

import (
	"os"
	"runtime"
	"syscall"
)

// peakMemory returns the most bytes of memory that a process had resident.
func peakMemory(process *os.ProcessState) int64 {
	peak := process.SysUsage().(*syscall.Rusage).Maxrss
	if runtime.GOOS == "darwin" {
		return peak
	}
	return peak << 10 // Other systems count in KiB.
}
