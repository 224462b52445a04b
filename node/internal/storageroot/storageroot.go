// Package storageroot looks after a site's storage root as a whole: which node owns it, and whether it can be written
// to. The files in the root belong to package replica.
//
// Several nodes may serve and fill one root on a shared file system. The root is still one copy, so only the node that
// the root's marker file names answers for it. The other nodes take no share of a rule, give no leases, and delete
// nothing.
package storageroot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/node/internal/ledger"
)

// A Root is one node's storage root. It is safe for concurrent use.
type Root struct {
	posix.Root
	Copies *replica.Store
	Ledger *ledger.Ledger
	Log    *slog.Logger

	writeOnce atomic.Bool
}

// otherOwner returns the marker's text for the root that has a dataset's files, or for this node's own root if name is
// empty. It returns "" if this node owns that root, or if the files lie outside any root.
func (r *Root) otherOwner(name catalog.Name) string {
	folder := r.Path
	if name != "" {
		folder = cmp.Or(r.Copies.Folder(name), r.Path)
	}
	if owner := posix.OwnerOf(r.Disk, folder); owner != r.Owner {
		return owner
	}
	return ""
}

// OtherOwner returns the other node in whose root this site has a dataset's files, or "" if there is none.
func (r *Root) OtherOwner(name catalog.Name) peer.ID {
	id, _ := peer.Decode(r.otherOwner(name)) // No marker, or a damaged one, gives the empty ID.
	return id
}

// CheckOwner fails if this site has a dataset's files in another node's root. With an empty name, it fails if this
// node's own root is another node's. The error reads on from a subject, as in "this node shares ...".
func (r *Root) CheckOwner(name catalog.Name) error {
	owner := r.otherOwner(name)
	if owner == "" {
		return nil
	}
	if id, err := peer.Decode(owner); err == nil {
		owner = r.Ledger.Name(id)
	}
	return fmt.Errorf("shares the storage root of %s", owner)
}

// TakeOverFromRevoked makes this node the root's owner if the present owner has been revoked.
func (r *Root) TakeOverFromRevoked() {
	owner, _ := r.Ledger.Member(r.OtherOwner(""))
	if !owner.Revoked || r.Online() != nil {
		return
	}
	if err := r.Claim(); err != nil {
		r.Log.Warn("cannot take over the storage root", "from", owner.Name, "reason", err)
	}
}

// TestWrite writes a small file in the root, and remembers whether the storage turned out to be write-once.
func (r *Root) TestWrite() error {
	if err := r.Online(); err != nil {
		return err
	}
	err := r.Probe()
	r.writeOnce.Store(errors.Is(err, posix.ErrWriteOnce))
	return err
}

// CheckRewritable fails if the latest [Root.TestWrite] found write-once storage, which cannot take replicas.
func (r *Root) CheckRewritable() error {
	if r.writeOnce.Load() {
		return fmt.Errorf("%s cannot take replicas: %w", r.Path, posix.ErrWriteOnce)
	}
	return nil
}

// ReviewReplica brings a replica's folder up to date with what may have changed while no node ran: the disks that are
// mounted in the root, and the dataset's readers.
func (r *Root) ReviewReplica(ctx context.Context, name catalog.Name) {
	if err := r.RecordMounts(string(name)); err != nil {
		r.Log.Warn("cannot record a disk in the storage root", "dataset", name, "reason", err)
	}
	r.ProtectReplica(ctx, name)
}

// ProtectReplica closes a replica's folder to the machine's other users if its dataset is restricted.
func (r *Root) ProtectReplica(ctx context.Context, name catalog.Name) {
	if err := r.Copies.Protect(name); err != nil && ctx.Err() == nil {
		r.Log.Warn("cannot close a restricted replica to local users", "dataset", name, "reason", err)
	}
}
