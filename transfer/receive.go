package transfer

import (
	"errors"
	"io"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// A receipt takes the answer to one span, on its worker's goroutine.
type receipt struct {
	worker *worker
	order
	news
}

// news is what a span has brought since the pull was last told.
type news struct {
	got, declined ranges.Set
	written, read int64
}

func (r *receipt) receive(lane io.Reader) (err error) {
	defer func() {
		// This comes first, or the pull might take the chunks for done, and end well.
		if isWriteError(err) {
			r.worker.source.pull.fail(err)
		}
		r.report(err == nil)
	}()
	files := statuses{lane: lane}
	for _, t := range r.section.within(r.span.Chunks) {
		part := t.chunks.Clip(r.span.Chunks)
		there, err := files.next()
		if there {
			err = r.receiveFile(lane, t, part)
		} else if err == nil {
			r.declined = r.declined.Append(part)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *receipt) receiveFile(lane io.Reader, t *target, part ranges.Range) error {
	writer, next := t.writer(), part.Lo
	err := t.proof.Receive(lane, t.Own(part), func(piece content.Piece) error {
		_, length := content.Extent(t.Size, piece.Chunks())
		r.read, next = r.read+length, t.Numbered(piece.Chunks()).Hi
		for _, chunks := range t.claim(piece.Chunks()) {
			if err := writer.Write(piece, chunks); err != nil {
				return writeError{err}
			}
			_, length := content.Extent(t.Size, chunks)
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
	if errors.Is(err, content.ErrDamaged) {
		return &badChunkError{t.Item, next}
	}
	return err
}

// report passes the news to the pull.
func (r *receipt) report(whole bool) {
	w, span, news := r.worker, r.span, r.news
	s, p := w.source, w.source.pull
	r.got, r.declined, r.written, r.read = nil, nil, 0, 0
	if s.local() {
		news.read = 0
	}
	r.ticket.Moved(news.read)
	p.tracker.update(func(now *Progress) { now.Bytes, now.Fetched = now.Bytes+news.written, now.Fetched+news.read })
	p.post(func() {
		s.count(news.read)
		s.due = true
		if len(news.declined) > 0 {
			s.route.Refuse(span.Section.Page.ID, news.declined)
			s.trouble = errors.New("some of its files have changed or gone")
			p.stir()
		}
		p.got(span, news.got)
		if len(news.got) > 0 {
			s.failures, s.lively = 0, time.Now()
		}
		if whole {
			w.spans, w.lastUsed = w.spans[1:], time.Now()
			p.plan.End(span)
		}
	})
}
