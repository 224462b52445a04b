package kv

import (
	"errors"
	"testing"

	"github.com/ipfs/go-datastore"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk"
)

func TestTables(t *testing.T) {
	dir := t.TempDir()
	table := Table[int]("t")
	db := check.Must(Open(check.Must(disk.OS{}.Datastore(dir))))
	check.OK(t, db.Commit(func(tx *Tx) error {
		for i, key := range []string{"d/b", "d/a//../\xff", "dd/a", "d/gone"} {
			table.Put(tx, key, i)
		}
		table.Delete(tx, "d/gone")
		value, found, err := table.Get(tx, "dd/a")
		check.That(t, found && value == 2, "a transaction does not see its own write")
		return err
	}))
	err := db.Update(func(tx *Tx) error {
		table.Put(tx, "d/c", 9)
		return errors.New("no")
	})
	check.Fails(t, err, "no")
	check.Equal(t, check.All(t, table.Scan(db, "d")), []Row[int]{{"a//../\xff", 1}, {"b", 0}})

	check.OK(t, meta.Save(db, "format", format+1))
	check.OK(t, db.Close())
	check.Fails(t, table.Save(db, "x", 1), "closed")
	_, err = Open(check.Must(disk.OS{}.Datastore(dir)))
	check.Fails(t, err, "the database has version 3", "upgrade")
}

func TestOpeningRaisesAnOlderFormat(t *testing.T) {
	store := datastore.NewMapDatastore()
	check.OK(t, meta.Save(check.Must(Open(store)), "format", 1))

	version, _, err := meta.Get(check.Must(Open(store)), "format")
	check.OK(t, err)
	check.Equal(t, version, format)
}
