package reconcile

import (
	"fmt"
	"io"
	"slices"

	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

// Serve answers the client at the other end of conn until it hangs up. It keeps no state between requests.
func Serve(conn io.ReadWriter, set Set) error {
	for {
		req, err := wire.Receive[request](conn)
		if err != nil {
			return nil //nolint:nilerr // The client hangs up when it is done.
		}

		r := &responder{out: conn, set: set}
		if err := r.respond(req); err != nil {
			return err
		}
	}
}

// A responder builds the responses to one request, and sends each as soon as it is full.
type responder struct {
	out  io.Writer
	set  Set
	next response // the response that is being filled
	size int      // its estimated size in bytes
}

func (r *responder) respond(req request) error {
	if len(req.Fingerprints) > maxFingerprints || len(req.Want) > maxWanted {
		return fmt.Errorf("a request is over the limit of %d intervals or %d records", maxFingerprints, maxWanted)
	}

	counts, err := r.set.Add(req.Give)
	if err != nil {
		return err
	}
	for _, theirs := range req.Fingerprints {
		if err := r.compare(theirs); err != nil {
			return err
		}
	}
	if err := r.addRecords(req.Want); err != nil {
		return err
	}

	r.next.Last = true
	r.next.Accepted = counts.Accepted
	r.next.Premature = counts.Premature
	return wire.Send(r.out, r.next)
}

// compare responds to one of the client's fingerprints: with all the records of the interval if the client has none,
// with nothing if the two sides agree, and otherwise with a listing or a split.
func (r *responder) compare(theirs fingerprint) error {
	if theirs.Count == 0 {
		return r.addRecords(positionsIn(r.set, theirs.In))
	}

	mine := fingerprintOf(r.set, theirs.In)
	if mine.matches(theirs) {
		return nil
	}

	if positions, short := listIfShort(r.set, theirs.In); short {
		r.next.Listings = append(r.next.Listings, listing{In: theirs.In, Positions: positions})
		return r.grow((len(positions) + 3) * positionBytes)
	}

	// The set may have grown since its records were counted.
	count := max(mine.Count, maxListed)
	r.next.Splits = append(r.next.Splits, split(r.set, theirs.In, count)...)
	return r.grow(splitInto * 3 * positionBytes)
}

// listIfShort returns the positions in an interval, unless there are too many for a listing.
func listIfShort(set Set, in record.Interval) (positions []record.Position, short bool) {
	for batch := range batchesIn(set, in) {
		if len(positions)+len(batch) > maxListed {
			return nil, false
		}
		positions = append(positions, batch...)
	}
	return positions, true
}

// split cuts an interval that has count records into parts with equally many, and returns their fingerprints.
// If the count is out of date, the parts are uneven but still cover the interval.
func split(set Set, in record.Interval, count int) []fingerprint {
	parts := make([]fingerprint, 0, splitInto)
	lo := in.Lo
	h := newHasher()
	seen := 0

	for batch := range batchesIn(set, in) {
		// Finish each part that ends within this batch. The last part takes all the remaining positions.
		for len(parts) < splitInto-1 {
			missing := (len(parts)+1)*count/splitInto - seen
			if missing >= len(batch) {
				break
			}

			h.add(batch[:missing])
			seen += missing
			batch = batch[missing:]
			hi := slices.Clone(batch[0][:])
			parts = append(parts, h.finish(record.Interval{Lo: lo, Hi: hi}))
			lo = hi
		}
		h.add(batch)
		seen += len(batch)
	}
	return append(parts, h.finish(record.Interval{Lo: lo, Hi: in.Hi}))
}

// addRecords puts records in the responses. It skips any that the set no longer has.
func (r *responder) addRecords(positions []record.Position) error {
	for _, p := range positions {
		data, err := r.set.Get(p)
		if err != nil {
			return err
		}
		if data == nil {
			continue
		}

		r.next.Records = append(r.next.Records, data)
		if err := r.grow(len(data)); err != nil {
			return err
		}
	}
	return nil
}

// grow counts bytes that were added to the next response, and sends the response if it is now full.
func (r *responder) grow(bytes int) error {
	r.size += bytes
	if r.size < fullMessageBytes {
		return nil
	}

	full := r.next
	r.next = response{}
	r.size = 0
	return wire.Send(r.out, full)
}
