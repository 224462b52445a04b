package integrity

import (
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

// bytesPerOpen is what opening a file counts for against the scrub's rate, so that many small files do not flood the
// disk with seeks.
const bytesPerOpen = 256 << 10

// A scrubState lets the scrub of a dataset go on after a restart.
type scrubState struct {
	// Ended is when the previous scrub ended, or when the dataset was first seen here, in Unix milliseconds.
	Ended int64 `cbor:"1,keyasint"`
	// After is the last page that the present scrub has finished.
	After chunk.Hash `cbor:"2,keyasint"`
}

var scrubStates = kv.Table[scrubState]("scrub")

// scrubKey ends in a zero byte because a key may not end in a slash, as a dataset's name may.
func scrubKey(name catalog.Name) string { return string(name) + "\x00" }

// NoticeScrubSettings must be called when the interval or the rate of the scrub may have changed.
func (s *Service) NoticeScrubSettings() { s.scrubSettingsChanged.Notify() }

// Scrub reads each dataset that the site holds whenever its scrub is due, until ctx ends.
func (s *Service) Scrub(ctx context.Context) {
	pause := time.Second
	for s.scrubSettingsChanged.Wait(ctx, pause) {
		every, rate := s.ScrubSettings()
		if every == 0 {
			pause = 24 * time.Hour
			continue
		}

		pause = min(max(every/10, time.Second), 24*time.Hour)
		if err := s.scrubAllDue(ctx, every, rate); err != nil && ctx.Err() == nil {
			s.Log.Warn("not all could be scrubbed", "reason", err)
		}
	}
}

// scrubAllDue goes on after a dataset has failed, and returns the first failure.
func (s *Service) scrubAllDue(ctx context.Context, every time.Duration, rate float64) error {
	names, failure := kv.Collect(s.Copies.HeldNames())
	for _, name := range names {
		if ctx.Err() != nil {
			break
		}
		if err := s.scrubIfDue(ctx, name, every, rate); err != nil && failure == nil {
			failure = err
		}
	}
	return failure
}

func (s *Service) scrubIfDue(ctx context.Context, name catalog.Name, every time.Duration, rate float64) error {
	state, found, err := scrubStates.Get(s.DB, scrubKey(name))
	if err != nil {
		return err
	}
	if !found { // The files were hashed when they arrived, so the first scrub is due a whole interval later.
		return s.saveScrubState(name, scrubState{Ended: time.Now().UnixMilli()})
	}
	if time.Since(time.UnixMilli(state.Ended)).Abs() < every {
		return nil
	}
	return s.scrubDataset(ctx, name, state, every, rate)
}

// scrubDataset reads a dataset from where its state says, at a rate in bytes a second. If the settings change, it stops
// without an error, and the next round goes on from the same place.
func (s *Service) scrubDataset(
	ctx context.Context, name catalog.Name, state scrubState, every time.Duration, rate float64,
) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()

	start := time.Now()
	var read atomic.Int64
	pace := func(bytes int64) {
		if nowEvery, nowRate := s.ScrubSettings(); nowEvery != every || nowRate != rate {
			stop()
		}
		timeAllowed := time.Duration(float64(read.Add(bytes)) / rate * float64(time.Second))
		wake.Sleep(ctx, timeAllowed-time.Since(start))
	}

	var firstUnchecked error
	err := s.Copies.Check(ctx, replica.CheckOptions{
		Dataset: name,
		Deep:    true,
		After:   state.After,
		Read:    pace,
		Checked: func(item manifest.Item, unclear error) {
			pace(bytesPerOpen)
			if unclear != nil && firstUnchecked == nil {
				firstUnchecked = fmt.Errorf("%q of %s: %w", item.Path, name, unclear)
			}
		},
		PageDone: func(page chunk.Hash) error {
			state.After = page
			return s.saveScrubState(name, state)
		},
	})
	if err == nil && s.Archive.Has(name) {
		if err := s.Archive.Audit(ctx, name, func(manifest.Item) {}); err != nil && firstUnchecked == nil {
			firstUnchecked = err
		}
	}
	if ctx.Err() != nil {
		return nil
	}
	if err != nil {
		return err
	}

	if err := s.saveScrubState(name, scrubState{Ended: time.Now().UnixMilli()}); err != nil {
		return err
	}
	return firstUnchecked
}

// saveScrubState does not wait for the disk, since a lost state only makes the scrub read some files twice.
func (s *Service) saveScrubState(name catalog.Name, state scrubState) error {
	return s.DB.Update(func(tx *kv.Tx) error {
		scrubStates.Put(tx, scrubKey(name), state)
		return nil
	})
}
