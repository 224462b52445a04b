package description

import (
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

const (
	// A note of up to smallNoteBytes is always merged with the next, so that most datasets have one note.
	smallNoteBytes = 16 << 10
	// A note of up to reserveBytes is written without checking the free space, so it may use the space that the pool
	// keeps free of dataset files.
	reserveBytes = 64 << 10
)

// A noteWriter adds frames to one folder of notes. Its first error is returned by every later call.
type noteWriter struct {
	pool   pool.Pool
	folder string
	guard  guard
	// obsolete reports whether a frame should be dropped when notes are merged. It may be nil.
	obsolete func(frame) bool

	old     []noteName // The notes that the folder had at the start, oldest first.
	written []noteName // The notes that this writer has written.
	buffer  []byte     // The frames of the next note.
	err     error
}

// add appends a frame, and writes a note if the buffer is full.
func (w *noteWriter) add(kind frameKind, data []byte) error {
	if w.err != nil {
		return w.err
	}
	w.buffer = appendFrame(w.buffer, frame{kind, data})
	if len(w.buffer) >= noteBytes {
		w.err = w.endNote()
	}
	return w.err
}

// endNote writes the buffered frames as a new note.
func (w *noteWriter) endNote() error {
	if len(w.buffer) == 0 {
		return nil
	}
	if len(w.buffer) > reserveBytes {
		free, err := w.pool.Free()
		if err != nil {
			return err
		}
		if free < int64(len(w.buffer)) {
			return disk.ErrFull
		}
	}

	name := noteName{Sequence: 1 + int64(len(w.written)), Bytes: len(w.buffer), Guard: w.guard}
	if len(w.old) > 0 {
		name.Sequence += w.old[len(w.old)-1].Sequence
	}
	if err := w.pool.WriteNote(w.folder+"/"+name.String(), w.buffer); err != nil {
		return err
	}
	w.written = append(w.written, name)
	w.buffer = w.buffer[:0]
	return nil
}

// replace makes the new frames durable, removes all older notes, and returns the number of notes.
func (w *noteWriter) replace() (notes int, _ error) {
	return w.finish(0)
}

// extend makes the new frames durable, and returns the number of notes in the folder. It merges the frames with the
// latest notes, as long as those are not much larger. The sizes of a folder's notes therefore grow geometrically, and
// each frame is rewritten only a few times. If a note to be merged is not intact, extend changes nothing and returns
// mustRewrite.
func (w *noteWriter) extend() (notes int, mustRewrite bool, _ error) {
	kept := len(w.old)
	for w.err == nil && len(w.written) == 0 && len(w.buffer) > 0 && kept > 0 {
		last := w.old[kept-1]
		if last.Bytes > max(2*len(w.buffer), smallNoteBytes) || last.Bytes+len(w.buffer) > noteBytes {
			break
		}

		frames, found, err := readNote(w.pool, w.folder, last)
		if err != nil || found != intact {
			return 0, err == nil, err
		}
		for _, f := range frames {
			if w.obsolete == nil || !w.obsolete(f) {
				w.buffer = appendFrame(w.buffer, f)
			}
		}
		kept--
	}

	notes, err := w.finish(kept)
	return notes, false, err
}

// finish writes the last note, and then removes the old notes except for the first kept. It returns the number of notes
// in the folder.
func (w *noteWriter) finish(kept int) (notes int, _ error) {
	if w.err != nil {
		return 0, w.err
	}
	if err := w.endNote(); err != nil {
		return 0, err
	}
	return kept + len(w.written), removeNotes(w.pool, w.folder, w.old[kept:])
}
