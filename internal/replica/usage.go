package replica

import (
	"iter"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
)

var (
	// datasetUsage has a row for each dataset that uses any room.
	datasetUsage = kv.Table[DiskUsage]("stock")
	// scopeUsage has the total bytes of each scope's datasets, for the quotas.
	scopeUsage = kv.Table[int64]("scope-stock")
)

// A DiskUsage says how many bytes a dataset uses in the site's pool.
type DiskUsage struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	// Replica counts the managed copies, Aside the files that were set aside, and Partial the files that a transfer
	// left unfinished.
	Replica int64 `cbor:"2,keyasint,omitempty"`
	Aside   int64 `cbor:"3,keyasint,omitempty"`
	Partial int64 `cbor:"4,keyasint,omitempty"`
	// Used is when a file last arrived or was read, in Unix milliseconds.
	Used int64 `cbor:"5,keyasint,omitempty"`
}

// Total returns all of the dataset's bytes.
func (u DiskUsage) Total() int64 { return u.Replica + u.Aside + u.Partial }

// changeUsage applies a change to a dataset's usage, and updates the total of the dataset's scope to match.
func changeUsage(tx *kv.Tx, name catalog.Name, change func(*DiskUsage)) error {
	key := catalogdb.FolderOf(name)
	usage, _, err := datasetUsage.Get(tx, key)
	if err != nil {
		return err
	}
	inScope, _, err := scopeUsage.Get(tx, name.Scope())
	if err != nil {
		return err
	}

	before := usage.Total()
	usage.Dataset = name
	change(&usage)

	switch {
	case usage.Total() != 0:
		datasetUsage.Put(tx, key, usage)
	case before != 0:
		datasetUsage.Delete(tx, key)
	default:
		return nil
	}
	scopeUsage.Put(tx, name.Scope(), inScope+usage.Total()-before)
	return nil
}

// Usage returns how much of the pool a dataset uses.
func (s *Store) Usage(name catalog.Name) (DiskUsage, error) {
	usage, _, err := datasetUsage.Get(s.db, catalogdb.FolderOf(name))
	return usage, err
}

// Usages yields the usage of each dataset that takes any room.
func (s *Store) Usages() iter.Seq2[DiskUsage, error] { return datasetUsage.Values(s.db, "") }

// UsageByScope returns how many bytes of the pool each scope uses.
func (s *Store) UsageByScope() (map[string]int64, error) {
	usage := map[string]int64{}
	for row, err := range scopeUsage.Scan(s.db, "") {
		if err != nil {
			return nil, err
		}
		if row.Value != 0 {
			usage[row.Key] = row.Value
		}
	}
	return usage, nil
}

// NoteUse records that a dataset was read.
func (s *Store) NoteUse(name catalog.Name, at time.Time) error {
	return s.db.Update(func(tx *kv.Tx) error {
		return changeUsage(tx, name, func(u *DiskUsage) { u.Used = at.UnixMilli() })
	})
}

// UncountUnfinished takes a replica's unfinished files out of its usage. The caller has removed the files, or has made
// a reservation that covers them.
func (s *Store) UncountUnfinished(name catalog.Name) error { return s.setPartial(name, 0) }

// CountUnfinished measures a replica's unfinished files, and counts them in its usage.
func (s *Store) CountUnfinished(name catalog.Name) error {
	bytes, _ := s.replica(name).Unfinished()
	return s.setPartial(name, bytes)
}

func (s *Store) setPartial(name catalog.Name, bytes int64) error {
	if usage, err := s.Usage(name); err == nil && usage.Partial == bytes {
		return nil
	}
	return s.db.Update(func(tx *kv.Tx) error {
		return changeUsage(tx, name, func(u *DiskUsage) { u.Partial = bytes })
	})
}
