package gossip

import (
	"context"
	"errors"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"lukechampine.com/blake3"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

// Two logs are compared by fingerprints of intervals. One that differs is split, until it is short
// enough to list, or one side has nothing in it. The node that opened the stream drives.
const (
	reconcileProtocol = "/ferry/reconcile/1"

	splitInto = 16
	maxListed = 32
	// maxProbes and maxWanted bound a question.
	maxProbes, maxWanted = 256, 8192
	// frameBytes is when a message is full. One more record of any size still fits.
	frameBytes = 256 << 10
)

// A probe is the fingerprint of one side's records in an interval.
type probe struct {
	In    record.Interval `cbor:"1,keyasint"`
	Count int             `cbor:"2,keyasint,omitempty"`
	Sum   [16]byte        `cbor:"3,keyasint"`
}

// A listing is all of one side's records in an interval.
type listing struct {
	In        record.Interval   `cbor:"1,keyasint"`
	Positions []record.Position `cbor:"2,keyasint,omitempty"`
}

type question struct {
	Probes []probe           `cbor:"1,keyasint,omitempty"`
	Want   []record.Position `cbor:"2,keyasint,omitempty"`
	Give   [][]byte          `cbor:"3,keyasint,omitempty"`
}

// An answer is one of the messages that follow a question.
type answer struct {
	Splits   []probe   `cbor:"1,keyasint,omitempty"`
	Listings []listing `cbor:"2,keyasint,omitempty"`
	Records  [][]byte  `cbor:"3,keyasint,omitempty"`
	Last     bool      `cbor:"4,keyasint,omitempty"`
	// What became of the records given.
	Accepted  int `cbor:"5,keyasint,omitempty"`
	Premature int `cbor:"6,keyasint,omitempty"`
}

func fingerprint(in record.Interval, positions []record.Position) probe {
	hash := blake3.New(len(probe{}.Sum), nil)
	for i := range positions {
		_, _ = hash.Write(positions[i][:])
	}
	return probe{in, len(positions), [16]byte(hash.Sum(nil))}
}

func (p probe) agrees(q probe) bool { return p.Count == q.Count && p.Sum == q.Sum }

// A reconciliation is the driving side of one pass.
type reconciliation struct {
	*Service
	probes     []probe
	want, give []record.Position
	probed     int

	accepted, premature int // at either end
}

func (r *reconciliation) run(ctx context.Context, route p2p.Route, intervals []record.Interval) error {
	stream, err := r.host.OpenSealed(ctx, route, reconcileProtocol)
	if err != nil {
		return err
	}
	defer stream.Close()
	for _, in := range intervals {
		r.probes = append(r.probes, r.probe(in))
	}
	for len(r.probes)+len(r.want)+len(r.give) > 0 {
		q, err := r.nextQuestion()
		if err == nil {
			err = wire.Send(stream, q)
		}
		for last := false; err == nil && !last; {
			var a answer
			if a, err = wire.Receive[answer](stream); err == nil {
				last, err = a.Last, r.hear(route.End(), a)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) probe(in record.Interval) (p probe) {
	s.records.View(in, func(positions []record.Position) { p = fingerprint(in, positions) })
	return p
}

func (r *reconciliation) nextQuestion() (q question, err error) {
	if len(r.give) == 0 {
		q.Probes, r.probes = cut(r.probes, maxProbes)
		q.Want, r.want = cut(r.want, maxWanted)
	}
	for size := 0; len(r.give) > 0 && size < frameBytes; r.give = r.give[1:] {
		raw, err := r.records.Raw(r.give[0])
		if err != nil {
			return q, err
		}
		if raw != nil {
			q.Give, size = append(q.Give, raw), size+len(raw)
		}
	}
	return q, nil
}

func cut[T any](all []T, n int) (first, rest []T) {
	n = min(n, len(all))
	return all[:n:n], all[n:]
}

func (r *reconciliation) hear(from peer.ID, a answer) error {
	accepted, premature, err := r.take(from, a.Records, false)
	r.accepted, r.premature = r.accepted+accepted+a.Accepted, r.premature+premature+a.Premature
	for _, theirs := range a.Splits {
		if mine := r.probe(theirs.In); !mine.agrees(theirs) {
			r.probes = append(r.probes, mine)
		}
	}
	for _, theirs := range a.Listings {
		r.records.View(theirs.In, func(mine []record.Position) {
			r.give = append(r.give, without(mine, theirs.Positions)...)
			r.want = append(r.want, without(theirs.Positions, mine)...)
		})
	}
	// Honest splitting ends at this node's own records, so these follow the size of its log.
	r.probed += len(a.Splits) + len(a.Listings)
	if size := r.records.Len(); r.probed > 64*splitInto*(size+splitInto) || len(r.give) > size || len(r.want) > maxListed*r.probed {
		return errors.New("the peer's answers do not converge")
	}
	return err
}

func without(these, sorted []record.Position) (rest []record.Position) {
	for _, p := range these {
		if _, found := slices.BinarySearchFunc(sorted, p, record.Position.Compare); !found {
			rest = append(rest, p)
		}
	}
	return rest
}
