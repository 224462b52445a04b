// Package lease keeps a site from both letting go of a dataset and promising others that it will keep it.
//
// A site deletes only under the promises of others, and makes none while it deletes, so two holders can never both
// let go. No clock is compared with another: each end counts a term from its own side of the request.
package lease

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/units"
)

// Term is how long a promise binds. Whoever asked for it relies on it for half of that.
const Term = 10 * time.Minute

// maxPromises is the most that bind a site for one dataset.
const maxPromises = 1024

// An ID names one attempt to drop a copy.
type ID uint64

var promises = kv.Table[ID]("lease")

// ErrBound is the cause when a site cannot let go for now.
var ErrBound = errors.New("this site has promised another to keep it")

// ErrBusy is the cause when it is letting go already.
var ErrBusy = errors.New("some of it is being deleted already")

var errDropping = errors.New("it is being dropped there too")

// A Book is one site's promises.
type Book struct {
	db     *kv.DB
	clock  func() time.Time
	opened time.Time

	turn     chan struct{} // a lock that may be held over a sync
	made     map[string]time.Time
	dropping map[catalog.Name]bool
}

// New returns the book in a database. A promise from before a restart binds for a whole term again.
func New(db *kv.DB, clock func() time.Time) *Book {
	return &Book{db: db, clock: clock, opened: clock(), turn: make(chan struct{}, 1), made: map[string]time.Time{}, dropping: map[catalog.Name]bool{}}
}

func (b *Book) lock() (unlock func()) {
	b.turn <- struct{}{}
	return func() { <-b.turn }
}

func folder(name catalog.Name) string { return chunk.Sum([]byte(name)).String() }

func key(name catalog.Name, id ID) string {
	return folder(name) + "/" + strconv.FormatUint(uint64(id), 16)
}

// binding forgets the promises that have run out, and returns how many others there are and how long they last.
func (b *Book) binding(name catalog.Name) (count int, left time.Duration, _ error) {
	ids, err := promises.All(b.db, folder(name))
	for i := 0; i < len(ids) && err == nil; i++ {
		made, known := b.made[key(name, ids[i])]
		if !known {
			made = b.opened
		}
		if age := b.clock().Sub(made); age < Term {
			count, left = count+1, max(left, Term-age)
		} else {
			err = b.forget(name, ids[i])
		}
	}
	return count, left, err
}

func (b *Book) forget(name catalog.Name, id ID) error {
	delete(b.made, key(name, id))
	return b.db.Update(func(tx *kv.Tx) error { promises.Delete(tx, key(name, id)); return nil })
}

// Promise durably binds this site to keep what it has of a dataset.
func (b *Book) Promise(name catalog.Name, id ID) error {
	defer b.lock()()
	if count, _, err := b.binding(name); err != nil {
		return err
	} else if b.dropping[name] {
		return errDropping
	} else if count >= maxPromises {
		return fmt.Errorf("it is at the limit of %d leases a dataset", maxPromises)
	}
	b.made[key(name, id)] = b.clock()
	return promises.Save(b.db, key(name, id), id)
}

// Absolve ends a promise early, once whoever asked for it has let go or given up.
func (b *Book) Absolve(name catalog.Name, id ID) error {
	defer b.lock()()
	return b.forget(name, id)
}

// Drop lets the caller delete, if no promise binds. None is made until it is done.
func (b *Book) Drop(name catalog.Name) (done func(), _ error) {
	defer b.lock()()
	if count, left, err := b.binding(name); err != nil {
		return nil, err
	} else if count > 0 {
		return nil, fmt.Errorf("%w, for up to %s more", ErrBound, units.Duration(left.Round(time.Second)))
	} else if b.dropping[name] {
		return nil, ErrBusy
	}
	b.dropping[name] = true
	return func() {
		defer b.lock()()
		delete(b.dropping, name)
	}, nil
}

// Fresh reports whether promises that were asked for at some time can still be relied on. It goes by the wall
// clock too, since the other stands still while a machine sleeps.
func (b *Book) Fresh(asked time.Time) bool {
	now := b.clock()
	return max(now.Sub(asked), now.Sub(asked.Round(0))) < Term/2
}

// Dropping reports whether the site is letting go of a dataset.
func (b *Book) Dropping(name catalog.Name) bool {
	defer b.lock()()
	return b.dropping[name]
}
