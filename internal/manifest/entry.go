// Package manifest is the format of the lists of files that publications point to.
package manifest

import (
	"strings"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
)

// Limits on an entry.
const (
	MaxPath     = 4096
	MaxFileSize = 64 << 40
)

// Reserved starts the names of the folders in which ferry keeps unfinished files. No path in a
// dataset has such an element.
const Reserved = ".ferry-partial"

// A Kind says what an entry is.
type Kind uint8

// The kinds of entry. Only empty folders have one of their own.
const (
	File Kind = iota
	Executable
	Folder
	// Withdrawn says that there is nothing at the path any more.
	Withdrawn
)

// TagLen is how many bytes of a publication's ID stand for it in an entry.
const TagLen = 8

// An Entry is one file or empty folder of a dataset.
type Entry struct {
	// Path is bytes, with slashes between its elements.
	Path    string     `cbor:"1,keyasint"`
	Kind    Kind       `cbor:"2,keyasint,omitempty"`
	Size    int64      `cbor:"3,keyasint,omitempty"`
	ModTime int64      `cbor:"4,keyasint,omitempty"` // Unix nanoseconds
	Hash    chunk.Hash `cbor:"5,keyasint"`
	Adler32 uint32     `cbor:"6,keyasint,omitempty"`
	Attrs   Attrs      `cbor:"7,keyasint,omitempty"`
	// Over is the tags of the publications whose entries at this path the author knew, and replaced. Any
	// other entry there is concurrent with this one.
	Over string `cbor:"8,keyasint,omitempty"`
}

// Resembles reports whether two entries have the same content.
func (e *Entry) Resembles(f *Entry) bool { return e.Hash == f.Hash && e.Kind == f.Kind }

// Empty is the hash of an entry with no bytes.
var Empty = chunk.Sum(nil)

// Totals counts files and their bytes.
type Totals struct {
	Files int64 `cbor:"1,keyasint,omitempty"`
	Bytes int64 `cbor:"2,keyasint,omitempty"`
}

// Add counts u too.
func (t *Totals) Add(u Totals) { t.Files, t.Bytes = t.Files+u.Files, t.Bytes+u.Bytes }

// Remove stops counting u.
func (t *Totals) Remove(u Totals) { t.Files, t.Bytes = t.Files-u.Files, t.Bytes-u.Bytes }

// Totals returns what the entry adds to a dataset's totals.
func (e *Entry) Totals() Totals {
	if e.Kind >= Folder {
		return Totals{}
	}
	return Totals{1, e.Size}
}

// Check checks an entry from a publisher or a peer.
func (e *Entry) Check() error {
	if err := CheckPath(e.Path); err != nil {
		return err
	}
	switch {
	case e.Kind > Withdrawn:
		return errkind.Invalid("%q is of unknown kind %d: upgrade ferry", e.Path, e.Kind)
	case e.Size < 0 || e.Size > MaxFileSize:
		return errkind.Invalid("%q has %d bytes, outside the file size limit of 64 TiB", e.Path, e.Size)
	case (e.Size == 0) != (e.Hash == Empty), e.Kind >= Folder && e.Size != 0:
		return errkind.Invalid("the size and hash of %q disagree", e.Path)
	case len(e.Over)%TagLen != 0:
		return errkind.Invalid("what %q replaces is malformed", e.Path)
	}
	return e.Attrs.Check()
}

// CheckPath checks that a path is within the limit, and stays inside its dataset's folder.
func CheckPath(path string) error {
	if len(path) > MaxPath {
		return errkind.Invalid("a path of %d bytes is over the path limit of %d", len(path), MaxPath)
	}
	for element := range strings.SplitSeq(path, "/") {
		switch {
		case element == "..", strings.HasPrefix(path, "/"):
			return errkind.Invalid("path %q leaves its folder", path)
		case element == "", element == ".", strings.IndexByte(element, 0) >= 0:
			return errkind.Invalid("path %q has an empty element, a lone dot or a NUL byte", path)
		case strings.HasPrefix(element, Reserved):
			return errkind.Invalid("path %q uses the reserved name %s", path, Reserved)
		}
	}
	return nil
}
