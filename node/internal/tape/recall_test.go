package tape

import (
	"errors"
	"io/fs"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// startReading runs the archive's Read loop until the test ends. It needs a synctest bubble.
func startReading(t *testing.T, a *Archive) {
	var reading sync.WaitGroup
	reading.Go(func() { a.Read(t.Context()) })
	t.Cleanup(reading.Wait)
	synctest.Wait()
}

// recallAll asks for the three files that have bytes, and returns the reason if any has failed.
func recallAll(t *testing.T, a *Archive) error {
	hasBytes := func(item manifest.Item) bool { return item.Size > 0 }
	part := check.Must(a.Catalog.Narrow(dataset, allParts(t, a)[0], hasBytes))
	_, reason := a.Recall(dataset, []catalogdb.Part{part})
	return reason
}

func filesReady(t *testing.T, a *Archive) int64 {
	_, ready := a.Offer(dataset, allParts(t, a)[0].Page)
	return ready.Len()
}

func TestFilesAreRecalledInTapeOrderAndDeletedWhenNobodyWantsThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLibrary()
		a, site := newArchive(t, l)
		site.room.Store(10)
		startReading(t, a)

		check.OK(t, recallAll(t, a))
		pass(time.Second)
		check.Equal(t, l.recalled, []string{"c", "b", "a"})
		check.Equal(t, filesReady(t, a), 3)
		check.Equal(t, site.room.Load(), 7)
		check.OK(t, check.Must(a.Open(dataset, entryOf("a").Hash)).Close())

		pass(keepRecalled + time.Minute)
		check.Equal(t, filesReady(t, a), 0)
		check.Equal(t, site.room.Load(), 10)
		check.Equal(t, check.Must(filepath.Glob(a.path+"/*")), nil)
	})
}

func TestARecallWithoutRoomFailsWithTheQuotasReason(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLibrary()
		a, _ := newArchive(t, l)
		startReading(t, a)

		check.OK(t, recallAll(t, a))
		pass(time.Second)
		check.Fails(t, recallAll(t, a), "cannot be recalled", "no room")
		check.Equal(t, l.recalled, nil)
	})
}

func TestWrongBytesAreNeverOffered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLibrary()
		a, site := newArchive(t, l)
		l.files[keyOf("a")] = []byte("x")
		site.room.Store(10)
		startReading(t, a)

		check.OK(t, recallAll(t, a))
		pass(time.Second)
		check.Equal(t, filesReady(t, a), 2)
		check.Equal(t, site.room.Load(), 8)
		_, err := a.Open(dataset, entryOf("a").Hash)
		check.That(t, errors.Is(err, fs.ErrNotExist), "opening the bad file gave %v", err)

		// The bad copy no longer counts, but transfers may still ask for it.
		recallable, _ := a.Offer(dataset, allParts(t, a)[0].Page)
		check.Equal(t, filesOnTape(t, a), 3)
		check.Equal(t, recallable.Len(), 4)
	})
}
