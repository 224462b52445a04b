package disk

import (
	"errors"
	"fmt"
	"iter"

	"github.com/ipfs/go-datastore"

	"github.com/ferrymesh/ferry/internal/pebbledb"
)

// A Salvager is a [Disk] that can read what is left of a damaged database.
type Salvager interface {
	// Salvage yields the writes that can still be read, as [pebbledb.Salvage] does.
	Salvage(path string) iter.Seq[pebbledb.Write]
}

// Datastore implements [Disk]. If the database is damaged, the error is a [*pebbledb.DamageError].
func (d OS) Datastore(path string) (datastore.Batching, error) {
	dir, err := d.Make(path, 0o700)
	if err != nil {
		return nil, err
	}

	store, err := pebbledb.Open(path, databaseVolume{dir: dir, path: path})
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return store, nil
}

// Salvage implements [Salvager].
func (OS) Salvage(path string) iter.Seq[pebbledb.Write] { return pebbledb.Salvage(path) }

// A databaseVolume implements [pebbledb.Volume]. It refuses writes while a little space is still left, so that the
// database seldom meets a disk that is completely full.
type databaseVolume struct {
	dir  Dir
	path string
}

func (v databaseVolume) CheckWrite(bytes int) error {
	space, err := v.dir.Space()
	if err != nil {
		return err
	}

	if space.forDatabase() < 2*int64(bytes) || space.Free < 64<<10 {
		return fmt.Errorf("write the database in %s: %w; free some space there", v.path, ErrFull)
	}
	return nil
}

// CheckSync allows some of the reserve to be used, by checking a write of negative size. The reserve was kept for this
// when the writes were accepted, and a refusal now would leave them applied but not durable.
func (v databaseVolume) CheckSync() error { return v.CheckWrite(-databaseReserve / 4) }

func (databaseVolume) IsFull(err error) bool { return IsFull(err) }

func (v databaseVolume) Close() error { return v.dir.Close() }
