package isolate

import "os"

// peakMemory returns zero, since Windows does not say once a process has ended.
func peakMemory(*os.ProcessState) int64 { return 0 }
