package buffer

import (
	"github.com/ferrymesh/ferry/internal/ranges"
)

// A Reservation keeps the segments of one span in the buffer until it is released.
type Reservation struct {
	// Missing has the segments that were created for this reservation. The caller must fill or fail each of them,
	// because other reservations may be waiting for them.
	Missing []Run

	buffer   *Buffer
	dataset  *dataset
	segments []*Segment // in the order of their chunks
}

func (r *Reservation) add(s *Segment) {
	s.users++
	r.segments = append(r.segments, s)
}

// Segments returns the reserved segments that have some of the given chunks, in order.
func (r *Reservation) Segments(chunks ranges.Range) []*Segment {
	return overlapping(r.segments, chunks)
}

// Release ends the reservation.
func (r *Reservation) Release() {
	r.buffer.mu.Lock()
	defer r.buffer.mu.Unlock()
	r.releaseLocked()
}

func (r *Reservation) releaseLocked() {
	for _, s := range r.segments {
		s.release()
	}
	r.dataset.reservations--
	r.dataset.expiry.Reset(linger)
}

// A Run is consecutive segments, which one span request can fetch.
type Run []*Segment

// Chunks returns the chunks of all the run's segments.
func (r Run) Chunks() ranges.Range { return ranges.New(r[0].Chunks.Lo, r[len(r)-1].Chunks.Hi) }

// Fail fails the segments of the run that have not been filled.
func (r Run) Fail(err error) {
	for _, s := range r {
		s.Fail(err)
	}
}
