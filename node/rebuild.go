package node

import (
	"context"
	"time"

	"github.com/ferrymesh/ferry/internal/bell"
	"github.com/ferrymesh/ferry/internal/kv"
)

// rebuilt has a row once the database is known to account for what is in the storage root.
var rebuilt = kv.Table[bool]("rebuilt")

// rebuild takes in the replicas that a new database finds in the storage root, as their datasets become known.
// It ends when all are or, for any that never will be, after a day.
func (n *Node) rebuild(ctx context.Context) error {
	if _, done, err := rebuilt.Get(n.db, "root"); done || err != nil {
		return err
	}
	folders, err := n.root.Replicas()
	if err != nil {
		return err
	}
	for tries := 0; len(folders) > 0; tries++ {
		if tries == 24*6 || !bell.Sleep(ctx, bell.Backoff(tries, 10*time.Minute)) {
			return ctx.Err()
		}
		names, err := kv.Collect(n.catalog.Names("*", nil))
		if err != nil {
			return err
		}
		for _, name := range names {
			folder := n.root.Folder(string(name))
			if !folders[folder] || n.transfer.Resolve(ctx, name) != nil {
				continue
			}
			recovered, err := n.recover(ctx, name, func(Finding) {})
			if err != nil {
				return err
			}
			if delete(folders, folder); recovered > 0 {
				n.options.Logger.Info("found files in the storage root that the database did not know", "dataset", name, "files", recovered)
			}
		}
	}
	return rebuilt.Save(n.db, "root", true)
}
