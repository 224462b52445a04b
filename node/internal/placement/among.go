package placement

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
)

// Keepers returns the other sites on which a dataset's rules fell when this site last looked.
func (c *Service) Keepers(name catalog.Name) []peer.ID {
	return slices.Collect(maps.Keys(c.recall(name).Keepers))
}

// CensusAmong is like [Custodian.Census], but asks about each dataset only the sites that are listed for it. Guests
// and past members are left out. A site that has just been found absent is asked again only if that was before since.
func (c *Service) CensusAmong(
	ctx context.Context, datasets []catalog.Dataset, sites [][]peer.ID, since time.Time,
) [][]decide.Candidate {
	all := make([]*inquiry, len(datasets))
	for i, dataset := range datasets {
		q := c.newInquiry(ctx, dataset, nil, nil)
		for _, id := range sites[i] {
			member, known := c.Roster.Member(id)
			if known && member.Holds() && member.CheckActive(time.Now()) == nil {
				q.unasked = append(q.unasked, member)
				q.likely[id] = true
			}
		}
		all[i] = q
	}

	c.inquire(ctx, all, since, func(*inquiry) bool { return false })

	found := make([][]decide.Candidate, len(datasets))
	for i, q := range all {
		found[i] = slices.Collect(maps.Values(q.known))
	}
	return found
}
