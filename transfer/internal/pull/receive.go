package pull

import (
	"errors"
	"io"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// errFilesAbsent is the trouble of a source that has offered files, and then could not send them.
var errFilesAbsent = errors.New("some of its files have changed or gone")

// A spanReceiver reads, verifies and writes the response to one span request. It runs on its worker's goroutine.
type spanReceiver struct {
	spanRequest
	worker     *worker
	unreported spanProgress
}

// spanProgress is what a span has delivered since the last report to the pull.
type spanProgress struct {
	written ranges.Set // the chunks that have been verified and written, numbered as in the page
	absent  ranges.Set // the chunks that the holder could not send

	writtenBytes int64
	readBytes    int64 // includes the chunks that another lane had delivered first
}

// receive reads the whole response, and reports the result to the pull.
func (r *spanReceiver) receive(lane io.Reader) error {
	err := r.receiveFiles(lane)
	if isWriteError(err) {
		// This must come before the report. Otherwise the pull might count the last chunks, and end without an error.
		r.worker.source.pull.cancel(err)
	}
	r.report(err == nil)
	return err
}

func (r *spanReceiver) receiveFiles(lane io.Reader) error {
	statuses := protocol.StatusReader{Lane: lane}
	for _, t := range r.section.targetsIn(r.span.Chunks) {
		chunks := t.chunks.Clip(r.span.Chunks)
		present, err := statuses.Next()
		if err != nil {
			return err
		}
		if !present {
			r.unreported.absent = r.unreported.absent.Append(chunks)
			continue
		}
		if err := r.receiveFile(lane, t, chunks); err != nil {
			return err
		}
	}
	return nil
}

// receiveFile reads some chunks of one file, numbered as in the page. Only verified chunks reach the writer.
func (r *spanReceiver) receiveFile(lane io.Reader, t *target, chunks ranges.Range) error {
	writer := t.newWriter()
	next := chunks.Lo // the first chunk that has not been verified
	err := t.proof.Receive(lane, t.ToFileChunks(chunks), func(piece content.Piece) error {
		next = t.ToPageChunks(piece.Chunks()).Hi
		if err := r.writePiece(t, writer, piece); err != nil {
			return writeError{err}
		}
		// The span's last chunk is not reported here, but together with the end of the span. The worker is then idle
		// by the time the pull sees that it is done, so the lane can be kept.
		if r.unreported.writtenBytes >= chunk.Size && next < r.span.Chunks.Hi {
			r.report(false)
		}
		return nil
	})

	if closeErr := writer.Close(); closeErr != nil {
		return writeError{closeErr}
	}
	if errors.Is(err, content.ErrDamaged) {
		return &badChunkError{Item: t.Item, number: next}
	}
	return err
}

// writePiece writes the verified chunks that no other lane has delivered first.
func (r *spanReceiver) writePiece(t *target, writer pool.ChunkWriter, piece content.Piece) error {
	_, length := content.Extent(t.Size, piece.Chunks())
	r.unreported.readBytes += length

	for _, chunks := range t.claim(piece.Chunks()) {
		if err := writer.Write(piece, chunks); err != nil {
			return err
		}
		_, length := content.Extent(t.Size, chunks)
		r.unreported.written = r.unreported.written.Append(t.ToPageChunks(chunks))
		r.unreported.writtenBytes += length
	}
	return nil
}

// report passes the span's progress to the link, the tracker and the pull. complete says that the whole response has
// been read.
func (r *spanReceiver) report(complete bool) {
	w := r.worker
	span := r.span
	delta := r.takeUnreported()

	r.reservation.Moved(delta.readBytes)
	w.source.pull.tracker.update(func(progress *Progress) {
		progress.Bytes += delta.writtenBytes
		progress.Fetched += delta.readBytes
	})
	w.source.pull.post(func() { w.recordProgress(span, delta, complete) })
}

func (r *spanReceiver) takeUnreported() spanProgress {
	delta := r.unreported
	r.unreported = spanProgress{}
	if r.worker.source.local {
		delta.readBytes = 0 // Bytes from this site's own copies do not count as fetched.
	}
	return delta
}

// recordProgress applies a report about the worker's oldest open span. It runs on the pull's goroutine.
func (w *worker) recordProgress(span *sched.Span, delta spanProgress, complete bool) {
	s := w.source
	p := s.pull
	s.countFetched(delta.readBytes)
	s.needsDispatch = true

	if len(delta.absent) > 0 {
		s.route.Exclude(span.Section.Page.ID, delta.absent)
		s.trouble = errFilesAbsent
		p.redispatchAll()
	}
	if len(delta.written) > 0 {
		p.chunksArrived(span, delta.written)
		s.failures = 0
		s.lastHealthy = time.Now()
	}
	if complete {
		w.spans = w.spans[1:]
		w.lastUsed = time.Now()
		p.plan.EndSpan(span)
	}
}
