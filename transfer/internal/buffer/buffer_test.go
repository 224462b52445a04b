package buffer

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

// The tests relay a page of three files, each of one chunk of 10 bytes.
var testPage = check.Must(manifest.Decode(manifest.Encode([]manifest.Entry{
	{Path: "a", Size: 10}, {Path: "b", Size: 10}, {Path: "c", Size: 10},
})))

// testInBubble runs a test of a new buffer in virtual time.
func testInBubble(t *testing.T, test func(*testing.T, *Buffer)) {
	root := posix.Root{Disk: machine.Real().Disk, Path: t.TempDir(), Mesh: "mesh", Owner: "owner"}
	check.OK(t, root.Create())
	synctest.Test(t, func(t *testing.T) {
		b := New(root, "owner", content.Bytes{})
		defer b.Close()
		test(t, b)
	})
}

// reserve reserves some chunks in a buffer that has room for two files.
func reserve(b *Buffer, destination peer.ID, lo, hi int64) *Reservation {
	return b.Reserve(Request{
		Dataset:     "lab:data",
		Page:        testPage,
		Chunks:      ranges.New(lo, hi),
		Destination: destination,
		Capacity:    20,
	})
}

func fill(t *testing.T, r *Reservation) {
	for _, run := range r.Missing {
		for _, segment := range run {
			check.OK(t, segment.Fill(strings.NewReader("0123456789")))
		}
	}
}

func TestOnlyTheChunksThatTheBufferLacksAreMissing(t *testing.T) {
	testInBubble(t, func(t *testing.T, b *Buffer) {
		first := reserve(b, "x", 0, 1)
		defer first.Release()
		second := reserve(b, "y", 0, 2)
		defer second.Release()

		check.Equal(t, len(second.Missing), 1)
		check.Equal(t, second.Missing[0].Chunks(), ranges.New(1, 2))
		check.That(t, second.Segments(ranges.New(0, 1))[0] == first.Missing[0][0], "the first chunk is kept twice")
		fill(t, first)
		fill(t, second)
	})
}

func TestAFailedSegmentIsFetchedAgain(t *testing.T) {
	testInBubble(t, func(t *testing.T, b *Buffer) {
		failed := reserve(b, "x", 0, 1)
		failed.Missing[0].Fail(io.ErrUnexpectedEOF)
		check.Equal(t, failed.Missing[0][0].Err(), io.ErrUnexpectedEOF)

		retry := reserve(b, "y", 0, 1)
		defer retry.Release()
		check.Equal(t, len(retry.Missing), 1)
		fill(t, retry)
		failed.Release()
		check.Equal(t, b.Used(), 10)
	})
}

func TestAnUnsentSegmentIsEvictedOnlyWhenItIsStale(t *testing.T) {
	testInBubble(t, func(t *testing.T, b *Buffer) {
		unsent := reserve(b, "x", 0, 1)
		fill(t, unsent)
		unsent.Release()
		inUse := reserve(b, "x", 1, 2)
		defer inUse.Release()
		fill(t, inUse)
		check.Equal(t, reserve(b, "x", 2, 3), nil)

		time.Sleep(staleAge + time.Second)
		third := reserve(b, "x", 2, 3)
		check.That(t, third != nil, "the stale segment was not evicted")
		fill(t, third)
		third.Release()
	})
}

func TestAnIdleBufferRemovesItsFolder(t *testing.T) {
	testInBubble(t, func(t *testing.T, b *Buffer) {
		folder := filepath.Join(b.root.Path, b.folder)
		r := reserve(b, "x", 0, 2)
		fill(t, r)
		r.Release()
		check.Equal(t, len(check.Must(os.ReadDir(folder))), 2)

		time.Sleep(linger + time.Second)
		check.Equal(t, b.Used(), 0)
		_, err := os.Stat(folder)
		check.That(t, errors.Is(err, os.ErrNotExist), "the folder is still there: %v", err)
	})
}
