package node

import "github.com/ferrymesh/ferry/internal/text"

// A Path is a file's name, which may contain any bytes. In JSON, a byte that is not part of valid UTF-8 is written as
// an escape from \udc80 to \udcff. Python's os.fsencode turns such an escape back into the byte.
type Path string

// MarshalJSON implements [json.Marshaler].
func (p Path) MarshalJSON() ([]byte, error) { return text.Path(p).MarshalJSON() }

// UnmarshalJSON implements [json.Unmarshaler].
func (p *Path) UnmarshalJSON(data []byte) error { return (*text.Path)(p).UnmarshalJSON(data) }
