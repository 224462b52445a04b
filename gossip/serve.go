package gossip

import (
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

// serve is the answering side of reconciliation. It keeps nothing between questions.
func (s *Service) serve(stream *p2p.Stream) error {
	stream.Timeout = time.Minute // the driver stores each answer before it asks again
	for {
		q, err := wire.Receive[question](stream)
		if err != nil {
			return nil //nolint:nilerr // the driver hangs up when it is done
		}
		if len(q.Probes) > maxProbes || len(q.Want) > maxWanted {
			return fmt.Errorf("a question is over the limit of %d intervals or %d records", maxProbes, maxWanted)
		}
		r := &reply{Service: s, out: stream}
		accepted, premature, err := s.take(stream.Peer, q.Give, true)
		for i := 0; err == nil && i < len(q.Probes); i++ {
			err = r.compare(q.Probes[i])
		}
		if err == nil {
			err = r.addRecords(q.Want)
		}
		if err == nil {
			r.next.Last, r.next.Accepted, r.next.Premature = true, accepted, premature
			err = wire.Send(stream, r.next)
		}
		if err != nil {
			return err
		}
	}
}

// A reply sends the answers to one question as they fill.
type reply struct {
	*Service
	out  io.Writer
	next answer
	size int
}

func (r *reply) grow(bytes int) error {
	r.size += bytes
	if r.size < frameBytes {
		return nil
	}
	full := r.next
	r.next, r.size = answer{}, 0
	return wire.Send(r.out, full)
}

func (r *reply) compare(theirs probe) error {
	var lacking []record.Position
	var bytes int
	r.records.View(theirs.In, func(mine []record.Position) {
		switch {
		case theirs.Count == 0:
			lacking = slices.Clone(mine)
		case fingerprint(theirs.In, mine).agrees(theirs):
		case len(mine) <= maxListed:
			r.next.Listings = append(r.next.Listings, listing{theirs.In, slices.Clone(mine)})
			bytes = (len(mine) + 3) * len(record.Position{})
		default:
			r.next.Splits = append(r.next.Splits, split(theirs.In, mine)...)
			bytes = splitInto * 3 * len(record.Position{})
		}
	})
	if err := r.grow(bytes); err != nil {
		return err
	}
	return r.addRecords(lacking)
}

// split cuts an interval into parts that have equally many of this node's records.
func split(in record.Interval, mine []record.Position) []probe {
	parts := make([]probe, splitInto)
	lo := in.Lo
	for i := range parts {
		start, end, hi := i*len(mine)/splitInto, (i+1)*len(mine)/splitInto, in.Hi
		if end < len(mine) {
			hi = slices.Clone(mine[end][:])
		}
		parts[i], lo = fingerprint(record.Interval{Lo: lo, Hi: hi}, mine[start:end]), hi
	}
	return parts
}

func (r *reply) addRecords(positions []record.Position) error {
	for _, p := range positions {
		raw, err := r.records.Raw(p)
		if err == nil && raw != nil {
			r.next.Records = append(r.next.Records, raw)
			err = r.grow(len(raw))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
