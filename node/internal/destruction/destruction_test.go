package destruction

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

func TestAnUndoStopsADeletionThatHasBegun(t *testing.T) {
	const name catalog.Name = "cms:run"
	db := check.Must(kv.Open(dssync.MutexWrap(datastore.NewMapDatastore())))
	key, _, err := crypto.GenerateEd25519Key(nil)
	check.OK(t, err)

	s := New(Options{
		Catalog:   catalogdb.New(db),
		Log:       slog.New(slog.DiscardHandler),
		Destroyed: func(catalog.Name) {},
	})
	// hear adds a record to the catalog as if it had come from a peer, and returns the dataset's order after that.
	hear := func(order catalogdb.Order) catalogdb.DestroyOrder {
		payload := wire.Encode(catalogdb.ControlRecord{Order: &order})
		r := check.Must(record.Signer{Key: key}.Sign(record.Control, catalogdb.Topic(name), payload))
		check.OK(t, db.Update(func(tx *kv.Tx) error { return s.Catalog.Add(tx, r, time.Now()) }))
		s.Wake()
		return check.Must(s.Catalog.DestroyOrder(name))
	}

	order := hear(check.Must(catalogdb.DestroyOrder{}.NextOrder(time.Second)))
	s.Delete = func(ctx context.Context, _ catalog.Name) (bool, error) {
		hear(order.Confirmation())
		check.OK(t, ctx.Err())
		hear(order.Undo())
		return false, context.Cause(ctx)
	}
	check.Fails(t, s.markAndDelete(t.Context(), order), "has been undone")
}
