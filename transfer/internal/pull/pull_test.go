package pull

import (
	"fmt"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

// The tests of whole pulls between sites are in package transfer.

func TestAChunkThatArrivesTwiceIsClaimedOnce(t *testing.T) {
	var file target
	check.Equal(t, file.claim(ranges.New(2, 4)), ranges.Of(ranges.New(2, 4)))
	check.Equal(t, file.claim(ranges.New(0, 6)), ranges.Set{ranges.New(0, 2), ranges.New(4, 6)})
	check.Equal(t, len(file.claim(ranges.New(1, 5))), 0)
}

func TestEveryPassOfAJobHasTheSameID(t *testing.T) {
	idOf := func(r Requester) uint64 {
		sent, work := r.identify("self")
		check.Equal(t, work.ID, sent.ID)
		return sent.ID
	}
	job := Requester{Job: "one", Since: time.Unix(5, 0)}

	check.Equal(t, idOf(job), idOf(job))
	check.That(t, idOf(job) != idOf(Requester{Job: "other", Since: job.Since}), "two jobs share an ID")
	check.That(t, idOf(Requester{}) != idOf(Requester{Group: "lab"}), "two transfers without jobs share an ID")
}

func TestAProblemIsBlamedOnTheRightParty(t *testing.T) {
	for _, c := range []struct {
		err  error
		want Fault
	}{
		{fmt.Errorf("%w (details)", route.ErrNoHolder), SourceFault},
		{&badChunkError{Item: manifest.Item{Entry: &manifest.Entry{}}}, SourceFault},
		{noRouteError{}, PathFault},
		{pathError{io.EOF}, PathFault},
		{&link.Refusal{}, PathFault},
		{writeError{io.ErrShortWrite}, DestinationFault},
	} {
		check.That(t, Problem{Err: c.err}.Fault() == c.want, "%v is not a fault of the %s", c.err, c.want)
	}
}

func TestATrackerCountsEveryFailureAndListsABoundedNumber(t *testing.T) {
	const files = 2 * maxProblems
	var tracker Tracker
	for i := range int64(files) {
		item := manifest.Item{Entry: &manifest.Entry{Path: "file"}, Chunks: ranges.New(i, i+1)}
		tracker.failFile(item, fmt.Errorf("reason %d", i))
	}

	check.Equal(t, tracker.Progress().Failed, files)
	check.Equal(t, len(tracker.Progress().Problems), maxProblems)
	failures := tracker.Failures()[chunk.Hash{}]
	check.Equal(t, len(failures), maxProblems+1)
	check.Equal(t, failures[maxProblems].Chunks, ranges.Of(ranges.New(maxProblems, files)))
}

func TestAHistoryGivesTheRateOfAnyRecentWindow(t *testing.T) {
	var h history
	for second := range int64(60) {
		bytes := int64(100)
		if second >= 55 {
			bytes = 500
		}
		h.add(time.Unix(second, 0), bytes)
	}
	checkRate := func(ago, window time.Duration, want float64, wantCovered bool) {
		rate, covered := h.rate(ago, window)
		check.That(t, rate == want && covered == wantCovered, "%v, %v ago: %v, %v", window, ago, rate, covered)
	}

	checkRate(0, 5*time.Second, 500, true)
	checkRate(5*time.Second, 5*time.Second, 100, true)
	checkRate(5*time.Second, time.Minute, 100, false)
}

func TestABatchHasConsecutiveChunksUnderOneProof(t *testing.T) {
	const branchEnd = chunk.Fanout * chunk.Size
	r := &fileReader{remaining: []ranges.Range{
		ranges.New(10, 20),
		ranges.New(0, 5*chunk.Size),
		ranges.New(branchEnd-1, branchEnd+1),
	}}

	first := r.takeBatch()
	check.Equal(t, first.chunks(), ranges.New(0, batchChunks))
	check.Equal(t, first.wanted[0], []ranges.Range{ranges.New(10, 20), ranges.New(0, chunk.Size)})
	for _, index := range []int64{4, chunk.Fanout - 1, chunk.Fanout} {
		check.Equal(t, r.takeBatch().chunks(), ranges.New(index, index+1))
	}
	check.Equal(t, len(r.remaining), 0)
}

func TestTheCacheEvictsTheOldestChunkAndExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var cache chunkCache
		for index := range int64(maxCachedChunks + 1) {
			cache.add(cacheKey{dataset: "lab:data", index: index}, []byte{1})
		}
		check.Equal(t, cache.get(cacheKey{dataset: "lab:data", index: 0}), nil)
		check.Equal(t, cache.get(cacheKey{dataset: "lab:data", index: 1}), []byte{1})
		check.Equal(t, cache.get(cacheKey{dataset: "lab:other", index: 1}), nil)

		time.Sleep(cacheTimeout + time.Second)
		check.Equal(t, cache.get(cacheKey{dataset: "lab:data", index: 1}), nil)
	})
}
