package deletion

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/kv"
)

func TestAPromiseAndADropExcludeEachOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := check.Must(kv.Open(datastore.NewMapDatastore()))
		leases := NewLeases(db, time.Now, time.Time{})
		done := check.Must(leases.beginDeleting("a:b"))
		check.Fails(t, leases.give("a:b", 1), "being dropped")
		done()

		asked := time.Now()
		check.OK(t, leases.give("a:b", 1))
		check.OK(t, leases.give("a:b", 2))
		check.OK(t, leases.release("a:b", 1))
		check.Must(leases.beginDeleting("a:other"))
		time.Sleep(leaseTerm - time.Second)
		check.That(t, !leases.isReliable(asked), "the asker relies on the lease until its very end")
		_, err := leases.beginDeleting("a:b")
		check.Fails(t, err, "promised", "1s more")

		// After a restart the lease lasts a whole term again, since the clock may have been set meanwhile.
		leases = NewLeases(db, time.Now, time.Time{})
		time.Sleep(leaseTerm - time.Second)
		_, err = leases.beginDeleting("a:b")
		check.Fails(t, err, "promised")
		time.Sleep(time.Second)
		check.Must(leases.beginDeleting("a:b"))
	})
}
