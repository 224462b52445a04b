package catalogdb

import (
	"slices"

	"github.com/ferrymesh/ferry/internal/record"
)

// Controls summarises the records of a dataset that it would be unsafe to lose. If such a record were lost, more
// members might read the dataset, an undone destroy order might apply again, or a closed dataset might change.
type Controls struct {
	// Statements counts the distinct statements about who may read the dataset.
	Statements int
	// Order is the precedence of the latest destroy order or undo. It rises when an order is given or undone.
	Order int64
	// Closings is 1 if the dataset has been closed, and else 0.
	Closings int
}

// Covers reports whether the records that c summarises are at least as far along as the records behind other.
func (c Controls) Covers(other Controls) bool {
	return c.Statements >= other.Statements && c.Order >= other.Order && c.Closings >= other.Closings
}

// precedence turns an order into a number that is higher for later orders. An undo outranks an order with the same
// serial.
func (o Order) precedence() int64 {
	if o.Serial > 0 && !o.InForce() {
		return 2*o.Serial + 1
	}
	return 2 * o.Serial
}

// distinctAccess is a set of statements about readers, in which authors are ignored.
type distinctAccess []Access

// add adds a statement unless it is nil or the set already contains it.
func (set *distinctAccess) add(a *Access) {
	if a == nil {
		return
	}
	known := slices.ContainsFunc(*set, func(b Access) bool { return a.Serial == b.Serial && a.Same(b) })
	if !known {
		*set = append(*set, *a)
	}
}

// Controls summarises the records that this site has about a dataset.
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

// ControlsOf summarises the given records, which are all about one dataset. It skips malformed records.
func ControlsOf(records []record.Record) (controls Controls) {
	var distinct distinctAccess
	for _, r := range records {
		if r.Kind == record.Control {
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
