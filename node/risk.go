package node

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/risk"
)

// A DatasetAtRisk is a dataset that has a file with no copy in reach, or with only one.
type DatasetAtRisk struct {
	catalog.Dataset
	// Copies is the number of copies of the file that has the fewest: 0 or 1.
	Copies int `json:"copies"`
	// Sites are the sites in reach that have some of the dataset.
	Sites []string `json:"sites"`
	// Unclear are those of the Sites that could not say which files they have, as the first release cannot. Their
	// partial copies may be missing from the count.
	Unclear []string `json:"unclear,omitempty"`
}

// A RiskSummary counts the datasets at risk among those that a node holds, has published or is meant to hold.
type RiskSummary struct {
	NoCopy  int `json:"no_copy"`
	OneCopy int `json:"one_copy"`
}

// AtRisk asks the sites about the datasets that a query chooses, and yields by name those that have a file with fewer
// than two copies in reach. Copies on disk and on tape count, but not those of guests, and sites that share storage
// count once. Withdrawn datasets are left out.
func (n *Node) AtRisk(ctx context.Context, q DatasetQuery) iter.Seq2[DatasetAtRisk, error] {
	return func(yield func(DatasetAtRisk, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()

		start := time.Now()
		for batch, err := range inBatches(n.Datasets(ctx, q)) {
			var counts []risk.Count
			if err == nil {
				counts, err = n.risks.Count(ctx, batch, start)
			}
			if err != nil {
				yield(DatasetAtRisk{}, err)
				return
			}

			for i, c := range counts {
				if c.Copies >= risk.Safe {
					continue
				}
				found := DatasetAtRisk{batch[i], c.Copies, n.sortedNames(c.Holders), n.sortedNames(c.Unclear)}
				if !yield(found, nil) {
					return
				}
			}
		}
	}
}

// inBatches gathers the datasets that have files to lose into batches that can be counted at once.
func inBatches(datasets iter.Seq2[catalog.Dataset, error]) iter.Seq2[[]catalog.Dataset, error] {
	return func(yield func([]catalog.Dataset, error) bool) {
		var batch []catalog.Dataset
		for dataset, err := range datasets {
			if err != nil {
				yield(nil, err)
				return
			}
			if risk.Matters(dataset) {
				batch = append(batch, dataset)
			}
			if len(batch) < risk.BatchLen {
				continue
			}
			if !yield(batch, nil) {
				return
			}
			batch = nil
		}
		if len(batch) > 0 {
			yield(batch, nil)
		}
	}
}

func (n *Node) sortedNames(ids []peer.ID) []string {
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = n.ledger.Name(id)
	}
	slices.Sort(names)
	return names
}

func summariseRisks(levels [risk.Safe]risk.Level) RiskSummary {
	return RiskSummary{NoCopy: levels[0].Datasets, OneCopy: levels[1].Datasets}
}

// riskAlarms returns an alarm for each number of copies at which some dataset has stayed for too long.
func riskAlarms(levels [risk.Safe]risk.Level) (alarms []Alarm) {
	for copies, words := range [risk.Safe]string{"no copy", "only one copy"} {
		level := levels[copies]
		if level.Overdue == 0 {
			continue
		}

		which := string(level.Example)
		if level.Overdue > 1 {
			which += " and " + units.Count(int64(level.Overdue-1), "other dataset")
		}
		message := fmt.Sprintf("files of %s have %s in reach; `ferry ls --at-risk` says more", which, words)
		alarms = append(alarms, Alarm{AlarmRisk, message, words})
	}
	return alarms
}
