package catalogdb

import (
	"cmp"
	"iter"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

var (
	registers  = kv.Table[catalog.Register]("register")
	registered = kv.Table[Registered]("registered") // by dataset and path
)

// A Registered is one of its files.
type Registered struct {
	Entry manifest.Entry `cbor:"1,keyasint"`
	Place Place          `cbor:"2,keyasint"`
}

// Enrol durably adds files and attributes to a dataset's register.
func (c *Catalog) Enrol(name Name, attrs map[string]string, files []Registered) (r catalog.Register, err error) {
	err = c.db.Commit(func(tx *kv.Tx) (err error) {
		if r, _, err = registers.Get(tx, summaryKey(name)); err != nil {
			return err
		}
		totals := manifest.Totals{Files: r.Files, Bytes: r.Bytes}
		for _, file := range files {
			old, found, err := registered.Get(tx, folderOf(name)+"/"+file.Entry.Path)
			if err != nil {
				return err
			} else if found {
				totals.Remove(old.Entry.Totals())
			}
			totals.Add(file.Entry.Totals())
			registered.Put(tx, folderOf(name)+"/"+file.Entry.Path, file)
		}
		packed, _ := manifest.PackAttrs(r.Attrs) // they have been checked
		packed, err = packed.With(attrs, nil)
		r = catalog.Register{Dataset: name, Attrs: packed.Map(), Files: totals.Files, Bytes: totals.Bytes}
		registers.Put(tx, summaryKey(name), r)
		return err
	})
	return r, err
}

// Register returns a dataset's, and whether it has one.
func (c *Catalog) Register(name Name) (catalog.Register, bool, error) {
	return registers.Get(c.db, summaryKey(name))
}

// Registers yields them all, by name.
func (c *Catalog) Registers() iter.Seq2[catalog.Register, error] { return registers.Values(c.db, "") }

// Enrolled returns the file that is registered at a path.
func (c *Catalog) Enrolled(name Name, path string) (Registered, bool, error) {
	return registered.Get(c.db, folderOf(name)+"/"+path)
}

// AllEnrolled yields a register's files, by path.
func (c *Catalog) AllEnrolled(name Name) iter.Seq2[Registered, error] {
	return registered.Values(c.db, folderOf(name))
}

// Strike empties a register.
func (c *Catalog) Strike(name Name) (err error) {
	for more := true; more && err == nil; {
		err = c.db.Update(func(tx *kv.Tx) (err error) {
			if more, err = registered.Raw().ClearSome(tx, folderOf(name), 50_000); !more {
				registers.Delete(tx, summaryKey(name))
			}
			return err
		})
	}
	return cmp.Or(err, c.db.Sync())
}
