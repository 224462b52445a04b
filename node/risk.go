package node

import (
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node/internal/risk"
)

// A DatasetAtRisk is a dataset that has a file with no copy in reach, or with only one.
type DatasetAtRisk struct {
	catalog.Dataset
	// Copies is the number of copies of the file that has the fewest: 0 or 1.
	Copies int `json:"copies"`
	// Sites names the sites in reach that have some of the dataset.
	Sites []string `json:"sites"`
	// Unclear names those of the Sites that could not say which files they have, or show that their folder is not
	// another site's. The first release can do neither. The copies of these sites may be missing from the count.
	Unclear []string `json:"unclear,omitempty"`
}

// A RiskSummary counts the datasets at risk among those that a node holds, has published or is meant to hold.
type RiskSummary struct {
	NoCopy  int `json:"no_copy"`
	OneCopy int `json:"one_copy"`
}

// AtRisk asks the sites about the datasets that a query chooses. It yields, by name, each dataset that has a file with
// fewer than two copies in reach. Copies on disk and on tape count, but a guest's do not, and sites that share storage
// count once. Withdrawn datasets are left out.
//
// If no other site can be reached, this node may not know of every dataset. AtRisk then fails rather than find nothing.
func (n *Node) AtRisk(ctx context.Context, q DatasetQuery) iter.Seq2[DatasetAtRisk, error] {
	return produce(ctx, n.life, func(ctx context.Context, emit func(DatasetAtRisk) error) error {
		foundAny := false
		err := n.findAtRisk(ctx, q, func(dataset DatasetAtRisk) error {
			foundAny = true
			return emit(dataset)
		})
		if err != nil || foundAny || len(n.peers.ConnectedSites()) > 0 {
			return err
		}
		if err := n.peers.Sync(ctx); err != nil {
			return fmt.Errorf("none of the datasets known here is at risk, but there may be others: %w", err)
		}
		return n.findAtRisk(ctx, q, emit) // A site has answered after all, or the mesh has no other site.
	})
}

func (n *Node) findAtRisk(ctx context.Context, q DatasetQuery, emit func(DatasetAtRisk) error) error {
	start := time.Now()
	var batch []catalog.Dataset
	for dataset, err := range n.Datasets(ctx, q) {
		if err != nil {
			return err
		}
		if risk.Matters(dataset) {
			batch = append(batch, dataset)
		}
		if len(batch) == risk.BatchLen {
			if err := n.emitAtRisk(ctx, batch, start, emit); err != nil {
				return err
			}
			batch = nil
		}
	}
	return n.emitAtRisk(ctx, batch, start, emit)
}

// emitAtRisk counts the copies of a batch of datasets, and emits those at risk. The whole listing began at start.
func (n *Node) emitAtRisk(
	ctx context.Context, batch []catalog.Dataset, start time.Time, emit func(DatasetAtRisk) error,
) error {
	if len(batch) == 0 {
		return nil
	}
	counts, err := n.risks.Count(ctx, batch, start)
	if err != nil {
		return err
	}

	for i, count := range counts {
		if count.Copies >= risk.Safe {
			continue
		}
		err := emit(DatasetAtRisk{
			Dataset: batch[i],
			Copies:  count.Copies,
			Sites:   n.ledger.SortedNames(count.Holders),
			Unclear: n.ledger.SortedNames(count.Unclear),
		})
		if err != nil {
			return err
		}
	}
	return nil
}
