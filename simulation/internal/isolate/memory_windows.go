package isolate

import "os"

// peakMemory returns zero, since Windows does not report the memory of a process that has ended.
func peakMemory(*os.ProcessState) int64 { return 0 }
