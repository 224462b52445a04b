package deletion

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

// A lease is a site's promise to keep what it has of a dataset. A site deletes only under other sites' leases, and gives
// none while it deletes, so two holders can never both delete. No clock is compared with another: each end counts the
// term from its own side of the request.

// leaseTerm is how long a lease binds. The site that asked for it relies on it for half of that.
const leaseTerm = 10 * time.Minute

// maxLeases is the most leases that bind a site for one dataset.
const maxLeases = 1024

// An attemptID names one attempt to delete, and the leases that are given for it.
type attemptID uint64

var leaseRows = kv.Table[attemptID]("lease")

var (
	errLeased   = errors.New("this site has promised another to keep it")
	errBusy     = errors.New("some of it is being deleted already")
	errDeleting = errors.New("it is being dropped there too")
)

// Leases are the promises that one site has made, and the deletions that it has under way.
type Leases struct {
	db     *kv.DB
	clock  func() time.Time
	opened time.Time
	// replaced is when the site last lost its database, and with it perhaps some leases.
	replaced time.Time

	mutex    chan struct{} // This is a lock that may be held over a sync.
	given    map[string]time.Time
	deleting map[catalog.Name]bool
}

// NewLeases returns the leases in a database. A lease from before a restart binds for a whole term again.
// Replaced is when the database last took the place of one that was lost, or the zero time.
func NewLeases(db *kv.DB, clock func() time.Time, replaced time.Time) *Leases {
	return &Leases{
		db: db, clock: clock, opened: clock(), replaced: replaced,
		mutex: make(chan struct{}, 1), given: map[string]time.Time{}, deleting: map[catalog.Name]bool{},
	}
}

func (l *Leases) lock() (unlock func()) {
	l.mutex <- struct{}{}
	return func() { <-l.mutex }
}

func leaseFolder(name catalog.Name) string { return chunk.Sum([]byte(name)).String() }

func leaseKey(name catalog.Name, id attemptID) string {
	return leaseFolder(name) + "/" + strconv.FormatUint(uint64(id), 16)
}

// countActive returns how many leases bind the site for a dataset, and how long the last of them lasts. It forgets the
// leases that have run out.
func (l *Leases) countActive(name catalog.Name) (count int, left time.Duration, err error) {
	ids, err := leaseRows.All(l.db, leaseFolder(name))
	if err != nil {
		return 0, 0, err
	}

	for _, id := range ids {
		given, known := l.given[leaseKey(name, id)]
		if !known {
			given = l.opened
		}
		if age := l.clock().Sub(given); age < leaseTerm {
			count++
			left = max(left, leaseTerm-age)
		} else if err := l.forget(name, id); err != nil {
			return 0, 0, err
		}
	}
	return count, left, nil
}

func (l *Leases) forget(name catalog.Name, id attemptID) error {
	delete(l.given, leaseKey(name, id))
	return l.db.Update(func(tx *kv.Tx) error {
		leaseRows.Delete(tx, leaseKey(name, id))
		return nil
	})
}

// give durably binds this site to keep what it has of a dataset. Giving a lease again starts its term again.
func (l *Leases) give(name catalog.Name, id attemptID) error {
	defer l.lock()()

	count, _, err := l.countActive(name)
	switch {
	case err != nil:
		return err
	case l.deleting[name]:
		return errDeleting
	case count >= maxLeases:
		return fmt.Errorf("it is at the limit of %d leases a dataset", maxLeases)
	}

	l.given[leaseKey(name, id)] = l.clock()
	return leaseRows.Save(l.db, leaseKey(name, id), id)
}

// release ends a lease early, once the site that asked for it has deleted or given up.
func (l *Leases) release(name catalog.Name, id attemptID) error {
	defer l.lock()()
	return l.forget(name, id)
}

// checkRecovered fails for a term after the database was lost. The site may have forgotten leases, and is still finding
// out which datasets use its files.
func (l *Leases) checkRecovered() error {
	age := l.clock().Sub(l.replaced)
	if age.Abs() >= leaseTerm {
		return nil
	}
	left := units.Duration((leaseTerm - age).Round(time.Second))
	return fmt.Errorf("this site has just recovered from the loss of its database, and deletes nothing for %s more", left)
}

// beginDeleting lets the caller delete, unless a lease binds the site. No lease is given until done is called.
func (l *Leases) beginDeleting(name catalog.Name) (done func(), err error) {
	if err := l.checkRecovered(); err != nil {
		return nil, err
	}
	defer l.lock()()

	count, left, err := l.countActive(name)
	switch {
	case err != nil:
		return nil, err
	case count > 0:
		return nil, fmt.Errorf("%w, for up to %s more", errLeased, units.Duration(left.Round(time.Second)))
	case l.deleting[name]:
		return nil, errBusy
	}

	l.deleting[name] = true
	return func() {
		defer l.lock()()
		delete(l.deleting, name)
	}, nil
}

// isReliable reports whether a lease that was asked for at some time can still be relied on. It checks the wall clock too,
// since the monotonic clock stands still while a machine sleeps.
func (l *Leases) isReliable(asked time.Time) bool {
	now := l.clock()
	return max(now.Sub(asked), now.Sub(asked.Round(0))) < leaseTerm/2
}

// Deleting reports whether the site is deleting some of a dataset.
func (l *Leases) Deleting(name catalog.Name) bool {
	defer l.lock()()
	return l.deleting[name]
}
