// Package machine gathers the interfaces through which a node touches the world: the network, the disk, external
// commands and the time of day. [Real] returns the real implementations, and the simulator supplies its own.
//
// Timers and sleeping need no interface, because testing/synctest replaces them beneath package time.
package machine

import (
	"time"

	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
)

// A Machine is everything outside itself that a node can use.
type Machine struct {
	Network Network
	Disk    disk.Disk
	// Content handles the contents of that disk's files.
	Content  content.Handler
	Commands Commands
	// Clock returns the time of day. The clocks of different machines may disagree.
	Clock func() time.Time
	// Observer, if it is not nil, receives the node's measurements.
	Observer Observer
}

// Real returns the machine that this process runs on.
func Real() *Machine {
	return &Machine{
		Network:  tcpNetwork{},
		Disk:     disk.OS{},
		Content:  content.Bytes{},
		Commands: osCommands{},
		Clock:    time.Now,
	}
}
