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
		b := NewLeases(db, time.Now, time.Time{})
		done := check.Must(b.beginDeleting("a:b"))
		check.Fails(t, b.give("a:b", 1), "being dropped")
		done()

		asked := time.Now()
		check.OK(t, b.give("a:b", 1))
		check.OK(t, b.give("a:b", 2))
		check.OK(t, b.release("a:b", 1))
		check.Must(b.beginDeleting("a:other"))
		time.Sleep(leaseTerm - time.Second)
		check.That(t, !b.isReliable(asked), "it is relied on up to its end")
		_, err := b.beginDeleting("a:b")
		check.Fails(t, err, "promised", "1s more")

		b = NewLeases(db, time.Now, time.Time{}) // the clock may have been set meanwhile
		time.Sleep(leaseTerm - time.Second)
		_, err = b.beginDeleting("a:b")
		check.Fails(t, err, "promised")
		time.Sleep(time.Second)
		check.Must(b.beginDeleting("a:b"))
	})
}
