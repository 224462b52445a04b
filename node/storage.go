package node

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

// rootHealth knows what is wrong with the disks of the storage root, apart from the root being offline.
type rootHealth struct {
	root      posix.Root
	writeOnce atomic.Bool
}

// probe tries to write in the root, and remembers whether its storage is write-once.
func (h *rootHealth) probe() error {
	if err := h.root.Online(); err != nil {
		return err
	}
	err := h.root.Probe()
	h.writeOnce.Store(errors.Is(err, posix.ErrWriteOnce))
	return err
}

func (h *rootHealth) alarms() (all []Alarm) {
	if h.writeOnce.Load() {
		message := fmt.Sprintf("the storage root %s cannot take replicas: %v", h.root.Path, posix.ErrWriteOnce)
		all = append(all, Alarm{AlarmStorage, message, "write-once"})
	}
	for _, missing := range h.root.MissingDisks() {
		all = append(all, Alarm{AlarmStorage, missing.Error(), missing.Error()})
	}
	return all
}

// diagnose returns the doctor's finding, if a disk inside the root is missing or the root is write-once.
func (h *rootHealth) diagnose(probeErr error) (_ Diagnosis, failing bool) {
	if missing := h.root.MissingDisks(); len(missing) > 0 {
		remedy := "mount it or, if it is gone for good, run `ferry doctor --new-root`"
		return Diagnosis{"disk", Failing, missing[0].Error(), remedy}, true
	}
	if errors.Is(probeErr, posix.ErrWriteOnce) {
		finding := fmt.Sprintf("%s cannot take replicas: %v", h.root.Path, probeErr)
		return Diagnosis{"disk", Failing, finding, "mount it with a cache for writes, or name another root in ferry.toml"}, true
	}
	return Diagnosis{}, false
}

// reviewReplica brings a replica's folder up to date with what may have changed while no node ran: the disks that are
// mounted in the root, and the dataset's readers.
func (n *Node) reviewReplica(name catalog.Name) {
	if err := n.root.NoteMounts(string(name)); err != nil {
		n.options.Logger.Warn("cannot record a disk in the storage root", "dataset", name, "reason", err)
	}
	n.protectReplica(name)
}

// protectReplicaSoon is told of a record that may have restricted a dataset.
func (n *Node) protectReplicaSoon(name catalog.Name) {
	if n.copies.HasHeld(name) {
		n.background(func(context.Context) { n.protectReplica(name) })
	}
}

func (n *Node) protectReplica(name catalog.Name) {
	if err := n.copies.Protect(name); err != nil && n.life.Err() == nil {
		n.options.Logger.Warn("cannot close a restricted replica to local users", "dataset", name, "reason", err)
	}
}
