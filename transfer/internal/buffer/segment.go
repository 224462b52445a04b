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

// A Segment is consecutive chunks of one file, kept in a file of its own in the buffer's folder. One goroutine fills
// the segment, while any number of others send it.
type Segment struct {
	Chunks ranges.Range // numbered as in the page
	Size   int64

	buffer   *Buffer
	dataset  *dataset
	page     chunk.Hash
	dir      disk.Dir
	fileName string
	created  time.Time
	started  chan struct{}

	// The buffer's lock guards the remaining fields.
	element  *list.Element // the segment's place in Buffer.segments
	users    int           // the reservations, plus one until the segment is finished
	filled   int64         // bytes
	sent     int64         // bytes, summed over all destinations
	grown    chan struct{} // closed when filled or err changes; nil unless a sender is waiting
	err      error
	finished bool // the segment is full, or has failed
	unlisted bool // see Buffer.unlist
}

// Started returns a channel that is closed once the segment has its first bytes, or is finished.
func (s *Segment) Started() <-chan struct{} { return s.started }

// Err returns the error with which the segment has failed, or nil.
func (s *Segment) Err() error {
	s.buffer.mu.Lock()
	defer s.buffer.mu.Unlock()
	return s.err
}

// Fill reads the segment's bytes from a lane. If Fill returns an error, the caller must still call Fail.
func (s *Segment) Fill(lane io.Reader) error {
	file, err := s.dir.Open(s.fileName, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return s.diskFailed(err)
	}

	reader := &errorRecorder{Reader: lane}
	copyErr := s.buffer.content.Keep(file, reader, s.Size, s.setFilled)
	err = errors.Join(copyErr, file.Close())
	switch {
	case err == nil:
		s.finish(nil)
		return nil
	case reader.err != nil:
		return reader.err
	default:
		return s.diskFailed(err)
	}
}

// An errorRecorder remembers the error of the last read, so that a failure of the lane can be told from a failure of
// the disk.
type errorRecorder struct {
	io.Reader
	err error
}

func (r *errorRecorder) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.err = err
	return n, err
}

func (s *Segment) setFilled(bytes int64) {
	s.buffer.mu.Lock()
	defer s.buffer.mu.Unlock()
	s.filled = bytes
	s.wakeSenders()
}

// diskFailed takes the buffer out of use for a while, and wraps the cause in [ErrUnusable].
func (s *Segment) diskFailed(cause error) error {
	s.buffer.mu.Lock()
	defer s.buffer.mu.Unlock()
	s.buffer.failedAt = time.Now()
	return fmt.Errorf("%w: %w", ErrUnusable, disk.Cause(cause))
}

// Fail tells the segment's senders why its bytes will not come. It does nothing to a segment that is finished.
func (s *Segment) Fail(err error) { s.finish(err) }

func (s *Segment) finish(err error) {
	s.buffer.mu.Lock()
	defer s.buffer.mu.Unlock()
	if s.finished {
		return
	}

	s.finished = true
	s.err = err
	if err != nil {
		s.buffer.unlist(s)
	} else {
		s.filled = s.Size
	}
	s.wakeSenders()
	s.release()
}

// Send sends a range of the segment's bytes. It sends the bytes that are there, and waits for the others.
func (s *Segment) Send(ctx context.Context, to content.Outlet, offset, length int64) error {
	file, err := s.dir.Open(s.fileName, os.O_RDONLY, 0)
	if err != nil {
		return s.diskFailed(err)
	}
	defer file.Close()

	end := offset + length
	for offset < end {
		n, grown, err := s.nextToSend(offset, end)
		if err != nil {
			return err
		}
		if n > 0 {
			if err := s.buffer.content.Send(to, file, offset, n); err != nil {
				return err
			}
			offset += n
			continue
		}

		if err := to.Flush(); err != nil {
			return err
		}
		select {
		case <-grown:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// nextToSend returns how many bytes from offset to end are there, and counts them as sent. If none are, it returns a
// channel to wait on, and the segment's error.
func (s *Segment) nextToSend(offset, end int64) (n int64, grown <-chan struct{}, _ error) {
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

// The methods below must be called with the buffer's lock held.

func (s *Segment) wakeSenders() {
	select {
	case <-s.started:
	default:
		close(s.started)
	}
	if s.grown != nil {
		close(s.grown)
		s.grown = nil
	}
}

func (s *Segment) release() {
	s.users--
	if s.users == 0 && s.unlisted {
		s.buffer.drop(s)
	}
}

func (s *Segment) unusedAndOlderThan(age time.Duration) bool {
	return s.users == 0 && time.Since(s.created) > age
}

// sentToAll reports whether the segment has been sent as many times as there are destinations still asking for its
// dataset. It also forgets the destinations that have stopped asking.
func (s *Segment) sentToAll() bool {
	destinations := s.dataset.destinations
	maps.DeleteFunc(destinations, func(_ peer.ID, asked time.Time) bool { return time.Since(asked) > linger })
	return s.sent >= s.Size*int64(len(destinations))
}
