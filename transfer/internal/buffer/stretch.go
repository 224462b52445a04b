package buffer

import (
	"container/list"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/cargo"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// A Loan keeps the stretches of one span in the buffer until it is returned.
type Loan struct {
	// Missing are those that the borrower must fill or fail.
	Missing []Run

	buffer    *Buffer
	dataset   *dataset
	stretches []*Stretch
}

func (l *Loan) add(s *Stretch) {
	s.loans++
	l.stretches = append(l.stretches, s)
}

// Within returns the stretches that have some of the chunks, in order.
func (l *Loan) Within(chunks ranges.Range) []*Stretch { return overlapping(l.stretches, chunks) }

// Return ends the loan.
func (l *Loan) Return() {
	l.buffer.mu.Lock()
	defer l.buffer.mu.Unlock()
	l.giveBack()
}

func (l *Loan) giveBack() {
	for _, s := range l.stretches {
		s.release()
	}
	l.dataset.loans--
	l.dataset.sweep.Reset(linger)
}

// A Run is stretches that follow each other.
type Run []*Stretch

// Chunks returns all of theirs.
func (r Run) Chunks() ranges.Range { return ranges.New(r[0].Chunks.Lo, r[len(r)-1].Chunks.Hi) }

// Fail fails those that have not been filled.
func (r Run) Fail(err error) {
	for _, s := range r {
		s.Fail(err)
	}
}

// A Stretch is consecutive chunks of one file, in a file of their own.
type Stretch struct {
	Chunks ranges.Range // numbered as in the page
	Size   int64

	buffer  *Buffer
	dataset *dataset
	page    chunk.Hash
	dir     disk.Dir
	name    string
	born    time.Time
	ready   chan struct{}
	err     error

	// These are guarded by the buffer's lock.
	place             *list.Element
	loans             int
	sent              int64
	settled, unlisted bool
}

// Ready is closed once the stretch has been filled or has failed.
func (s *Stretch) Ready() <-chan struct{} { return s.ready }

// Err then says which.
func (s *Stretch) Err() error { return s.err }

// Fill reads the stretch from a lane. After an error it must still be failed.
func (s *Stretch) Fill(lane io.Reader) error {
	file, err := s.dir.Open(s.name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return s.unusable(err)
	}
	from := &watchedReader{Reader: lane}
	if err = errors.Join(s.buffer.cargo.Keep(file, from, s.Size), file.Close()); err == nil {
		s.settle(nil)
		return nil
	} else if from.err != nil {
		return from.err
	}
	return s.unusable(err)
}

// A watchedReader tells the lane's failures from the disk's.
type watchedReader struct {
	io.Reader
	err error
}

func (r *watchedReader) Read(p []byte) (n int, _ error) {
	n, r.err = r.Reader.Read(p)
	return n, r.err
}

func (s *Stretch) unusable(cause error) error {
	s.buffer.mu.Lock()
	defer s.buffer.mu.Unlock()
	s.buffer.failed = time.Now()
	return fmt.Errorf("%w: %w", ErrUnusable, disk.Cause(cause))
}

// Fail tells those who wait for the stretch why it will not come, unless it has.
func (s *Stretch) Fail(err error) { s.settle(err) }

func (s *Stretch) settle(err error) {
	s.buffer.mu.Lock()
	defer s.buffer.mu.Unlock()
	if s.settled {
		return
	}
	if s.settled, s.err = true, err; err != nil {
		s.buffer.unlist(s)
	}
	close(s.ready)
	s.release()
}

// Send sends a range of the stretch's bytes.
func (s *Stretch) Send(to cargo.Outlet, offset, length int64) error {
	file, err := s.dir.Open(s.name, os.O_RDONLY, 0)
	if err != nil {
		return s.unusable(err)
	}
	defer file.Close()
	if err := s.buffer.cargo.Send(to, file, offset, length); err != nil {
		return err
	}
	s.buffer.mu.Lock()
	defer s.buffer.mu.Unlock()
	s.sent += length
	return nil
}

// The rest is called with the buffer's lock held.

func (s *Stretch) release() {
	if s.loans--; s.loans == 0 && s.unlisted {
		s.buffer.drop(s)
	}
}

func (s *Stretch) idleFor(age time.Duration) bool { return s.loans == 0 && time.Since(s.born) > age }

// delivered reports whether it has been sent once for each destination that is still asking.
func (s *Stretch) delivered() bool {
	maps.DeleteFunc(s.dataset.destinations, func(_ peer.ID, asked time.Time) bool { return time.Since(asked) > linger })
	return s.sent >= s.Size*int64(len(s.dataset.destinations))
}
