package buffer

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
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
	begun   chan struct{}

	// These are guarded by the buffer's lock.
	place             *list.Element
	loans             int
	filled, sent      int64
	grown             chan struct{} // nil unless someone waits for more
	err               error
	settled, unlisted bool
}

// Begun is closed once the stretch is being filled, or has failed.
func (s *Stretch) Begun() <-chan struct{} { return s.begun }

// Err returns why it has failed, or nil.
func (s *Stretch) Err() error {
	s.buffer.mu.Lock()
	defer s.buffer.mu.Unlock()
	return s.err
}

func (s *Stretch) fillTo(bytes int64) {
	s.buffer.mu.Lock()
	defer s.buffer.mu.Unlock()
	s.filled = bytes
	s.tell()
}

// Fill reads the stretch from a lane. After an error it must still be failed.
func (s *Stretch) Fill(lane io.Reader) error {
	file, err := s.dir.Open(s.name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return s.unusable(err)
	}
	from := &watchedReader{Reader: lane}
	if err = errors.Join(s.buffer.content.Keep(file, from, s.Size, s.fillTo), file.Close()); err == nil {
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
	s.settled, s.err = true, err
	if err != nil {
		s.buffer.unlist(s)
	} else {
		s.filled = s.Size
	}
	s.tell()
	s.release()
}

// Send sends a range of the stretch's bytes, each as soon as it is there.
func (s *Stretch) Send(ctx context.Context, to content.Outlet, offset, length int64) error {
	file, err := s.dir.Open(s.name, os.O_RDONLY, 0)
	if err != nil {
		return s.unusable(err)
	}
	defer file.Close()
	for end := offset + length; offset < end && err == nil; {
		var n int64
		var grown <-chan struct{}
		n, grown, err = s.take(offset, end)
		if n > 0 {
			err, offset = s.buffer.content.Send(to, file, offset, n), offset+n
		} else if err == nil {
			err = to.Flush()
			select {
			case <-grown:
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
	}
	return err
}

// take returns how much of a range can be sent now or, if that is nothing, what to wait for.
func (s *Stretch) take(offset, end int64) (int64, <-chan struct{}, error) {
	s.buffer.mu.Lock()
	defer s.buffer.mu.Unlock()
	if n := min(s.filled, end) - offset; n > 0 {
		s.sent += n
		return n, nil, nil
	}
	if s.grown == nil {
		s.grown = make(chan struct{})
	}
	return 0, s.grown, s.err
}

// The rest is called with the buffer's lock held.

func (s *Stretch) tell() {
	select {
	case <-s.begun:
	default:
		close(s.begun)
	}
	if s.grown != nil {
		close(s.grown)
		s.grown = nil
	}
}

func (s *Stretch) release() {
	s.loans--
	if s.loans == 0 && s.unlisted {
		s.buffer.drop(s)
	}
}

func (s *Stretch) idleFor(age time.Duration) bool { return s.loans == 0 && time.Since(s.born) > age }

// delivered reports whether it has been sent once for each destination that is still asking.
func (s *Stretch) delivered() bool {
	maps.DeleteFunc(s.dataset.destinations, func(_ peer.ID, asked time.Time) bool { return time.Since(asked) > linger })
	return s.sent >= s.Size*int64(len(s.dataset.destinations))
}
