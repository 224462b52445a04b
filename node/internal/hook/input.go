package hook

import (
	"fmt"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/text"
)

// input is the JSON object that a hook reads on its standard input.
type input struct {
	Event Event  `json:"event"`
	Site  string `json:"site"`
	Facts
	Files []file `json:"files"`
}

// Facts are the parts of a hook's input that depend on the event.
type Facts struct {
	// Time is when the event happened. The Runner fills it in.
	Time    time.Time       `json:"time" cbor:"-"`
	Dataset catalog.Name    `json:"dataset,omitempty" cbor:"1,keyasint,omitempty"`
	Version catalog.Version `json:"version,omitempty" cbor:"2,keyasint,omitempty"`
	// By names the author of a publication, or the site that has made a copy.
	By string `json:"by,omitempty" cbor:"3,keyasint,omitempty"`
	// Complete says whether the site that has made a copy has all the dataset's files.
	Complete *bool `json:"complete,omitempty" cbor:"4,keyasint,omitempty"`
	// Job is the ID of the job that has failed.
	Job string `json:"job,omitempty" cbor:"5,keyasint,omitempty"`
	// Kind classifies a failure or an alarm, and Reason describes it.
	Kind   string `json:"kind,omitempty" cbor:"6,keyasint,omitempty"`
	Reason string `json:"reason,omitempty" cbor:"7,keyasint,omitempty"`
}

// A file describes one file in a hook's input.
type file struct {
	// Path is the file's path in the dataset, and Location its path on this site's disk.
	Path     text.Path         `json:"path"`
	Location text.Path         `json:"location,omitempty"`
	Size     int64             `json:"size"`
	BLAKE3   string            `json:"blake3"`
	Adler32  string            `json:"adler32"`
	Attrs    map[string]string `json:"attrs"`
}

func describeFile(e *manifest.Entry, location string) file {
	return file{
		Path:     text.Path(e.Path),
		Location: text.Path(location),
		Size:     e.Size,
		BLAKE3:   e.Hash.String(),
		Adler32:  fmt.Sprintf("%08x", e.Adler32),
		Attrs:    e.Attrs.Map(),
	}
}
