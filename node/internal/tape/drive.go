package tape

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/transfer"
)

// requestDelay is how long an idle drive waits after it is woken, so that the rest of a request joins the first batch.
const requestDelay = 50 * time.Millisecond

// Read recalls the files that transfers ask for, until ctx ends. It runs one goroutine for each drive. Recalled files
// do not outlast the call.
func (r *recalls) Read(ctx context.Context) {
	r.archive.clearScratch()
	r.archive.emptyFolder(r.path)
	defer r.archive.emptyFolder(r.path)

	var drives sync.WaitGroup
	for range r.archive.config.Drives {
		drives.Go(func() { r.runDrive(ctx) })
	}
	drives.Wait()
}

// runDrive recalls one batch after another, until ctx ends.
func (r *recalls) runDrive(ctx context.Context) {
	var mounted string // The volume of this drive's latest batch.
	var pause time.Duration
	for r.signal.Wait(ctx, pause) {
		if pause > 0 {
			wake.Sleep(ctx, requestDelay)
		}

		pause = idlePause
		if anyLeft := r.expire(keepRecalled); anyLeft {
			pause = transfer.RecallRenewal
		}

		batch := r.takeBatch(mounted)
		if len(batch) == 0 {
			continue
		}
		r.signal.Notify() // There may be work for another drive.

		mounted = batch[0].Volume
		if r.recallBatch(ctx, batch) {
			pause = 0
		} else {
			wake.Sleep(ctx, transfer.RecallRenewal) // Wait for room on disk.
		}
	}
}

// takeBatch marks the next batch as being read, and returns it in order of position on tape.
//
// Mounting a tape is slow, so the batch comes from the mounted volume for as long as that volume has queued files.
// Otherwise it comes from the volume with the oldest request. A batch has the files of only one group, because room is
// borrowed from a group's quota.
func (r *recalls) takeBatch(mounted string) []*recall {
	r.lock.Lock()
	defer r.lock.Unlock()

	var oldest *recall
	byVolume := map[string][]*recall{}
	for _, rc := range r.byKey {
		inAnotherDrive := rc.Volume != "" && r.busyVolumes[rc.Volume]
		if rc.stage != queued || inAnotherDrive {
			continue
		}
		byVolume[rc.Volume] = append(byVolume[rc.Volume], rc)
		if oldest == nil || rc.firstAsked.Before(oldest.firstAsked) {
			oldest = rc
		}
	}
	if oldest == nil {
		return nil
	}

	volume := mounted
	if len(byVolume[volume]) == 0 {
		volume = oldest.Volume
	}
	r.busyVolumes[volume] = true
	queue := byVolume[volume]
	slices.SortFunc(queue, func(a, b *recall) int {
		return cmp.Or(
			cmp.Compare(a.Position, b.Position),
			a.firstAsked.Compare(b.firstAsked),
			cmp.Compare(a.Entry.Path, b.Entry.Path),
		)
	})

	group := queue[0].dataset.Scope()
	var batch []*recall
	var size int64
	for _, rc := range queue {
		if len(batch) == r.archive.config.Batch || size >= batchBytes {
			break
		}
		if rc.dataset.Scope() == group {
			rc.stage = reading
			batch = append(batch, rc)
			size += rc.Entry.Size
		}
	}
	return batch
}

// recallBatch recalls as many files of a batch as the quota has room for. It returns false if there was room for none.
func (r *recalls) recallBatch(ctx context.Context, batch []*recall) bool {
	group := batch[0].dataset.Scope()
	var size int64
	for _, rc := range batch {
		size += rc.Entry.Size
	}

	room, noRoomErr := r.archive.Site.Borrow(ctx, group, size)
	var targets []*target
	for _, rc := range batch {
		if rc.Entry.Size > room {
			break
		}
		room -= rc.Entry.Size
		done := func(err error) { r.finish(rc, err) }
		targets = append(targets, &target{file: rc.file, dataset: rc.dataset, done: done})
	}
	r.archive.Site.GiveBack(group, room)

	if len(targets) == 0 {
		r.releaseUnread(batch, noRoomErr)
		return false
	}

	start := time.Now()
	r.archive.recallInto(ctx, r.path, targets, func() { r.releaseRead(batch, len(targets), time.Since(start)) })
	return true
}

// releaseRead frees a batch's volume after the first count files have been read. It queues the other files again.
func (r *recalls) releaseRead(batch []*recall, count int, took time.Duration) {
	r.lock.Lock()
	defer r.lock.Unlock()

	delete(r.busyVolumes, batch[0].Volume)
	r.batchTime = (r.batchTime + 3*took) / 4
	for _, rc := range batch[count:] {
		rc.stage = queued
	}
}

// releaseUnread frees the volume of a batch for which there was no room, and queues the batch again. If no recalled
// file is on disk, waiting would free no room, so the first file fails with the given reason.
func (r *recalls) releaseUnread(batch []*recall, reason error) {
	r.lock.Lock()
	defer r.lock.Unlock()

	delete(r.busyVolumes, batch[0].Volume)
	for _, rc := range batch {
		rc.stage = queued
	}
	if len(r.offered) == 0 {
		batch[0].stage = failed
		batch[0].failure = reason
	}
}

// finish records how a recall ended, and offers the file if the recall succeeded.
func (r *recalls) finish(rc *recall, err error) {
	if err != nil {
		r.deleteFile(rc)
	}
	var changedPages []chunk.Hash

	r.lock.Lock()
	rc.failure = err
	rc.lastAsked = time.Now()
	if err == nil {
		rc.stage = ready
		r.startOffering(rc)
		changedPages = rc.pages()
	} else {
		rc.stage = failed
	}
	if errors.Is(err, ErrWrong) {
		delete(r.byKey, rc.key()) // The index has marked the copy bad, and decides when it may be recalled again.
	}
	r.lock.Unlock()

	r.archive.Site.OfferChanged(rc.dataset, changedPages...)
}
