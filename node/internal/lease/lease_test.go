package lease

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
		b := New(db, time.Now)
		done := check.Must(b.Drop("a:b"))
		check.Fails(t, b.Promise("a:b", 1), "being dropped")
		done()

		asked := time.Now()
		check.OK(t, b.Promise("a:b", 1))
		check.OK(t, b.Promise("a:b", 2))
		check.OK(t, b.Absolve("a:b", 1))
		check.Must(b.Drop("a:other"))
		time.Sleep(Term - time.Second)
		check.That(t, !b.Fresh(asked), "it is relied on up to its end")
		_, err := b.Drop("a:b")
		check.Fails(t, err, "promised", "1s more")

		b = New(db, time.Now) // the clock may have been set meanwhile
		time.Sleep(Term - time.Second)
		_, err = b.Drop("a:b")
		check.Fails(t, err, "promised")
		time.Sleep(time.Second)
		check.Must(b.Drop("a:b"))
	})
}
