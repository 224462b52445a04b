package reconcile

import (
	"errors"
	"io"
	"slices"

	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

var errDiverging = errors.New("the peer's answers do not converge")

// Run reconciles some intervals of a set with the server at the other end of conn. It returns what became of the
// records that were sent, in both directions together. Run may be called again on the same connection.
func Run(conn io.ReadWriter, set Set, intervals []record.Interval) (Counts, error) {
	c := &client{conn: conn, set: set}
	for _, in := range intervals {
		c.differing = append(c.differing, fingerprintOf(set, in))
	}

	for len(c.differing)+len(c.want)+len(c.give) > 0 {
		if err := c.exchange(); err != nil {
			return c.counts, err
		}
	}
	return c.counts, nil
}

// A client is the state of one call of Run.
type client struct {
	conn io.ReadWriter
	set  Set

	// These three queues hold what has yet to be sent.
	differing []fingerprint     // this side's fingerprints of the intervals that may differ
	want      []record.Position // records that only the server has
	give      []record.Position // records that only this side has

	described int // how many splits and listings the server has sent
	counts    Counts
}

// exchange sends one request, and handles all its responses.
func (c *client) exchange() error {
	req, err := c.nextRequest()
	if err != nil {
		return err
	}
	if err := wire.Send(c.conn, req); err != nil {
		return err
	}

	for {
		resp, err := wire.Receive[response](c.conn)
		if err != nil {
			return err
		}
		if err := c.handle(resp); err != nil {
			return err
		}
		if resp.Last {
			return nil
		}
	}
}

// nextRequest takes one message's worth from the queues. Records to give go first, in requests of their own.
func (c *client) nextRequest() (request, error) {
	var req request
	if len(c.give) == 0 {
		req.Fingerprints, c.differing = cut(c.differing, maxFingerprints)
		req.Want, c.want = cut(c.want, maxWanted)
		return req, nil
	}

	size := 0
	for len(c.give) > 0 && size < fullMessageBytes {
		data, err := c.set.Get(c.give[0])
		if err != nil {
			return request{}, err
		}
		c.give = c.give[1:]
		if data != nil {
			req.Give = append(req.Give, data)
			size += len(data)
		}
	}
	return req, nil
}

// handle stores the records of a response, and queues the work that its splits and listings call for.
func (c *client) handle(resp response) error {
	counts, err := c.set.Add(resp.Records)
	if err != nil {
		return err
	}
	c.counts.Accepted += counts.Accepted + resp.Accepted
	c.counts.Premature += counts.Premature + resp.Premature
	c.described += len(resp.Splits) + len(resp.Listings)

	for _, theirs := range resp.Splits {
		if mine := fingerprintOf(c.set, theirs.In); !mine.matches(theirs) {
			c.differing = append(c.differing, mine)
		}
	}
	for _, theirs := range resp.Listings {
		mine := positionsIn(c.set, theirs.In)
		c.give = append(c.give, without(mine, theirs.Positions)...)
		c.want = append(c.want, without(theirs.Positions, mine)...)
		if c.diverging() {
			return errDiverging
		}
	}

	if c.diverging() {
		return errDiverging
	}
	return nil
}

// diverging reports whether the server has caused more work than an honest server could. An honest server splits
// only the intervals in which the client has records, so the size of the client's set bounds the work.
func (c *client) diverging() bool {
	size := c.set.Len()
	return c.described > 64*splitInto*(size+splitInto) || len(c.give) > size || len(c.want) > maxListed*c.described
}

// cut splits a slice after at most n elements.
func cut[T any](all []T, n int) (first, rest []T) {
	n = min(n, len(all))
	return all[:n:n], all[n:]
}

// without returns the positions that are not in the sorted slice.
func without(positions, sorted []record.Position) []record.Position {
	var rest []record.Position
	for _, p := range positions {
		if _, found := slices.BinarySearchFunc(sorted, p, record.Position.Compare); !found {
			rest = append(rest, p)
		}
	}
	return rest
}
