package tape

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/transfer"
)

// Read recalls what is asked for, until ctx ends.
func (r *recalls) Read(ctx context.Context) {
	r.archive.clearScratch()
	r.archive.emptyFolder(r.path)
	defer r.archive.emptyFolder(r.path)
	var drives sync.WaitGroup
	for range r.archive.config.Drives {
		drives.Go(func() { r.drive(ctx) })
	}
	drives.Wait()
}

func (r *recalls) drive(ctx context.Context) {
	var volume string
	for pause := time.Duration(0); r.wake.Wait(ctx, pause); {
		if pause > 0 {
			wake.Sleep(ctx, 50*time.Millisecond) // for the rest of the request
		}
		busy := r.forget(keepRecalled)
		batch := r.claim(volume)
		pause = 24 * time.Hour
		if busy {
			pause = transfer.RenewRecall
		}
		if len(batch) > 0 {
			r.wake.Notify() // another drive may have something to do
			volume = batch[0].Volume
			if r.fetch(ctx, batch) {
				pause = 0
			} else {
				wake.Sleep(ctx, transfer.RenewRecall)
			}
		}
	}
}

// claim takes the next batch: from the volume that is mounted while that has any, and else from the one that has
// been wanted longest.
func (r *recalls) claim(mounted string) (batch []*recall) {
	r.lock.Lock()
	defer r.lock.Unlock()
	var oldest *recall
	byVolume := map[string][]*recall{}
	for _, w := range r.wants {
		if w.stage == queued && (!r.mounted[w.Volume] || w.Volume == "") {
			byVolume[w.Volume] = append(byVolume[w.Volume], w)
			if oldest == nil || w.first.Before(oldest.first) {
				oldest = w
			}
		}
	}
	if oldest == nil {
		return nil
	} else if len(byVolume[mounted]) == 0 {
		mounted = oldest.Volume
	}
	all := byVolume[mounted]
	slices.SortFunc(all, func(a, b *recall) int {
		return cmp.Or(cmp.Compare(a.Position, b.Position), a.first.Compare(b.first), cmp.Compare(a.Entry.Path, b.Entry.Path))
	})
	var bytes int64
	for _, w := range all {
		if len(batch) < r.archive.config.Batch && bytes < batchBytes && w.dataset.Scope() == all[0].dataset.Scope() {
			batch, bytes, w.stage = append(batch, w), bytes+w.Entry.Size, reading
		}
	}
	r.mounted[mounted] = true
	return batch
}

// fetch recalls as much of a batch as there is room for, and reports whether that was any.
func (r *recalls) fetch(ctx context.Context, batch []*recall) bool {
	a, group := r.archive, batch[0].dataset.Scope()
	var bytes int64
	for _, w := range batch {
		bytes += w.Entry.Size
	}
	room, short := a.Site.Borrow(ctx, group, bytes)
	var targets []*target
	for _, w := range batch {
		if w.Entry.Size > room {
			break
		}
		room -= w.Entry.Size
		targets = append(targets, &target{file: w.file, dataset: w.dataset, done: func(err error) { r.settle(w, err) }})
	}
	a.Site.GiveBack(group, room)
	if len(targets) == 0 {
		r.putBack(batch, 0, short, 0)
		return false
	}

	start := time.Now()
	a.recallInto(ctx, r.path, targets, func() { r.putBack(batch, len(targets), short, time.Since(start)) })
	return true
}

// putBack queues again the files of a batch for which there was no room. They fail if no file that is being sent
// could make room.
func (r *recalls) putBack(batch []*recall, read int, short error, took time.Duration) {
	r.lock.Lock()
	defer r.lock.Unlock()
	delete(r.mounted, batch[0].Volume)
	if read > 0 {
		r.each = (r.each + 3*took) / 4
	}
	for _, w := range batch[read:] {
		w.stage = queued
		if read == 0 && len(r.offered) == 0 && w == batch[0] {
			w.stage, w.failure = failed, short
		}
	}
}

func (r *recalls) settle(w *recall, err error) {
	if err != nil {
		r.remove(w)
	}
	var touched []chunk.Hash
	r.lock.Lock()
	w.stage, w.failure, w.asked = failed, err, time.Now()
	if err == nil {
		w.stage, touched = ready, r.offer(w, ranges.Set.Union)
	} else if errors.Is(err, ErrWrong) { // The database says so, and decides when the file may be recalled again.
		delete(r.wants, key(w.dataset, w.Entry.Hash))
	}
	r.lock.Unlock()
	r.archive.Site.Recalled(w.dataset, touched...)
}
