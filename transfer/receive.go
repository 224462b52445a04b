package transfer

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/ferrymesh/ferry/internal/cargo"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// A badChunkError is bytes that do not hash to what was published.
type badChunkError struct {
	manifest.Item
	number int64
}

func (b *badChunkError) Error() string { return fmt.Sprintf("its copy of %q is damaged", b.Path) }

// A receipt takes the answer to one span, on its worker's goroutine.
type receipt struct {
	worker *worker
	span   *sched.Span
	news
}

// news is what a span has brought since the pull was last told.
type news struct {
	got, declined ranges.Set
	written, read int64
}

func (r *receipt) receive(lane io.Reader, s *section) (err error) {
	defer func() { r.report(err == nil) }()
	var status [1]byte
	for _, t := range s.within(r.span.Chunks) {
		part := t.chunks.Clip(r.span.Chunks)
		if status[0] != restAbsent {
			if _, err := io.ReadFull(lane, status[:]); err != nil {
				return err
			}
		}
		switch status[0] {
		case present:
			if err := r.receiveFile(lane, t, part); err != nil {
				return err
			}
		case absent, restAbsent:
			r.declined = r.declined.Append(part)
		default:
			return wire.ErrMalformed
		}
	}
	return nil
}

func (r *receipt) receiveFile(lane io.Reader, t *target, part ranges.Range) error {
	writer, next := t.writer(), part.Lo
	err := t.proof.Receive(lane, t.Own(part), func(piece cargo.Piece) error {
		_, length := cargo.Extent(t.Size, piece.Chunks())
		r.read, next = r.read+length, t.Numbered(piece.Chunks()).Hi
		for _, chunks := range t.claim(piece.Chunks()) {
			if err := writer.Write(piece, chunks); err != nil {
				return writeError{err}
			}
			_, length := cargo.Extent(t.Size, chunks)
			r.got, r.written = r.got.Append(t.Numbered(chunks)), r.written+length
		}
		// The last chunk is reported with the end of the span, which frees the lane.
		if r.written >= chunk.Size && next < r.span.Chunks.Hi {
			r.report(false)
		}
		return nil
	})
	if closeErr := writer.Close(); closeErr != nil {
		return writeError{closeErr}
	}
	if errors.Is(err, cargo.ErrDamaged) {
		return &badChunkError{t.Item, next}
	}
	return err
}

// report passes the news to the pull.
func (r *receipt) report(whole bool) {
	w, span, news := r.worker, r.span, r.news
	s, p := w.source, w.source.pull
	r.got, r.declined, r.written, r.read = nil, nil, 0, 0
	if s.id == p.engine.host.ID() {
		news.read = 0
	}
	p.engine.lanes.link(s.id).received.Add(news.read)
	p.tracker.update(func(now *Progress) { now.Bytes, now.Fetched = now.Bytes+news.written, now.Fetched+news.read })
	p.post(func() {
		if s.due = true; len(news.declined) > 0 {
			s.route.Refuse(span.Section.Page.ID, news.declined)
			s.trouble = errors.New("some of its files have changed or gone")
			p.stir()
		}
		if p.got(span, news.got); len(news.got) > 0 {
			s.failures = 0
		}
		if whole {
			w.spans, w.lastUsed = w.spans[1:], time.Now()
			p.plan.End(span)
		}
	})
}
