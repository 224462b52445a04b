package integrity

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/description"
	"github.com/ferrymesh/ferry/node/internal/publish"
	"github.com/ferrymesh/ferry/node/internal/publisher"
)

// A database that is new, or was restored from a backup, does not know of all the files that the site has. Their
// datasets come from the storage root's own description or, for a root that has none, from other sites. The files count
// as copies only after they have been hashed.

const (
	// RebuiltTable is the name of the table that says that the rebuild is done. A backup must leave it out, so that a
	// restored database looks for the files that have come into the storage root since the backup.
	RebuiltTable = "rebuilt"
	rebuiltKey   = "root"

	// maxWaitForFolders is how long a node waits to hear of the datasets of the folders in its root. It does not wait
	// for ever, because a folder may belong to no dataset.
	maxWaitForFolders = 24 * time.Hour
)

// rebuilt has one row once every replica's folder in the storage root has been matched with its dataset.
var rebuilt = kv.Table[bool](RebuiltTable)

// NoticeRecovered must be called when datasets have been recovered from the root's description.
func (s *Service) NoticeRecovered() { s.datasetsRecovered.Notify() }

// SkipRebuildOfEmptyRoot notes that a storage root without replicas has nothing to rebuild. It must be called before
// the site fetches anything. Otherwise Rebuild would take the folder of a new site's first transfer for a replica that
// the database has lost, and would hash its files a second time.
func (s *Service) SkipRebuildOfEmptyRoot() {
	if _, done, err := rebuilt.Get(s.DB, rebuiltKey); done || err != nil {
		return
	}
	if folders, err := s.Root.Replicas(); err == nil && len(folders) == 0 {
		_ = rebuilt.Save(s.DB, rebuiltKey, true) // If this fails, Rebuild only does some needless work.
	}
}

// Rebuild hashes and counts the files that the database does not know of, until ctx ends.
func (s *Service) Rebuild(ctx context.Context) {
	start := time.Now()
	matched := map[catalog.Name]bool{}
	var pause time.Duration
	tries := 0

	for s.datasetsRecovered.Wait(ctx, pause) && wake.Sleep(ctx, time.Second) {
		allMatched, matchErr := s.matchFolders(matched)
		allCounted, countErr := s.adoptRecovered(ctx)
		allFound, findErr := s.lookForUnfound(ctx)
		err := errors.Join(matchErr, countErr, findErr)
		if err == nil && allCounted && allFound && (allMatched || time.Since(start) > maxWaitForFolders) {
			pause = 365 * 24 * time.Hour
			tries = 0
			continue
		}

		if err != nil && ctx.Err() == nil && tries%8 == 0 {
			s.Log.Warn("cannot look through the storage root yet", "reason", err)
		}
		pause = wake.Backoff(tries, 10*time.Minute)
		tries++
	}
}

// matchFolders finds the datasets whose folders are in the storage root, and queues them to have their files counted.
// It reports whether every folder has its dataset. It skips the datasets in matched, and adds the new ones to that.
func (s *Service) matchFolders(matched map[catalog.Name]bool) (all bool, _ error) {
	_, done, err := rebuilt.Get(s.DB, rebuiltKey)
	if done || err != nil {
		return done, err
	}
	folders, err := s.Root.Replicas()
	if err != nil {
		return false, err
	}
	names, err := kv.Collect(s.Catalog.Names("*", nil))
	if err != nil {
		return false, err
	}

	var found []description.Recovered
	for _, name := range names {
		folder := s.Root.Folder(string(name))
		if folders[folder] && !matched[name] {
			found = append(found, description.Recovered{Dataset: name})
		}
		delete(folders, folder)
	}
	if err := s.Description.Expect(found...); err != nil {
		return false, err
	}
	for _, each := range found {
		matched[each.Dataset] = true
	}

	if len(folders) > 0 {
		return false, nil
	}
	return true, rebuilt.Save(s.DB, rebuiltKey, true)
}

// adoptRecovered calls adoptFiles for each dataset that is queued for it, and reports whether none is left.
func (s *Service) adoptRecovered(ctx context.Context) (all bool, _ error) {
	queued, err := s.Description.Uncounted()
	if err != nil || len(queued) == 0 {
		return err == nil, err
	}

	var failure error
	for _, each := range queued {
		files, err := s.adoptFiles(ctx, each.Dataset, func(Finding) {})
		if ctx.Err() != nil {
			return false, ctx.Err()
		}
		if err != nil && failure == nil {
			failure = fmt.Errorf("%s: %w", each.Dataset, err)
		}
		if files > 0 {
			s.Log.Info("found files that the database did not know", "dataset", each.Dataset, "files", files)
		}
	}

	queued, err = s.Description.Uncounted()
	return len(queued) == 0, errors.Join(failure, err)
}

// mayHaveUncounted reports whether adoptFiles has anywhere to look for a dataset's files.
func (s *Service) mayHaveUncounted(name catalog.Name) bool {
	_, queued, _ := s.Description.UncountedOf(name)
	_, wasNotFound, _ := unfound.Get(s.DB, unfoundKey(name))
	hasPlaceToLook := queued || wasNotFound || s.hasReplicaFolder(name)
	return hasPlaceToLook && s.Copies.ReplicaOnline(name) == nil && s.Ledger.Self().IsSite()
}

func (s *Service) hasReplicaFolder(name catalog.Name) bool {
	dir, err := s.Root.Disk.Open(s.Root.Folder(string(name)))
	return err == nil && dir.Close() == nil
}

// adoptFiles hashes a dataset's files that the database does not know of, and adds the good ones to the holdings. It
// returns how many it has added. It
// calls stray for each other file in the replica's folder.
func (s *Service) adoptFiles(ctx context.Context, name catalog.Name, stray func(Finding)) (files int64, _ error) {
	if err := s.Copies.ReplicaOnline(name); err != nil {
		return 0, err
	}
	expected, queued, err := s.Description.UncountedOf(name)
	if err != nil {
		return 0, err
	}
	earlier, wasNotFound, err := unfound.Get(s.DB, unfoundKey(name))
	if err != nil {
		return 0, err
	}
	places := slices.Compact(slices.Sorted(slices.Values(slices.Concat(expected.Places, earlier.Places))))
	if queued {
		// Files that an interrupted deletion left hidden must have their names back before they are looked for.
		if err := s.Copies.Recover(); err != nil {
			s.Log.Warn("cannot put back the files of an interrupted deletion yet", "reason", err)
		}
	}
	if !s.Catalog.Has(name) { // All of the dataset's records were void.
		return 0, s.Description.MarkCounted(name)
	}
	incomplete, err := catalogdb.SplitIncomplete(s.Lookup.Resolve(ctx, name))
	if err != nil {
		return 0, err
	}

	before, _, err := s.Copies.HeldTotals(name)
	if err != nil {
		return 0, err
	}
	if err := s.adoptReplica(ctx, name, stray); err != nil {
		return 0, err
	}
	for _, folder := range places {
		s.adoptInPlace(ctx, name, folder)
	}
	after, _, err := s.Copies.HeldTotals(name)
	if err != nil {
		return 0, err
	}
	earlierVersions, err := s.Copies.RecoverAsides(ctx, name)
	if err != nil {
		return 0, err
	}

	if queued || wasNotFound {
		if err := s.updateUnfound(name, places); err != nil {
			return 0, err
		}
	}
	// While a list of files is missing, the dataset stays queued, so that those files are counted when the list comes.
	if queued && (incomplete == nil || errors.Is(incomplete, errkind.ErrDenied)) {
		err = s.Description.MarkCounted(name)
	}
	return max(after.Files-before.Files, 0) + earlierVersions, err
}

// adoptReplica hashes the files in a dataset's folder in the storage root, and adds those that are right to the
// holdings. It calls stray for the files that are not the dataset's.
func (s *Service) adoptReplica(ctx context.Context, name catalog.Name, stray func(Finding)) error {
	if !s.hasReplicaFolder(name) {
		return nil
	}
	folder, err := s.Root.Disk.Resolve(s.Root.Folder(string(name)))
	if err != nil {
		return err
	}

	return s.adoptFolder(ctx, name, folder, s.GatedGlobs(name), func(location string, reason error) {
		path := strings.TrimPrefix(location, folder+"/")
		_, damaged, _ := s.Copies.BadCopy(name, path)
		_, held, _ := s.Copies.Copy(name, path) // Such a file is an earlier version, and is about to be set aside.
		if !damaged && !held {
			stray(Finding{Dataset: name, Path: path, Verdict: Unknown, Note: reason.Error()})
		}
	})
}

// adoptInPlace looks for files in a folder from which this site once published or adopted them. The folder is the
// user's, and may well have gone.
func (s *Service) adoptInPlace(ctx context.Context, name catalog.Name, folder string) {
	if _, complete, _ := s.Copies.HeldTotals(name); complete {
		return
	}
	err := s.adoptFolder(ctx, name, folder, nil, func(string, error) {})
	if err != nil && ctx.Err() == nil {
		s.Log.Warn("cannot look for files where they were published; `ferry adopt` counts them where they are",
			"dataset", name, "folder", folder, "reason", err)
	}
}

// adoptFolder hashes the files in a folder, adds those that are the dataset's to the holdings, and calls skip for the
// others.
func (s *Service) adoptFolder(
	ctx context.Context, name catalog.Name, folder string, exclude []string, skip func(location string, reason error),
) error {
	job, err := s.Publisher.NewScan(ctx, publisher.ScanRequest{
		Dataset: name, Mode: publish.Adopt, Paths: []string{folder}, Filter: glob.Filter{Exclude: exclude},
	})
	if err != nil {
		return err
	}
	job.Skip = skip
	_, err = s.Publisher.RunScan(ctx, job, nil)
	return err
}
