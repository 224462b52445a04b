package catalogdb

import (
	"cmp"
	"iter"
	"time"

	"github.com/ferrymesh/ferry/internal/kv"
)

var (
	stocks      = kv.Table[Stock]("stock")
	scopeStocks = kv.Table[int64]("scope-stock")
)

// A Stock is the bytes that a dataset takes up in the storage root.
type Stock struct {
	Dataset Name `cbor:"1,keyasint"`
	// Replica is its files, Aside their earlier versions, and Partial the unfinished ones that a transfer has left.
	Replica int64 `cbor:"2,keyasint,omitempty"`
	Aside   int64 `cbor:"3,keyasint,omitempty"`
	Partial int64 `cbor:"4,keyasint,omitempty"`
	// Used is when a file last came or was read, in Unix milliseconds.
	Used int64 `cbor:"5,keyasint,omitempty"`
}

// Total returns all its bytes.
func (s Stock) Total() int64 { return s.Replica + s.Aside + s.Partial }

// rooted returns a file's size if it lies in the storage root.
func (p Place) rooted(size int64) int64 {
	if p.Folder != "" {
		return 0
	}
	return size
}

func restock(tx *kv.Tx, name Name, change func(*Stock)) error {
	s, _, stockErr := stocks.Get(tx, folderOf(name))
	total, _, err := scopeStocks.Get(tx, name.Scope())
	before := s.Total()
	if change(&s); before == 0 && s.Total() == 0 {
		return cmp.Or(stockErr, err)
	} else if s.Dataset = name; s.Total() == 0 {
		stocks.Delete(tx, folderOf(name))
	} else {
		stocks.Put(tx, folderOf(name), s)
	}
	scopeStocks.Put(tx, name.Scope(), total+s.Total()-before)
	return cmp.Or(stockErr, err)
}

// Stock returns a dataset's.
func (c *Catalog) Stock(name Name) (Stock, error) {
	s, _, err := stocks.Get(c.db, folderOf(name))
	return s, err
}

// Stocks yields those that are not empty.
func (c *Catalog) Stocks() iter.Seq2[Stock, error] { return stocks.Values(c.db, "") }

// Usage returns their totals by scope.
func (c *Catalog) Usage() (map[string]int64, error) {
	usage := map[string]int64{}
	for row, err := range scopeStocks.Scan(c.db, "") {
		if err != nil {
			return nil, err
		} else if row.Value != 0 {
			usage[row.Key] = row.Value
		}
	}
	return usage, nil
}

// NoteUse records that a dataset was read.
func (c *Catalog) NoteUse(name Name, at time.Time) error {
	return c.db.Update(func(tx *kv.Tx) error { return restock(tx, name, func(s *Stock) { s.Used = at.UnixMilli() }) })
}

// NotePartial records the bytes of a dataset's unfinished files.
func (c *Catalog) NotePartial(name Name, bytes int64) error {
	return c.db.Update(func(tx *kv.Tx) error { return restock(tx, name, func(s *Stock) { s.Partial = bytes }) })
}
