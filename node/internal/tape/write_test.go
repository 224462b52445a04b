package tape

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/manifest"
)

func TestAFailedWriteIsRetried(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLibrary()
		l.broken = "archive"
		a, _ := newEmptyArchive(t, l)
		go a.Write(t.Context())
		a.Notice(dataset)

		pass(time.Hour)
		failingFor, err := a.Trouble(dataset)
		check.Fails(t, err, "jammed")
		check.Equal(t, failingFor, time.Hour-gatherDelay)
		check.Fails(t, a.Alarm(), "cms:run cannot be archived")

		l.update(func() { l.broken = "" })
		pass(10 * time.Minute)
		check.OK(t, a.Alarm())
		check.Equal(t, filesOnTape(t, a), 4)
	})
}

func TestAPendingFileIsWrittenOnceAndCountsOnlyWhenItIsArchived(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLibrary()
		l.pending = true
		a, _ := newEmptyArchive(t, l)
		go a.Write(t.Context())
		a.Notice(dataset)

		pass(time.Hour)
		check.Equal(t, filesOnTape(t, a), 1) // The empty file.

		l.update(func() { l.pending = false })
		pass(a.config.Poll.Duration)
		check.Equal(t, filesOnTape(t, a), 4)
		check.Equal(t, l.written, filePaths)
	})
}

func TestAnAuditFindsALostFileAndMendingWritesItAgain(t *testing.T) {
	l := newLibrary()
	a, _ := newArchive(t, l)
	check.Equal(t, l.written, nil) // The files were in the library before the index knew of them.

	delete(l.files, keyOf("b"))
	var lost []string
	check.OK(t, a.Audit(t.Context(), dataset, func(item manifest.Item) { lost = append(lost, item.Path) }))
	check.Equal(t, lost, []string{"b"})
	check.Equal(t, filesOnTape(t, a), 3)

	check.OK(t, a.Mend(t.Context(), dataset))
	check.Equal(t, l.written, []string{"b"})
	check.Equal(t, filesOnTape(t, a), 4)
}

func TestABadCopyIsOverwrittenOnlyWithASoundFile(t *testing.T) {
	l := newLibrary()
	a, site := newArchive(t, l)
	l.files[keyOf("a")] = []byte("x")
	check.Equal(t, prove(t, a, true).confirmed, 3)

	site.write(t, "a", "y")
	check.Fails(t, a.Mend(t.Context(), dataset), "does not replace the archive's copy")
	check.Equal(t, l.written, nil)

	site.write(t, "a", "a")
	check.OK(t, a.Mend(t.Context(), dataset))
	check.Equal(t, prove(t, a, false), proofCounts{confirmed: 4, proven: 3}) // The new copy has not been read back.
}

// fixedOutput fakes a command that always succeeds, and always prints the same text.
type fixedOutput string

func (o fixedOutput) Run(context.Context, []string, []byte) ([]byte, error) { return []byte(o), nil }

func TestUnusableStatusOutputLosesNoFile(t *testing.T) {
	a, _ := newArchive(t, newLibrary())
	for output, message := range map[fixedOutput]string{
		"":                            "said nothing of",
		"ok":                          "not a JSON object",
		`{"key":"k","state":"maybe"}`: "not archived, pending or missing",
	} {
		a.Commands = output
		check.Fails(t, a.Audit(t.Context(), dataset, func(manifest.Item) {}), message)
		check.Equal(t, filesOnTape(t, a), 4)
	}
}

func TestDestroyingRemovesEveryBatch(t *testing.T) {
	l := newLibrary()
	a, _ := newArchive(t, l)

	l.broken = "remove"
	check.Fails(t, a.Destroy(t.Context(), dataset), "jammed")
	check.That(t, a.Has(dataset), "the index forgot files that are still on tape")

	l.broken = ""
	check.OK(t, a.Destroy(t.Context(), dataset))
	check.Equal(t, len(l.files), 0)
	check.Equal(t, filesOnTape(t, a), 0)
	check.Equal(t, a.Has(dataset), false)
}
