package node

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
)

func (n *Node) mayPublish(name catalog.Name) error {
	if _, err := catalog.ParseName(string(name)); err != nil {
		return err
	}
	self := n.ledger.Self()
	return cmp.Or(self.CheckActive(time.Now()), decide.MayPublish(self.Certificate, name.Scope()))
}

// takeTurn waits for the other calls that change a dataset, and brings its list of files up to date. Unless
// that must be whole, what can be had of it will do.
func (n *Node) takeTurn(ctx context.Context, name catalog.Name, whole bool) (done func(), err error) {
	if done, err = n.publishing.take(ctx, name); err != nil {
		return nil, err
	}
	incomplete, err := catalogdb.SplitIncomplete(n.transfer.Resolve(ctx, name))
	if err != nil || incomplete != nil && whole {
		done()
		return nil, cmp.Or(err, incomplete)
	} else if incomplete != nil && !errors.Is(incomplete, errkind.ErrDenied) {
		n.options.Logger.Warn("going on without having seen all that others published", "dataset", name, "reason", incomplete)
	}
	return done, nil
}

// sign signs a publication, if there is one, and makes it and this site's copy known.
func (n *Node) sign(ctx context.Context, name catalog.Name, payload []byte) (catalog.Dataset, error) {
	if n.copies.HasHeld(name) || payload != nil {
		defer replicaView{n}.Grown(name)
	}
	if payload != nil {
		r, err := n.ledger.Sign(record.Publication, catalogdb.Topic(name), payload)
		if err != nil {
			return catalog.Dataset{}, err
		}
		_, err = catalogdb.SplitIncomplete(n.transfer.Resolve(ctx, name)) // it has been warned of
		n.neighbours.tell(ctx, r)
		if err != nil {
			return catalog.Dataset{}, err
		}
		n.leaveList(ctx, name, r.ID)
	}
	dataset, err := n.catalog.Dataset(name)
	dataset.Restricted = !n.access(name).Open
	if err == nil && payload == nil {
		err = n.db.Sync() // an earlier attempt may have signed it, and failed at that
	}
	return dataset, err
}

// turns lets one call at a time work on each dataset.
type turns struct {
	mu   sync.Mutex
	busy map[catalog.Name]chan struct{}
}

func (t *turns) take(ctx context.Context, name catalog.Name) (done func(), _ error) {
	for {
		done, other := t.claim(name)
		if done != nil {
			return done, nil
		}
		select {
		case <-other:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// try is take that does not wait.
func (t *turns) try(name catalog.Name) (done func(), free bool) {
	done, _ = t.claim(name)
	return done, done != nil
}

// claim returns what ends the caller's turn, or else what shows the end of another's.
func (t *turns) claim(name catalog.Name) (done func(), other <-chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if other, busy := t.busy[name]; busy {
		return nil, other
	} else if t.busy == nil {
		t.busy = map[catalog.Name]chan struct{}{}
	}
	mine := make(chan struct{})
	t.busy[name] = mine
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.busy, name)
		close(mine)
	}, nil
}
