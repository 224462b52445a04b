package replica

import (
	"iter"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A register has the files that a site has hashed for a dataset, but has not published yet. The files stay private
// until they are released. The table registers has a summary of each register, and registeredFiles has the files.
var (
	registers       = kv.Table[catalog.Register]("register")
	registeredFiles = kv.Table[Registered]("registered") // by dataset and path
)

// A Registered is one file in a register.
type Registered struct {
	Entry manifest.Entry `cbor:"1,keyasint"`
	Place Place          `cbor:"2,keyasint"`
}

// registerKey returns a dataset's key in registers, where rows sort by name. The last byte is added because a name may
// end in a slash, and a key may not.
func registerKey(name catalog.Name) string { return string(name) + "\x00" }

// AddRegistered durably adds files and attributes to a dataset's register, and returns the register.
func (s *Store) AddRegistered(
	name catalog.Name, attrs map[string]string, files []Registered,
) (catalog.Register, error) {
	var register catalog.Register
	err := s.db.Commit(func(tx *kv.Tx) error {
		old, _, err := registers.Get(tx, registerKey(name))
		if err != nil {
			return err
		}

		totals := manifest.Totals{Files: old.Files, Bytes: old.Bytes}
		for _, file := range files {
			key := rowKey(name, file.Entry.Path)
			replaced, found, err := registeredFiles.Get(tx, key)
			if err != nil {
				return err
			}
			if found {
				totals.Remove(replaced.Entry.Totals())
			}
			totals.Add(file.Entry.Totals())
			registeredFiles.Put(tx, key, file)

			at := location{Dataset: name, Path: file.Entry.Path}
			moreContents.Put(tx, at.key(file.Entry.Hash), at)
		}

		packed, _ := manifest.PackAttrs(old.Attrs) // The attributes were checked when they were stored.
		packed, err = packed.With(attrs, nil)
		if err != nil {
			return err
		}
		register = catalog.Register{Dataset: name, Attrs: packed.Map(), Files: totals.Files, Bytes: totals.Bytes}
		registers.Put(tx, registerKey(name), register)
		return nil
	})
	return register, err
}

// Register returns a dataset's register, if it has one.
func (s *Store) Register(name catalog.Name) (catalog.Register, bool, error) {
	return registers.Get(s.db, registerKey(name))
}

// Registers yields a summary of each dataset that has files registered here and not yet released, in order of name.
func (s *Store) Registers() iter.Seq2[catalog.Register, error] { return registers.Values(s.db, "") }

// RegisteredFile returns the file that is registered at a path.
func (s *Store) RegisteredFile(name catalog.Name, path string) (Registered, bool, error) {
	return registeredFiles.Get(s.db, rowKey(name, path))
}

// RegisteredFiles yields a register's files, by path.
func (s *Store) RegisteredFiles(name catalog.Name) iter.Seq2[Registered, error] {
	return registeredFiles.Values(s.db, catalogdb.FolderOf(name))
}

// ClearRegistered durably empties a register.
func (s *Store) ClearRegistered(name catalog.Name) error {
	const rowsPerTransaction = 50_000
	more := true
	for more {
		err := s.db.Update(func(tx *kv.Tx) (err error) {
			more, err = registeredFiles.Raw().ClearSome(tx, catalogdb.FolderOf(name), rowsPerTransaction)
			if !more {
				registers.Delete(tx, registerKey(name))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return s.db.Sync()
}
