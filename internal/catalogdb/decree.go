package catalogdb

import (
	"cmp"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
)

// A dataset has up to maxReaders groups and members as readers, and up to maxDecrees of each kind.
const maxReaders, maxSerial = 256, 1000

var statements = kv.Table[[]Statement]("access")

// A ControlRecord is an owner's word on a dataset that is not about its files, and so may follow its closing.
type ControlRecord struct {
	Access *Access `cbor:"1,keyasint,omitempty"`
	Order  *Order  `cbor:"2,keyasint,omitempty"`
}

// Access says who may read a dataset's files and their list, beside the admins.
type Access struct {
	// Serial is one more than that of what it replaces.
	Serial int64 `cbor:"1,keyasint"`
	// Open lets every member read.
	Open    bool      `cbor:"2,keyasint,omitempty"`
	Groups  []string  `cbor:"3,keyasint,omitempty"`
	Members []peer.ID `cbor:"4,keyasint,omitempty"`
}

// Same reports whether two sorted lists of readers are alike.
func (a Access) Same(b Access) bool {
	return a.Open == b.Open && slices.Equal(a.Groups, b.Groups) && slices.Equal(a.Members, b.Members)
}

func (a *Access) check() (err error) {
	if a == nil {
		return nil
	} else if len(a.Groups)+len(a.Members) > maxReaders {
		return errkind.Invalid("%d readers are over the limit of %d; use a group", len(a.Groups)+len(a.Members), maxReaders)
	}
	for _, group := range a.Groups {
		err = cmp.Or(err, trust.CheckName("group name", group))
	}
	return cmp.Or(err, checkSerial(a.Serial))
}

func checkSerial(serial int64) error {
	if serial < 1 || serial > maxSerial {
		return errkind.Invalid("a dataset's readers, or its fate, can be changed up to the limit of %d times", maxSerial)
	}
	return nil
}

// A Statement is what one author has said of who may read.
type Statement struct {
	Access
	Author peer.ID `cbor:"5,keyasint"`
}

func decodeControlRecord(r record.Record) (Name, ControlRecord, error) {
	name, d, err := decodePayload[ControlRecord](r)
	if err == nil && d.Order != nil {
		err = checkSerial(d.Order.Serial)
		if d.Order.Wait < 0 {
			err = errkind.Invalid("a wait must not be negative")
		}
	}
	return name, d, cmp.Or(err, d.Access.check())
}

func addControlRecord(tx *kv.Tx, r record.Record, now time.Time) error {
	name, d, err := decodeControlRecord(r)
	if err != nil {
		return err
	}
	if err := addOrder(tx, name, r, d.Order, now); err != nil {
		return err
	}
	return addAccess(tx, statements, name, r.Author, d.Access)
}

func addAccess(tx *kv.Tx, table kv.Table[[]Statement], name Name, author peer.ID, a *Access) error {
	if a == nil {
		return nil
	}
	all, _, err := table.Get(tx, folderOf(name))
	if !slices.ContainsFunc(all, func(s Statement) bool { return s.Author == author && s.Serial == a.Serial && s.Same(*a) }) {
		table.Put(tx, folderOf(name), append(all, Statement{*a, author}))
	}
	return err
}

// Statements returns all that has been said of who may read a dataset, in no order.
func (c *Catalog) Statements(name Name) ([]Statement, error) {
	all, found, err := statements.Get(c.db, folderOf(name))
	if err != nil || found {
		return all, err
	}
	return c.voidedStatements(name)
}
