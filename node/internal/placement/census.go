package placement

import (
	"context"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
)

// HeldBy asks one site which of some datasets it has files of. It returns false if the site does not say.
func (c *Service) HeldBy(ctx context.Context, site peer.ID, names []catalog.Name) (held []catalog.Name, said bool) {
	for batch := range slices.Chunk(names, batchLen) {
		a, err := c.call(ctx, site, request{Datasets: batch})
		if err != nil || len(a.stakes) < len(batch) {
			return nil, false
		}
		for i, name := range batch {
			if stake := a.stakes[i].Stake; stake.Bytes > 0 || len(stake.Disk.Has)+len(stake.Tape.Has) > 0 {
				held = append(held, name)
			}
		}
	}
	return held, true
}

// LackingWithout returns those of some datasets of which the sites in reach, but for one, have no whole copy between
// them.
func (c *Service) LackingWithout(ctx context.Context, site peer.ID, datasets []catalog.Dataset) []catalog.Name {
	var lacking []catalog.Name
	for batch := range slices.Chunk(datasets, batchLen) {
		for i, holders := range c.Census(ctx, batch) {
			missing := decide.Whole()
			for _, holder := range holders {
				if holder.Subject != site && holder.Absence == "" && holder.Version == batch[i].Version {
					missing = missing.Subtract(holder.Disk.Has).Subtract(holder.Tape.Has)
				}
			}
			if len(missing) > 0 {
				lacking = append(lacking, batch[i].Name)
			}
		}
	}
	return lacking
}
