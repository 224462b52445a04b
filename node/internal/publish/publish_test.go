package publish

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
)

func TestARepublishReadsOnlyWhatChanged(t *testing.T) {
	withFixture(t, func(t *testing.T, f *fixture) {
		f.write("a", "1")
		f.write("sub/b", "22")
		check.Equal(t, f.run(f.job()), counts{added: 2, hashedBytes: 3})
		check.Equal(t, f.run(f.job()), counts{unchanged: 2})

		f.write("a", "4444")
		f.write("c", "55555")
		check.Equal(t, f.run(f.job()), counts{added: 1, replaced: 1, unchanged: 1, hashedBytes: 9})
		check.Equal(t, f.paths(), []string{"a", "c", "sub/b"})
		check.Equal(t, f.placeOf("a").Folder, f.folder)
	})
}

func TestTheCacheHidesNoChange(t *testing.T) {
	withFixture(t, func(t *testing.T, f *fixture) {
		for i := range minCachedBatches {
			f.write(fmt.Sprint("folder", i, "/file"), "1")
		}
		f.run(f.job())

		p := check.Must(newPublisher(f.job()))
		p.loadCache([]*source{{PinnedPath: f.pin(f.folder)}})
		check.Equal(t, len(p.cache.previous), minCachedBatches)

		f.write("folder0/file", "22")
		check.Equal(t, f.run(f.job()), counts{replaced: 1, unchanged: minCachedBatches - 1, hashedBytes: 2})

		job := f.job()
		job.Tagger = check.Must(NewTagger(map[string]string{"year": "2024"}, nil, nil))
		check.Equal(t, f.run(job), counts{amended: minCachedBatches})
	})
}

// meddlingHasher calls afterDigest each time that it has hashed a file.
type meddlingHasher struct {
	content.Bytes
	afterDigest func()
}

func (h meddlingHasher) Digest(
	ctx context.Context, how chunk.Digester, file disk.File, size int64,
) (chunk.Digest, error) {
	defer h.afterDigest()
	return h.Bytes.Digest(ctx, how, file, size)
}

func TestAFileThatChangesWhileItIsHashedIsNotPublished(t *testing.T) {
	withFixture(t, func(t *testing.T, f *fixture) {
		f.write("steady", "1")
		f.run(f.job())

		f.write("growing", "1")
		job := f.job()
		job.Content = meddlingHasher{afterDigest: func() { f.write("growing", "12") }}
		f.run(job)
		check.Equal(t, f.skipped, map[string]error{"growing": errChanged})
		check.Equal(t, f.paths(), []string{"steady"})

		check.Equal(t, f.run(f.job()), counts{added: 1, unchanged: 1, hashedBytes: 2})
	})
}

func TestLinksAndTheNodesHomeAreSkippedAndEmptyFoldersAreKept(t *testing.T) {
	withFixture(t, func(t *testing.T, f *fixture) {
		f.write("a", "1")
		f.write("home/key", "not for publication")
		check.OK(t, os.Symlink("a", filepath.Join(f.folder, "link")))
		check.OK(t, os.Mkdir(filepath.Join(f.folder, "empty"), 0o700))

		f.run(f.job())
		check.Equal(t, f.paths(), []string{"a", "empty"})
		check.Equal(t, f.skipped["home"], errHome)
		check.Fails(t, f.skipped["link"], "symbolic link")
	})
}

func TestTheFirstOfTwoPathsWins(t *testing.T) {
	withFixture(t, func(t *testing.T, f *fixture) {
		f.write("first/a", "1")
		f.write("second/a", "22")
		job := f.job()
		job.Paths = []PinnedPath{f.pin(filepath.Join(f.folder, "first")), f.pin(filepath.Join(f.folder, "second"))}

		check.Equal(t, f.run(job), counts{added: 1, hashedBytes: 1})
		check.Fails(t, f.skipped["a"], "is taken")
	})
}

func TestAFileCannotReplaceAFolder(t *testing.T) {
	withFixture(t, func(t *testing.T, f *fixture) {
		f.write("a/b", "1")
		f.run(f.job())

		check.OK(t, os.RemoveAll(filepath.Join(f.folder, "a")))
		f.write("a", "1")
		check.Equal(t, f.run(f.job()), counts{})
		check.Fails(t, f.skipped["a"], "a folder of this name")
	})
}

func TestAReplicaThatHasAFileAlsoGetsItsNextVersion(t *testing.T) {
	withFixture(t, func(t *testing.T, f *fixture) {
		f.write("a", "1")
		job := f.job()
		job.Copy = true
		f.run(job)
		check.That(t, f.placeOf("a").Managed(), "the file was not copied")

		f.write("a", "22")
		f.run(f.job())
		check.Equal(t, string(check.Must(os.ReadFile(filepath.Join(job.Replica, "a")))), "22")
	})
}

func TestAdoptingAcceptsOnlyTheDatasetsOwnBytes(t *testing.T) {
	withFixture(t, func(t *testing.T, f *fixture) {
		f.write("same", "1")
		f.write("differs", "1")
		f.run(f.job())

		original := f.folder
		f.folder = check.Must(filepath.EvalSymlinks(t.TempDir()))
		f.write("same", "1")
		f.write("differs", "2")
		f.write("foreign", "3")
		job := f.job()
		job.Mode = Adopt
		f.run(job)

		check.Equal(t, f.placeOf("same").Folder, f.folder)
		check.Equal(t, f.placeOf("differs").Folder, original)
		check.Fails(t, f.skipped["differs"], "not the dataset's")
		check.Equal(t, f.skipped["foreign"], ErrForeign)
	})
}

func TestRegisteredFilesAreReleasedOnlyIfNoneHasChanged(t *testing.T) {
	withFixture(t, func(t *testing.T, f *fixture) {
		f.write("a", "1")
		f.write("b", "1")
		job := f.job()
		job.Mode = Register
		f.run(job)
		check.That(t, !f.catalog.Has(dataset), "registering published the files")

		f.write("b", "22")
		draft := check.Must(f.copies.Draft(dataset, catalogdb.Intent{}))
		check.Fails(t, job.Release(t.Context(), draft), "changed since it was registered")

		check.Equal(t, f.run(job).hashedBytes, 2)
		check.OK(t, job.Release(t.Context(), draft))
		f.commit(check.Must(draft.Finish()))
		check.Equal(t, f.paths(), []string{"a", "b"})
	})
}

func TestAWatchWaitsForAFileToSettleAndReportsAProblemOnce(t *testing.T) {
	withFixture(t, func(t *testing.T, f *fixture) {
		f.write("a", "1")
		check.OK(t, os.Symlink("a", filepath.Join(f.folder, "link")))
		job := f.job()
		job.Watch = &Watch{Settle: time.Minute}
		check.Equal(t, f.run(job), counts{})
		check.Equal(t, len(f.skipped), 1)

		time.Sleep(time.Minute)
		f.write("a", "22")
		check.Equal(t, f.run(job), counts{})
		check.Equal(t, len(f.skipped), 0)

		time.Sleep(time.Minute)
		check.Equal(t, f.run(job), counts{added: 1, hashedBytes: 2})
	})
}
