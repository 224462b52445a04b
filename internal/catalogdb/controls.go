package catalogdb

import (
	"slices"

	"github.com/ferrymesh/ferry/internal/record"
)

// Controls sums up the records of a dataset whose loss would be unsafe. Without one of them, more members might read
// the dataset, an order to destroy it might stand again, or it might change after it was closed.
type Controls struct {
	// Statements counts the different things that have been said of who may read.
	Statements int
	// Order rises with each order to destroy, and with each undo.
	Order int64
	// Closings is 1 if the dataset has been closed, and else 0.
	Closings int
}

// Cover reports whether some records say at least as much as those that gave other.
func (c Controls) Cover(other Controls) bool {
	return c.Statements >= other.Statements && c.Order >= other.Order && c.Closings >= other.Closings
}

// precedence places an order among the others. An undo outranks an order with the same serial.
func (o Order) precedence() int64 {
	if o.Serial > 0 && !o.InForce() {
		return 2*o.Serial + 1
	}
	return 2 * o.Serial
}

// distinctAccess is a set of statements without their authors.
type distinctAccess []Access

func (set *distinctAccess) add(a *Access) {
	if a != nil && !slices.ContainsFunc(*set, func(b Access) bool { return a.Serial == b.Serial && a.Same(b) }) {
		*set = append(*set, *a)
	}
}

// Controls sums up the records that this site has of a dataset.
func (c *Catalog) Controls(name Name) (Controls, error) {
	stated, err := c.Statements(name)
	if err != nil {
		return Controls{}, err
	}
	order, err := c.DestroyOrder(name)
	if err != nil {
		return Controls{}, err
	}
	s, _, err := summaries.Get(c.db, summaryKey(name))
	if err != nil {
		return Controls{}, err
	}

	var distinct distinctAccess
	for i := range stated {
		distinct.add(&stated[i].Access)
	}
	controls := Controls{Statements: len(distinct), Order: order.precedence()}
	if s.Closing != nil {
		controls.Closings = 1
	}
	return controls, nil
}

// ControlsOf sums up some records of one dataset. It passes over those that are malformed.
func ControlsOf(records []record.Record) (controls Controls) {
	var distinct distinctAccess
	for _, r := range records {
		if r.Kind == record.Decree {
			_, d, err := decodeControlRecord(r)
			if err != nil {
				continue
			}
			distinct.add(d.Access)
			if d.Order != nil {
				controls.Order = max(controls.Order, d.Order.precedence())
			}
			continue
		}

		_, p, err := decodePublication(r)
		if err != nil || r.Kind != record.Publication {
			continue
		}
		distinct.add(p.Access)
		if p.Closes {
			controls.Closings = 1
		}
	}
	controls.Statements = len(distinct)
	return controls
}
