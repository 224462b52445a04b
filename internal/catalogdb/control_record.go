package catalogdb

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
)

const (
	// maxReaders is the most groups and members, together, that a dataset can name as its readers.
	maxReaders = 256
	// maxSerial limits how often a dataset's readers can be changed, and how often its destroy order can be.
	maxSerial = 1000
)

// statements holds every statement about who may read a dataset, by dataset.
var statements = kv.Table[[]Statement]("access")

// A ControlRecord is the payload of a record in which an owner changes who may read a dataset, or orders the dataset
// destroyed. It does not change the dataset's files, so it is still allowed after the dataset has been closed.
type ControlRecord struct {
	Access *Access `cbor:"1,keyasint,omitempty"`
	Order  *Order  `cbor:"2,keyasint,omitempty"`
}

// Access says which members may read a dataset's files and its list of files. Admins always may.
type Access struct {
	// Serial is one more than the serial of the Access that this one replaces.
	Serial int64 `cbor:"1,keyasint"`
	// Open lets every member read.
	Open    bool      `cbor:"2,keyasint,omitempty"`
	Groups  []string  `cbor:"3,keyasint,omitempty"`
	Members []peer.ID `cbor:"4,keyasint,omitempty"`
}

// Same reports whether a and b name the same readers. It ignores the serials, and needs the lists to be sorted.
func (a Access) Same(b Access) bool {
	return a.Open == b.Open && slices.Equal(a.Groups, b.Groups) && slices.Equal(a.Members, b.Members)
}

// check validates an Access from a user or a peer. A nil Access is valid.
func (a *Access) check() error {
	if a == nil {
		return nil
	}

	readers := len(a.Groups) + len(a.Members)
	if readers > maxReaders {
		return errkind.Invalid("%d readers are over the limit of %d; use a group", readers, maxReaders)
	}
	for _, group := range a.Groups {
		if err := trust.CheckName("group name", group); err != nil {
			return err
		}
	}
	return checkSerial(a.Serial)
}

func checkSerial(serial int64) error {
	if serial < 1 || serial > maxSerial {
		return errkind.Invalid(
			"a dataset's readers, or its destroy order, can be changed up to the limit of %d times", maxSerial)
	}
	return nil
}

// A Statement is an Access together with the member who signed it.
type Statement struct {
	Access
	Author peer.ID `cbor:"5,keyasint"`
}

// decodeControlRecord decodes and validates a control record, and returns the name of its dataset.
func decodeControlRecord(r record.Record) (Name, ControlRecord, error) {
	name, control, err := decodePayload[ControlRecord](r)
	if err != nil {
		return name, control, err
	}
	if err := control.Order.check(); err != nil {
		return name, control, err
	}
	return name, control, control.Access.check()
}

// addControlRecord stores the order and the statement that a control record carries.
func addControlRecord(tx *kv.Tx, r record.Record, now time.Time) error {
	name, control, err := decodeControlRecord(r)
	if err != nil {
		return err
	}
	if err := addOrder(tx, name, r, control.Order, now); err != nil {
		return err
	}
	return addAccess(tx, statements, name, r.Author, control.Access)
}

// addAccess adds a statement to a dataset's row in table, unless a is nil or the row already has the statement.
func addAccess(tx *kv.Tx, table kv.Table[[]Statement], name Name, author peer.ID, a *Access) error {
	if a == nil {
		return nil
	}
	all, _, err := table.Get(tx, folderOf(name))
	if err != nil {
		return err
	}

	known := slices.ContainsFunc(all, func(s Statement) bool {
		return s.Author == author && s.Serial == a.Serial && s.Same(*a)
	})
	if !known {
		table.Put(tx, folderOf(name), append(all, Statement{*a, author}))
	}
	return nil
}

// Statements returns every statement about who may read a dataset, in no particular order.
func (c *Catalog) Statements(name Name) ([]Statement, error) {
	all, found, err := statements.Get(c.db, folderOf(name))
	if err != nil || found {
		return all, err
	}
	return c.voidedStatements(name)
}
