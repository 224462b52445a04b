package replica

import (
	"encoding/hex"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
)

// contents leads from a hash to the copy that last had it. The copy may have changed or gone since.
var contents = kv.Table[location]("content")

// A location names a copy.
type location struct {
	_       struct{} `cbor:",toarray"`
	Dataset catalog.Name
	Path    string
}

func contentKey(hash chunk.Hash) string { return hex.EncodeToString(hash[:12]) }

// FindContent returns the dataset and path at which this site last stored some content.
func (s *Store) FindContent(hash chunk.Hash) (name catalog.Name, path string, found bool, err error) {
	last, found, err := contents.Get(s.db, contentKey(hash))
	return last.Dataset, last.Path, found, err
}
