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

// A note is a sequence of frames. Each frame consists of frameStart, a CRC-32C of the rest of the frame, one byte for
// the kind, a four-byte length, and that many bytes of data. Damage loses only the frames that it touches, because a
// reader can search for the next frameStart.
const (
	frameStart  = "\xfeFRY"
	headerBytes = len(frameStart) + 4 + 1 + 4

	// noteBytes is the size at which a writer ends a note and starts another.
	noteBytes = 4 << 20
	// maxNoteBytes is the largest note that is read. It leaves room for one more frame after noteBytes.
	maxNoteBytes = 8 << 20
)

// A frameKind says what a frame holds. A reader skips kinds that it does not know.
type frameKind byte

const (
	// recordFrame is a signed record, in its wire format.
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

// parseFrames returns the intact frames of a note, and reports whether the whole note was intact.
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

// parseFrame parses the frame at the start of note, and reports whether it is intact.
func parseFrame(note []byte) (frame, bool) {
	if len(note) < headerBytes || !bytes.HasPrefix(note, []byte(frameStart)) {
		return frame{}, false
	}

	sum := binary.BigEndian.Uint32(note[len(frameStart):])
	rest := note[len(frameStart)+4:] // The kind, the length and the data.
	end := 5 + uint64(binary.BigEndian.Uint32(rest[1:]))
	if end > uint64(len(rest)) || crc32.Checksum(rest[:end], castagnoli) != sum {
		return frame{}, false
	}
	return frame{frameKind(rest[0]), rest[5:end]}, true
}

// A guard counts the records that restrict access to a dataset. Recovery must find all of them before it uses any of
// the dataset's notes. The guard is part of each note's name, so that it survives damage to the note's contents.
type guard struct {
	// Members counts the mesh's certificates, revocations and keep records.
	Members int
	catalogdb.Controls
}

// A noteName is the parsed file name of a note.
type noteName struct {
	// Sequence is higher than that of every note that the folder had before.
	Sequence int64
	Bytes    int
	Guard    guard
}

const nameFormat = "%d-%d-m%d-r%d-o%d-c%d"

func (n noteName) String() string {
	g := n.Guard
	return fmt.Sprintf(nameFormat, n.Sequence, n.Bytes, g.Members, g.Statements, g.Order, g.Closings)
}

func parseNoteName(text string) (n noteName, ok bool) {
	g := &n.Guard
	_, err := fmt.Sscanf(text, nameFormat, &n.Sequence, &n.Bytes, &g.Members, &g.Statements, &g.Order, &g.Closings)
	return n, err == nil && n.String() == text
}

func bySequence(a, b noteName) int { return cmp.Compare(a.Sequence, b.Sequence) }

// listNotes returns the notes of a folder, oldest first. It skips files that are not notes.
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
	// damaged means that the note has permanently lost some frames.
	damaged
	// unreadable means that the pool could not read the note. A later attempt might succeed.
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
