package node

import (
	"context"
	"errors"
	"io"

	"github.com/ferrymesh/ferry/node/internal/home"
)

// Backup writes the home as a zip file: its key, its settings, and its database as that is at one moment. The storage
// root is no part of it. Whoever has the file can act as this member.
func (n *Node) Backup(ctx context.Context, w io.Writer) error {
	ctx, leave := n.enter(ctx)
	defer leave()
	// An old copy of the invites would let those that have been used be used again, and without its mark a restored
	// database looks for what has come into the storage root since.
	return n.home.Backup(ctx, w, n.db, string(inviteRows), string(rebuilt), dhtTable)
}

// Restore fills a home that belongs to no mesh from a backup. The node that was backed up must not run again.
func Restore(options Options, backup io.ReaderAt, size int64) (Status, error) {
	options, err := options.withDefaults()
	if err != nil {
		return Status{}, err
	}
	h, err := home.Create(options.Machine.Disk, options.Home)
	if err != nil {
		return Status{}, err
	}
	if err := errors.Join(h.Restore(backup, size, options.Machine.Clock()), h.Close()); err != nil {
		return Status{}, err
	}
	options.Transient = true
	n, err := Open(options)
	if err != nil {
		return Status{}, err
	}
	defer n.Close()
	return n.Status(), nil
}

// RenewRoot takes the folder that ferry.toml names for the storage root, after its disk has been replaced, or
// a disk inside it has gone for good. What the old disk held is found to be missing, and is fetched again.
func (n *Node) RenewRoot(ctx context.Context) (VerifyResult, error) {
	if err := n.mayHold(0); err != nil {
		return VerifyResult{}, err
	} else if err := n.root.Create(); err != nil {
		return VerifyResult{}, err
	}
	if err := n.root.ForgetMissingDisks(); err != nil {
		return VerifyResult{}, err
	}
	return n.Verify(ctx, VerifyOptions{})
}
