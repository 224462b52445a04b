package description

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"path"
	"slices"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// A note is a run of frames. Each frame is frameStart, a CRC-32C of the rest, a kind, a length of four bytes, and that
// many bytes. Damage therefore costs only the frames that it touches: a reader looks for the next frameStart.
const (
	frameStart  = "\xfeFRY"
	headerBytes = len(frameStart) + 4 + 1 + 4

	// A note is ended once it has noteBytes. With one more frame it is still below maxNoteBytes.
	noteBytes, maxNoteBytes = 4 << 20, 8 << 20
)

// A frameKind says what a frame holds. A reader skips kinds that it does not know.
type frameKind byte

const (
	// recordFrame is a signed record, as it is sent.
	recordFrame frameKind = iota + 1
	// pageFrame is a page of a list of files.
	pageFrame
	// placeFrame is the path of a folder outside the pool, in which the site had some of the dataset's files.
	placeFrame
)

type frame struct {
	kind frameKind
	data []byte
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func appendFrame(note []byte, f frame) []byte {
	note = append(note, frameStart...)
	sumAt := len(note)
	note = append(note, 0, 0, 0, 0, byte(f.kind))
	note = binary.BigEndian.AppendUint32(note, uint32(len(f.data)))
	note = append(note, f.data...)
	binary.BigEndian.PutUint32(note[sumAt:], crc32.Checksum(note[sumAt+4:], castagnoli))
	return note
}

// parseFrames returns the frames of a note that are intact, and whether those are all of the note.
func parseFrames(note []byte) (frames []frame, whole bool) {
	whole = true
	for len(note) > 0 {
		f, ok := parseFrame(note)
		if ok {
			frames = append(frames, f)
			note = note[headerBytes+len(f.data):]
			continue
		}

		whole = false
		next := bytes.Index(note[1:], []byte(frameStart))
		if next < 0 {
			break
		}
		note = note[1+next:]
	}
	return frames, whole
}

func parseFrame(note []byte) (frame, bool) {
	if len(note) < headerBytes || !bytes.HasPrefix(note, []byte(frameStart)) {
		return frame{}, false
	}
	sum, rest := binary.BigEndian.Uint32(note[len(frameStart):]), note[len(frameStart)+4:]
	end := 5 + uint64(binary.BigEndian.Uint32(rest[1:]))
	if end > uint64(len(rest)) || crc32.Checksum(rest[:end], castagnoli) != sum {
		return frame{}, false
	}
	return frame{frameKind(rest[0]), rest[5:end]}, true
}

// A guard says which records a folder's notes must yield before any of them is believed. It is part of each note's
// name, so that it outlives damage to the note.
type guard struct {
	// Members counts the mesh's certificates, revocations and keep records.
	Members int
	catalogdb.Controls
}

// A noteName describes one note of a folder.
type noteName struct {
	// Sequence is higher than that of every note that the folder had before.
	Sequence int64
	Bytes    int
	Guard    guard
}

const nameFormat = "%d-%d-m%d-r%d-o%d-c%d"

func (n noteName) String() string {
	return fmt.Sprintf(nameFormat, n.Sequence, n.Bytes, n.Guard.Members, n.Guard.Statements, n.Guard.Order, n.Guard.Closings)
}

func parseNoteName(text string) (n noteName, ok bool) {
	g := &n.Guard
	_, err := fmt.Sscanf(text, nameFormat, &n.Sequence, &n.Bytes, &g.Members, &g.Statements, &g.Order, &g.Closings)
	return n, err == nil && n.String() == text
}

func bySequence(a, b noteName) int { return cmp.Compare(a.Sequence, b.Sequence) }

// listNotes returns the notes of a folder, the oldest first. It passes over files that are not notes.
func listNotes(notes pool.Notes, folder string) (names []noteName, _ error) {
	for file, err := range notes.ListNotes(folder) {
		if err != nil {
			return nil, err
		}
		if name, ok := parseNoteName(path.Base(file)); ok && path.Dir(file) == folder {
			names = append(names, name)
		}
	}
	slices.SortFunc(names, bySequence)
	return names, nil
}

// A condition is the state in which a note was found.
type condition int

const (
	intact condition = iota
	// damaged is a note that has lost some frames for good.
	damaged
	// unreadable is a note that the pool could not read, and might read at another try.
	unreadable
)

// readNote returns the frames of a note that can be read. It fails only if the pool has gone offline.
func readNote(from pool.Pool, folder string, name noteName) ([]frame, condition, error) {
	data, err := from.ReadNote(folder+"/"+name.String(), maxNoteBytes)
	if err != nil {
		return nil, unreadable, from.Online()
	}
	frames, whole := parseFrames(data)
	if !whole || len(data) != name.Bytes {
		return frames, damaged, nil
	}
	return frames, intact, nil
}

func removeNotes(notes pool.Notes, folder string, names []noteName) error {
	for _, name := range names {
		if err := notes.RemoveNote(folder + "/" + name.String()); err != nil {
			return err
		}
	}
	return nil
}
