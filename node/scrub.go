package node

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/wake"
)

// seekBytes is what looking at a file counts for against the scrub's rate.
const seekBytes = 256 << 10

var scrubRows = kv.Table[scrubState]("scrub")

// A scrubState lets the scrub of a dataset go on after a restart.
type scrubState struct {
	// Ended is when the last one did, or when the dataset was first seen here, in Unix milliseconds.
	Ended int64      `cbor:"1,keyasint"`
	After chunk.Hash `cbor:"2,keyasint"`
}

// scrub reads all that the site holds, each dataset when it is due, until the node stops.
func (n *Node) scrub() {
	for pause := time.Second; n.rescrub.Wait(n.life, pause); {
		every, rate := n.reconciler.book.Settings().Scrub()
		pause = min(max(every/10, time.Second), 24*time.Hour)
		if every == 0 {
			pause = 24 * time.Hour
			continue
		}
		names, err := kv.Collect(n.copies.HeldNames())
		for i := 0; i < len(names) && n.life.Err() == nil; i++ {
			err = cmp.Or(err, n.scrubIfDue(n.life, names[i], every, rate))
		}
		if err != nil && n.life.Err() == nil {
			n.options.Logger.Warn("not all could be scrubbed", "reason", err)
		}
	}
}

func (n *Node) scrubIfDue(ctx context.Context, name catalog.Name, every time.Duration, rate float64) error {
	key := string(name) + "\x00"
	state, found, err := scrubRows.Get(n.db, key)
	save := func() error { return n.db.Update(func(tx *kv.Tx) error { scrubRows.Put(tx, key, state); return nil }) }
	if err != nil || found && time.Since(time.UnixMilli(state.Ended)).Abs() < every {
		return err
	}
	var unclear error
	if found {
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		var read atomic.Int64
		start := time.Now()
		pace := func(bytes int64) {
			if nowEvery, nowRate := n.reconciler.book.Settings().Scrub(); nowEvery != every || nowRate != rate {
				stop() // the next round goes on from here
			}
			wake.Sleep(ctx, time.Duration(float64(read.Add(bytes))/rate*float64(time.Second))-time.Since(start))
		}
		err := n.copies.Check(ctx, replica.CheckOptions{
			Dataset: name, Deep: true, After: state.After, Read: pace,
			Checked: func(item manifest.Item, why error) {
				pace(seekBytes)
				if why != nil && unclear == nil {
					unclear = fmt.Errorf("%q of %s: %w", item.Path, name, why)
				}
			},
			Turned: func(page chunk.Hash) error { state.After = page; return save() },
		})
		if err == nil && n.archive.Has(name) {
			unclear = cmp.Or(unclear, n.archive.Audit(ctx, name, func(manifest.Item) {}))
		}
		if ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
	}
	state = scrubState{Ended: time.Now().UnixMilli()}
	return cmp.Or(save(), unclear)
}
