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
	maxFiles   = 10_000_000 // in the dataset
	maxMessage = 1024       // bytes
	maxParents = 1024
	maxDepth   = 1 << 48
	// maxDirectPages is the most pages that a record names. A longer manifest is listed in index pages.
	maxDirectPages = 64
)

// A publication is one change to a dataset. It is the payload of a record whose subject is the dataset's name.
type publication struct {
	// Parents are the latest publications that the author knew.
	Parents []chunk.Hash `cbor:"1,keyasint,omitempty"`
	// Depth is one more than the depth of the deepest parent, or 1 if there is no parent.
	Depth int64 `cbor:"2,keyasint"`
	// Pages are the pages of the manifest. If Indexed is set, they are index pages, which list the pages of entries.
	Pages   []chunk.Hash `cbor:"3,keyasint,omitempty"`
	Indexed bool         `cbor:"4,keyasint,omitempty"`
	// Totals are the whole dataset's totals after this publication, so that datasets can be listed without fetching
	// manifests. Totals is nil if the author could not know them.
	Totals *manifest.Totals `cbor:"5,keyasint,omitempty"`
	// Attrs are the dataset attributes that the publication sets, and Unset names the attributes that it removes.
	Attrs map[string]string `cbor:"6,keyasint,omitempty"`
	Unset []string          `cbor:"7,keyasint,omitempty"`
	// Inline holds the manifest's only page if that travels in the record. Pages is then empty.
	Inline []byte `cbor:"8,keyasint,omitempty"`
	// Changes and Message describe the publication to people, and do not affect the fold.
	Changes catalog.Changes `cbor:"9,keyasint"`
	Message string          `cbor:"10,keyasint,omitempty"`
	// Withdraws and Closes are described at [Intent].
	Withdraws bool `cbor:"11,keyasint,omitempty"`
	Closes    bool `cbor:"12,keyasint,omitempty"`
	// Access repeats the dataset's readers, so that a site cannot learn of files without learning who may read them.
	Access *Access `cbor:"13,keyasint,omitempty"`
	// Mending writes off publications that are lost, or restores them.
	Mending *Mending `cbor:"20,keyasint,omitempty"`
}

// A rank orders the publications of a dataset: by depth, and then by ID. A publication always outranks its ancestors,
// and no clock is involved, so all sites agree on the order.
type rank struct {
	_     struct{} `cbor:",toarray"`
	Depth int64
	ID    chunk.Hash
}

func (r rank) compare(s rank) int {
	return cmp.Or(cmp.Compare(r.Depth, s.Depth), bytes.Compare(r.ID[:], s.ID[:]))
}

// key returns the rank in a form that sorts in the same order as compare.
func (r rank) key() string { return fmt.Sprintf("%016x%s", r.Depth, r.ID) }

// Check validates the form of a publication or a control record, and returns the name of its dataset. It does not
// check the author's rights.
func Check(r record.Record) (name Name, err error) {
	if r.Kind == record.Control {
		name, _, err = decodeControlRecord(r)
	} else {
		name, _, err = decodePublication(r)
	}
	return name, err
}

// decodePayload decodes a record about a dataset, and checks that the record is filed under that dataset's topic.
func decodePayload[T any](r record.Record) (name Name, payload T, err error) {
	name, err = catalog.ParseName(r.Subject)
	if err != nil {
		return "", payload, err
	}
	if r.Topic != Topic(name) {
		return "", payload, errkind.Invalid("a record about %s is filed under scope %q", name, r.Scope)
	}
	payload, err = wire.Decode[T](r.Payload)
	return name, payload, err
}

// decodePublication decodes and validates a publication, and returns the name of its dataset.
func decodePublication(r record.Record) (Name, publication, error) {
	name, p, err := decodePayload[publication](r)
	if err != nil {
		return name, p, err
	}
	return name, p, p.check(name)
}

// check validates a publication from this site or from a peer.
func (p *publication) check(name Name) error {
	switch {
	case p.Depth < 1 || p.Depth > maxDepth || len(p.Parents) > maxParents || len(p.Pages) > maxDirectPages:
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

	if _, err := manifest.PackAttrs(p.Attrs); err != nil {
		return err
	}
	for _, unset := range p.Unset {
		if err := trust.CheckName("attribute name", unset); err != nil {
			return err
		}
	}
	return p.Access.check()
}

func tooManyFiles(name Name) error {
	return errkind.Invalid("%s would be over the limit of %d files a dataset", name, maxFiles)
}
