package node

import "github.com/ferrymesh/ferry/internal/text"

// A Path is a file's name, which may hold any bytes. In JSON, a byte that is not part of valid
// UTF-8 is written as one of \udc80 to \udcff, which Python's os.fsencode turns back into it.
type Path string

// MarshalJSON implements [json.Marshaler].
func (p Path) MarshalJSON() ([]byte, error) { return text.Path(p).MarshalJSON() }

// UnmarshalJSON implements [json.Unmarshaler].
func (p *Path) UnmarshalJSON(data []byte) error { return (*text.Path)(p).UnmarshalJSON(data) }
