package catalogdb

import (
	"cmp"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
)

// A dataset has up to maxReaders groups and members as readers, and up to maxDecrees of each kind.
const maxReaders, maxDecrees = 256, 1000

var (
	statements = kv.Table[[]Statement]("access")
	dooms      = kv.Table[Doom]("doom")
)

// ErrDoomed is the cause when a dataset cannot change because it is to be destroyed, or has been.
var ErrDoomed = errors.New("its owner has ordered it destroyed; publish under another name, or run `ferry destroy --undo` in time")

// A Decree is an owner's word on a dataset that is not about its files, and so may follow its closing.
type Decree struct {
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
		return fault.Invalid("%d readers are over the limit of %d; use a group", len(a.Groups)+len(a.Members), maxReaders)
	}
	for _, group := range a.Groups {
		err = cmp.Or(err, trust.CheckName("group name", group))
	}
	return cmp.Or(err, checkSerial(a.Serial))
}

func checkSerial(serial int64) error {
	if serial < 1 || serial > maxDecrees {
		return fault.Invalid("a dataset's readers, or its fate, can be changed up to the limit of %d times", maxDecrees)
	}
	return nil
}

// A Statement is what one author has said of who may read.
type Statement struct {
	Access
	Author peer.ID `cbor:"5,keyasint"`
}

// An Order has a dataset destroyed after a wait or, with none, calls that off.
type Order struct {
	Serial int64         `cbor:"1,keyasint"`
	Wait   time.Duration `cbor:"2,keyasint,omitempty"`
}

// outranks prefers, of two that were given at once, the one that destroys less.
func (o Order) outranks(p Order) bool {
	return o.Serial > p.Serial || o.Serial == p.Serial && p.Wait > 0 && (o.Wait == 0 || o.Wait > p.Wait)
}

// A Doom is the order that stands, as this site knows it.
type Doom struct {
	Order
	Dataset Name    `cbor:"3,keyasint"`
	Author  peer.ID `cbor:"4,keyasint"`
	// Given is by the author's clock, and Heard by this site's, in Unix milliseconds.
	Given int64 `cbor:"5,keyasint"`
	Heard int64 `cbor:"6,keyasint"`
	// Done is set once this site has deleted what it had.
	Done bool `cbor:"7,keyasint,omitempty"`
}

// Due returns when the wait ends for the author. A site that heard of it later waits longer.
func (d Doom) Due() time.Time { return time.UnixMilli(d.Given).Add(d.Wait) }

func decodeDecree(r record.Record) (Name, Decree, error) {
	name, d, err := decodeAbout[Decree](r)
	if err == nil && d.Order != nil {
		if err = checkSerial(d.Order.Serial); d.Order.Wait < 0 {
			err = fault.Invalid("a wait must not be negative")
		}
	}
	return name, d, cmp.Or(err, d.Access.check())
}

func addDecree(tx *kv.Tx, r record.Record, now time.Time) error {
	name, d, err := decodeDecree(r)
	if err == nil && d.Order != nil {
		var old Doom
		if old, _, err = dooms.Get(tx, folderOf(name)); d.Order.outranks(old.Order) {
			dooms.Put(tx, folderOf(name), Doom{Order: *d.Order, Dataset: name, Author: r.Author, Given: r.Time, Heard: now.UnixMilli()})
		}
	}
	return cmp.Or(err, addAccess(tx, name, r.Author, d.Access))
}

func addAccess(tx *kv.Tx, name Name, author peer.ID, a *Access) error {
	if a == nil {
		return nil
	}
	all, _, err := statements.Get(tx, folderOf(name))
	if !slices.ContainsFunc(all, func(s Statement) bool { return s.Author == author && s.Serial == a.Serial && s.Same(*a) }) {
		statements.Put(tx, folderOf(name), append(all, Statement{*a, author}))
	}
	return err
}

// Statements returns all that has been said of who may read a dataset, in no order.
func (c *Catalog) Statements(name Name) ([]Statement, error) {
	all, _, err := statements.Get(c.db, folderOf(name))
	return all, err
}

// Doom returns a dataset's, which has no Wait unless it is to be destroyed.
func (c *Catalog) Doom(name Name) (Doom, error) {
	d, _, err := dooms.Get(c.db, folderOf(name))
	return d, err
}

// Dooms yields them all.
func (c *Catalog) Dooms() iter.Seq2[Doom, error] { return dooms.Values(c.db, "") }

// Fulfil notes that this site has carried out an order, unless another has come since.
func (c *Catalog) Fulfil(d Doom) error {
	return c.db.Commit(func(tx *kv.Tx) error {
		now, _, err := dooms.Get(tx, folderOf(d.Dataset))
		if d.Done = true; now.Order == d.Order {
			dooms.Put(tx, folderOf(d.Dataset), d)
		}
		return err
	})
}
