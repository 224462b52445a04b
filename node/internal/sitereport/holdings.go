package sitereport

import (
	"context"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/node/internal/placement"
)

// Holdings asks the other sites for their reports, to find out what the mesh would lose with one site.
type Holdings struct {
	Catalog   *catalogdb.Catalog
	Placement *placement.Service
}

// HeldBy returns the datasets among names of which a site has files. It returns false if the site does not answer.
func (h Holdings) HeldBy(ctx context.Context, site peer.ID, names []catalog.Name) ([]catalog.Name, bool) {
	return h.Placement.HeldBy(ctx, site, names)
}

// LackingWithout returns the datasets among names that have files, and no whole copy in reach without one site.
func (h Holdings) LackingWithout(ctx context.Context, site peer.ID, names []catalog.Name) ([]catalog.Name, error) {
	var datasets []catalog.Dataset
	for _, name := range names {
		dataset, err := h.Catalog.Dataset(name)
		if err != nil {
			return nil, err
		}
		if !dataset.Withdrawn && (dataset.Files > 0 || dataset.Estimated) {
			datasets = append(datasets, dataset)
		}
	}
	return h.Placement.LackingWithout(ctx, site, datasets), context.Cause(ctx)
}
