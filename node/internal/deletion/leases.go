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

// A lease is a site's promise to keep its files of a dataset. A site deletes only while it holds other sites' leases,
// and gives no lease while it deletes. So two holders can never both delete, each relying on the other. The sites'
// clocks are never compared: the asker counts the term from when it sent the request, and the keeper from when the
// request arrived.

// leaseTerm is how long a keeper honours a lease. For safety, the asker relies on the lease for only half that time.
const leaseTerm = 10 * time.Minute

// maxLeases is the most leases that a site gives at one time on one dataset.
const maxLeases = 1024

// An attemptID names one attempt to delete, and the leases that are given for it.
type attemptID uint64

// leaseRows has the leases that this site has given, by dataset and attempt, so that they outlive a restart.
var leaseRows = kv.Table[attemptID]("lease")

var (
	errLeased   = errors.New("this site has promised another to keep it")
	errBusy     = errors.New("some of it is being deleted already")
	errDeleting = errors.New("it is being dropped there too")
)

// Leases tracks the leases that one site has given and the deletions that it has under way, and keeps the two from
// overlapping on one dataset. It is safe for concurrent use.
type Leases struct {
	db    *kv.DB
	clock func() time.Time
	// opened is when the node started. A lease from before the start counts as given at that time.
	opened time.Time
	// replaced is when the site last lost its database, and with it perhaps some leases.
	replaced time.Time

	// mutex guards the fields below. It is a channel because it is held while the database syncs, and the virtual clock
	// of the tests does not advance while a goroutine waits for a sync.Mutex.
	mutex chan struct{}
	// given has when each lease was last given or renewed, by its key in leaseRows.
	given    map[string]time.Time
	deleting map[catalog.Name]bool
}

// NewLeases returns the leases in a database. A lease from before a restart lasts for a whole term again. The argument
// replaced is when the database last took the place of a lost database, or the zero time.
func NewLeases(db *kv.DB, clock func() time.Time, replaced time.Time) *Leases {
	return &Leases{
		db:       db,
		clock:    clock,
		opened:   clock(),
		replaced: replaced,
		mutex:    make(chan struct{}, 1),
		given:    map[string]time.Time{},
		deleting: map[catalog.Name]bool{},
	}
}

func (l *Leases) lock()   { l.mutex <- struct{}{} }
func (l *Leases) unlock() { <-l.mutex }

func leaseFolder(name catalog.Name) string { return chunk.Sum([]byte(name)).String() }

func leaseKey(name catalog.Name, id attemptID) string {
	return leaseFolder(name) + "/" + strconv.FormatUint(uint64(id), 16)
}

// countActive returns how many of this site's leases on a dataset are active, and the time until the last of them
// expires. It forgets the leases that have expired. The caller holds the lock.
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
		age := l.clock().Sub(given)
		if age < leaseTerm {
			count++
			left = max(left, leaseTerm-age)
			continue
		}
		if err := l.forget(name, id); err != nil {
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

// give durably promises that this site will keep its files of a dataset. Giving the same lease again restarts its term.
func (l *Leases) give(name catalog.Name, id attemptID) error {
	l.lock()
	defer l.unlock()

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
	l.lock()
	defer l.unlock()
	return l.forget(name, id)
}

// checkRecovered fails for one lease term after the database was lost, because the site may have forgotten leases that
// it gave.
func (l *Leases) checkRecovered() error {
	age := l.clock().Sub(l.replaced)
	if age.Abs() >= leaseTerm {
		return nil
	}
	left := units.Duration((leaseTerm - age).Round(time.Second))
	return fmt.Errorf("this site has just recovered from the loss of its database, "+
		"and deletes nothing for %s more", left)
}

// beginDeleting allows the caller to delete files of a dataset. It fails if the site has an active lease on the
// dataset, or is deleting from it already. The site gives no lease on the dataset until done is called.
func (l *Leases) beginDeleting(name catalog.Name) (done func(), err error) {
	if err := l.checkRecovered(); err != nil {
		return nil, err
	}
	l.lock()
	defer l.unlock()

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
		l.lock()
		defer l.unlock()
		delete(l.deleting, name)
	}, nil
}

// isReliable reports whether a lease that was requested at the given time can still be relied on. It checks the wall
// clock too, since the monotonic clock stands still while a machine sleeps.
func (l *Leases) isReliable(asked time.Time) bool {
	now := l.clock()
	return max(now.Sub(asked), now.Sub(asked.Round(0))) < leaseTerm/2
}

// Deleting reports whether the site is deleting some of a dataset.
func (l *Leases) Deleting(name catalog.Name) bool {
	l.lock()
	defer l.unlock()
	return l.deleting[name]
}
