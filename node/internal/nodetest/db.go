package nodetest

import (
	"context"
	"testing"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/kv"
)

// NewDB returns an empty database in memory, which is closed when the test ends.
func NewDB(t *testing.T) *kv.DB {
	store := dssync.MutexWrap(datastore.NewMapDatastore())
	db := check.Must(kv.Open(orderedStore{store}))
	t.Cleanup(func() { check.OK(t, db.Close()) })
	return db
}

// orderedStore sorts the results of every query by key. Scans of a table rely on that order, which the real store has
// and a map lacks.
type orderedStore struct{ datastore.Batching }

func (s orderedStore) Query(ctx context.Context, q query.Query) (query.Results, error) {
	q.Orders = []query.Order{query.OrderByKey{}}
	return s.Batching.Query(ctx, q)
}
