// Package manifest defines the format of a manifest, which is the list of files that a publication points to.
//
// A manifest has one [Entry] for each path. It is cut into pages of up to [MaxEntries] entries, and each [Page] is
// named by its hash, so that pages can be fetched from any site and verified separately. An [Item] is an entry together
// with its position in a page. Package catalogdb combines the manifests of a dataset's publications.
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

// Reserved is the prefix of the names of the folders in which ferry keeps unfinished files. No element of a path in a
// dataset may start with it.
const Reserved = ".ferry-partial"

// A Kind says what an entry is.
type Kind uint8

// The kinds of entry. A folder has an entry only if it is empty.
const (
	File Kind = iota
	Executable
	Folder
	// Withdrawn says that there is nothing at the path any more.
	Withdrawn
)

// TagLen is the length of a tag, which is the first bytes of a publication's ID. See [Entry.Replaces].
const TagLen = 8

// An Entry is one file or empty folder of a dataset.
type Entry struct {
	// Path is relative to the dataset, with slashes between its elements. It need not be valid UTF-8.
	Path    string     `cbor:"1,keyasint"`
	Kind    Kind       `cbor:"2,keyasint,omitempty"`
	Size    int64      `cbor:"3,keyasint,omitempty"`
	ModTime int64      `cbor:"4,keyasint,omitempty"` // Unix nanoseconds
	Hash    chunk.Hash `cbor:"5,keyasint"`
	Adler32 uint32     `cbor:"6,keyasint,omitempty"`
	Attrs   Attrs      `cbor:"7,keyasint,omitempty"`
	// Replaces lists the publications whose entries at this path the author knew and replaced, as their tags joined
	// together. Any other entry at the path is concurrent with this entry, and may conflict with it.
	Replaces string `cbor:"8,keyasint,omitempty"`
}

// SameContent reports whether two entries have the same content and kind. It ignores times and attributes.
func (e *Entry) SameContent(f *Entry) bool { return e.Hash == f.Hash && e.Kind == f.Kind }

// Empty is the hash of an entry with no bytes.
var Empty = chunk.Sum(nil)

// Totals counts files and their bytes.
type Totals struct {
	Files int64 `cbor:"1,keyasint,omitempty"`
	Bytes int64 `cbor:"2,keyasint,omitempty"`
}

// Add adds u to t.
func (t *Totals) Add(u Totals) {
	t.Files += u.Files
	t.Bytes += u.Bytes
}

// Remove subtracts u from t.
func (t *Totals) Remove(u Totals) {
	t.Files -= u.Files
	t.Bytes -= u.Bytes
}

// Totals returns the entry's contribution to a dataset's totals. Folders and withdrawals contribute nothing.
func (e *Entry) Totals() Totals {
	if e.Kind >= Folder {
		return Totals{}
	}
	return Totals{Files: 1, Bytes: e.Size}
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
	case len(e.Replaces)%TagLen != 0:
		return errkind.Invalid("the list of entries that %q replaces is malformed", e.Path)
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
