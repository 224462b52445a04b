package node

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/integrity"
	"github.com/ferrymesh/ferry/node/internal/membership"
)

// Backup writes the home as a zip file: its key, its settings, and a snapshot of its database. The storage root is not
// part of the backup. Whoever has the file can act as this member.
func (n *Node) Backup(ctx context.Context, w io.Writer) error {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	leftOut := []string{membership.InviteTable, integrity.RebuiltTable, dhtTable}
	return n.home.Backup(ctx, w, n.db, leftOut...)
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
	err = h.Restore(backup, size, options.Machine.Clock())
	if err := errors.Join(err, h.Close()); err != nil {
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

// RenewRoot marks the folder that ferry.toml names as the storage root. Call it after the root's disk has been
// replaced, or after a disk inside the root has gone for good. The files of the old disk are then found to be missing,
// and are fetched again.
func (n *Node) RenewRoot(ctx context.Context) (VerifyResult, error) {
	if err := n.access.MayHold(); err != nil {
		return VerifyResult{}, err
	}
	if err := n.root.Create(); err != nil {
		return VerifyResult{}, err
	}
	if err := n.root.ForgetMissingDisks(); err != nil {
		return VerifyResult{}, err
	}

	result, err := n.Verify(ctx, VerifyOptions{})
	if shared := n.root.CheckOwner(""); shared != nil && err == nil {
		err = fmt.Errorf("this node %w, so the root's marker was left as it is; if the folder is only a copy of that "+
			"root, delete the file .ferry-root in it and run this again", shared)
	}
	return result, err
}
