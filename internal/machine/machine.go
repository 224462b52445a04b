// Package machine gathers the seams between a node and the world: the network, the disk, external commands and
// the time of day. Waiting is not among them, because testing/synctest replaces it beneath package time.
package machine

import (
	"time"

	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
)

// A Machine is all that a node can touch.
type Machine struct {
	Network Network
	Disk    disk.Disk
	// Content handles the contents of that disk's files.
	Content  content.Handler
	Commands Commands
	// Clock is the time of day, which other machines may read differently.
	Clock func() time.Time
	// Observer, if it is not nil, receives the node's measurements.
	Observer Observer
}

// Real returns the machine that this process runs on.
func Real() *Machine {
	return &Machine{Network: tcpNetwork{}, Disk: disk.OS{}, Content: content.Bytes{}, Commands: osCommands{}, Clock: time.Now}
}
