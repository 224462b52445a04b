package catalogdb

import (
	"bytes"
	"cmp"
	"fmt"
	"unicode/utf8"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

// Limits on a publication.
const (
	maxFiles   = 10_000_000
	maxMessage = 1024
	maxParents = 1024
	// maxDirectPages is the most pages that a record names. More are listed in index pages.
	maxDirectPages = 64
)

// A publication is the payload of a record whose subject is the dataset's name.
type publication struct {
	// Parents are the latest publications that the author knew.
	Parents []chunk.Hash `cbor:"1,keyasint,omitempty"`
	// Depth is one more than that of the deepest parent.
	Depth int64 `cbor:"2,keyasint"`
	// Pages hold the entries or, if Indexed, list the pages that do.
	Pages   []chunk.Hash `cbor:"3,keyasint,omitempty"`
	Indexed bool         `cbor:"4,keyasint,omitempty"`
	// Totals are the whole dataset's after this publication, so that listing needs no manifest.
	// They are absent if the author could not know them.
	Totals *manifest.Totals  `cbor:"5,keyasint,omitempty"`
	Attrs  map[string]string `cbor:"6,keyasint,omitempty"`
	Unset  []string          `cbor:"7,keyasint,omitempty"`
	// Inline is the only page, in place of Pages.
	Inline []byte `cbor:"8,keyasint,omitempty"`
	// Changes and Message are for people.
	Changes   catalog.Changes `cbor:"9,keyasint"`
	Message   string          `cbor:"10,keyasint,omitempty"`
	Withdraws bool            `cbor:"11,keyasint,omitempty"`
	Closes    bool            `cbor:"12,keyasint,omitempty"`
	// Access repeats who may read, so that no site can have the files and not know that.
	Access *Access `cbor:"13,keyasint,omitempty"`
	// Mending writes off publications that are lost, or restores them.
	Mending *Mending `cbor:"20,keyasint,omitempty"`
}

// A rank is a publication's place in the fold. It follows its ancestors', and owes nothing to a
// clock.
type rank struct {
	_     struct{} `cbor:",toarray"`
	Depth int64
	ID    chunk.Hash
}

func (r rank) compare(s rank) int {
	return cmp.Or(cmp.Compare(r.Depth, s.Depth), bytes.Compare(r.ID[:], s.ID[:]))
}

func (r rank) key() string { return fmt.Sprintf("%016x%s", r.Depth, r.ID) }

// Check checks the form of a publication or a decree, and returns the name of its dataset.
func Check(r record.Record) (name Name, err error) {
	if r.Kind == record.Decree {
		name, _, err = decodeControlRecord(r)
	} else {
		name, _, err = decodePublication(r)
	}
	return name, err
}

func decodePayload[T any](r record.Record) (name Name, payload T, err error) {
	if name, err = catalog.ParseName(r.Subject); err != nil {
		return "", payload, err
	} else if r.Topic != Topic(name) {
		return "", payload, errkind.Invalid("a record about %s is filed under scope %q", name, r.Scope)
	}
	payload, err = wire.Decode[T](r.Payload)
	return name, payload, err
}

func decodePublication(r record.Record) (Name, publication, error) {
	name, p, err := decodePayload[publication](r)
	return name, p, cmp.Or(err, p.check(name))
}

func (p *publication) check(name Name) error {
	_, err := manifest.PackAttrs(p.Attrs)
	for _, unset := range p.Unset {
		err = cmp.Or(err, trust.CheckName("attribute name", unset))
	}
	err = cmp.Or(err, p.Access.check())
	switch {
	case p.Depth < 1 || p.Depth > 1<<48 || len(p.Parents) > maxParents || len(p.Pages) > maxDirectPages:
		return errkind.Invalid("a publication of %s is over the limit on its depth, parents or pages", name)
	case p.Mending.Len() > MaxMended:
		return errkind.Invalid("a publication of %s mends more than the limit of %d others", name, MaxMended)
	case len(p.Inline) > 0 && (len(p.Pages) > 0 || p.Indexed):
		return errkind.Invalid("a publication of %s has two manifests", name)
	case p.Totals != nil && (p.Totals.Files < 0 || p.Totals.Bytes < 0):
		return errkind.Invalid("a publication of %s has negative totals", name)
	case p.Totals != nil && p.Totals.Files > maxFiles:
		return tooManyFiles(name)
	case len(p.Message) > maxMessage || !utf8.ValidString(p.Message):
		return errkind.Invalid("a message must be UTF-8 within the limit of %d bytes", maxMessage)
	}
	return err
}

func tooManyFiles(name Name) error {
	return errkind.Invalid("%s would be over the limit of %d files a dataset", name, maxFiles)
}
