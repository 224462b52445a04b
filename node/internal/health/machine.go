package health

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/units"
)

// This file has the doctor's checks of the machine.

const (
	enoughFreeBytes = 1e9
	enoughOpenFiles = 16384
	enoughTCPBuffer = 16 << 20
)

func (d *Doctor) checkDisk() Diagnosis {
	const name checkName = "disk"

	root := d.Root
	if !d.Ledger.Self().IsSite() {
		return name.ok("a guest has no storage root")
	}
	if err := root.Online(); err != nil {
		return name.fail(err.Error(), "mount it or, if its disk has been replaced, run `ferry doctor --new-root`")
	}

	writeErr := root.TestWrite()
	if missing := root.MissingDisks(); len(missing) > 0 {
		return name.fail(missing[0].Error(), "mount it or, if it is gone for good, run `ferry doctor --new-root`")
	}
	if errors.Is(writeErr, posix.ErrWriteOnce) {
		return name.fail(fmt.Sprintf("%s cannot take replicas: %v", root.Path, writeErr),
			"mount it with a cache for writes, or name another root in ferry.toml")
	}

	free, err := root.Free()
	if err == nil {
		err = writeErr
	}
	switch {
	case free <= 0 && (err == nil || disk.IsFull(err)):
		return name.fail(root.Path+" is full", "free some space, or set a quota below its size with "+
			"`ferry settings --quota`, so that unneeded copies are evicted")
	case err != nil:
		return name.fail(fmt.Sprintf("%s cannot be written to: %v", root.Path, err),
			"give it to the user that ferry runs as and, under systemd, name it in ReadWritePaths")
	case free < enoughFreeBytes:
		return name.warn(root.Path+" has only "+units.Size(free)+" free",
			"free some space, or name another root in ferry.toml")
	}

	finding := root.Path + " can be written to, and has " + units.Size(free) + " free"
	if shared := root.CheckOwner(""); shared != nil {
		finding += "; this node " + shared.Error()
	}
	return name.ok(finding)
}

func checkOpenFiles() Diagnosis {
	const name checkName = "files"

	switch limit := machine.OpenFiles(); {
	case limit == 0:
		return name.ok("this system sets no limit on open files")
	case limit < enoughOpenFiles:
		return name.warn(fmt.Sprintf("only %d can be open at once", limit),
			"raise the hard limit: LimitNOFILE=65536 under systemd, or `ulimit -Hn 65536`")
	default:
		return name.ok(fmt.Sprintf("%d can be open at once", limit))
	}
}

func (d *Doctor) checkTCPBuffers() Diagnosis {
	const name checkName = "tcp"
	// About 70% of a buffer holds data in flight; the kernel uses the rest for itself.
	const usableShare, roundTripSeconds = 0.7, 0.1

	receive, knowsReceive := d.maxTCPBuffer("tcp_rmem")
	send, knowsSend := d.maxTCPBuffer("tcp_wmem")
	if !knowsReceive || !knowsSend {
		return name.ok("this system does not say how large its buffers are")
	}

	buffer := min(receive, send)
	rate := float64(buffer) * usableShare / roundTripSeconds
	finding := fmt.Sprintf("buffers grow to %s, for about %s a lane over 100 ms", units.Size(buffer), units.Rate(rate))
	if buffer < enoughTCPBuffer && d.Ledger.Self().IsSite() {
		return name.warn(finding, "more lanes make up for that on a gigabit; for a faster long path, run "+
			"`sysctl -w net.ipv4.tcp_rmem='4096 131072 67108864' net.ipv4.tcp_wmem='4096 65536 67108864'`")
	}
	return name.ok(finding)
}

// maxTCPBuffer reads the last of the three sizes in one of Linux's settings for TCP buffers.
func (d *Doctor) maxTCPBuffer(setting string) (bytes int64, known bool) {
	data, err := d.ReadFile("/proc/sys/net/ipv4/" + setting)
	sizes := strings.Fields(string(data))
	if err != nil || len(sizes) != 3 {
		return 0, false
	}
	bytes, err = strconv.ParseInt(sizes[2], 10, 64)
	return bytes, err == nil
}
