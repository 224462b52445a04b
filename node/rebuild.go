package node

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/description"
	"github.com/ferrymesh/ferry/node/internal/publish"
)

// A database that is new, or was restored from a backup, does not know of all the files that the site has. Their
// datasets come from the storage root's own description or, for a root that has none, from other sites. The files count
// as copies only after they have been hashed.

// rebuilt has a row once each replica's folder in the storage root has been matched with its dataset.
var rebuilt = kv.Table[bool]("rebuilt")

// folderPatience is how long a node waits to hear of the datasets of the folders in its root. A folder may be a stray.
const folderPatience = 24 * time.Hour

// rebuild hashes and counts the files that the database does not know of, until ctx ends.
func (n *Node) rebuild(ctx context.Context) {
	start, tries := time.Now(), 0
	matched := map[catalog.Name]bool{}
	for wait := time.Duration(0); n.recount.Wait(ctx, wait) && wake.Sleep(ctx, time.Second); tries++ {
		allMatched, matchErr := n.matchFolders(matched)
		allCounted, countErr := n.countRecovered(ctx)

		err := errors.Join(matchErr, countErr)
		if err != nil && ctx.Err() == nil && tries%8 == 0 {
			n.options.Logger.Warn("cannot look through the storage root yet", "reason", err)
		}

		wait = wake.Backoff(tries, 10*time.Minute)
		if err == nil && allCounted && (allMatched || time.Since(start) > folderPatience) {
			wait, tries = 365*24*time.Hour, -1
		}
	}
}

// matchFolders finds the datasets whose folders are in the storage root, and has their files counted. It reports
// whether every folder has its dataset. It passes over the datasets in matched, and adds to them.
func (n *Node) matchFolders(matched map[catalog.Name]bool) (all bool, _ error) {
	_, done, err := rebuilt.Get(n.db, "root")
	if done || err != nil {
		return done, err
	}
	folders, err := n.root.Replicas()
	if err != nil {
		return false, err
	}

	names, err := kv.Collect(n.catalog.Names("*", nil))
	if err != nil {
		return false, err
	}
	var found []description.Recovered
	for _, name := range names {
		folder := n.root.Folder(string(name))
		if folders[folder] && !matched[name] {
			found = append(found, description.Recovered{Dataset: name})
		}
		delete(folders, folder)
	}
	if err := n.description.Expect(found...); err != nil {
		return false, err
	}
	for _, each := range found {
		matched[each.Dataset] = true
	}

	if len(folders) > 0 {
		return false, nil
	}
	return true, rebuilt.Save(n.db, "root", true)
}

// countRecovered counts the files of the datasets that are waiting for that, and reports whether none is left.
func (n *Node) countRecovered(ctx context.Context) (all bool, _ error) {
	waiting, err := n.description.Uncounted()
	if err != nil || len(waiting) == 0 {
		return err == nil, err
	}

	var failure error
	for _, each := range waiting {
		files, err := n.recover(ctx, each.Dataset, func(Finding) {})
		if ctx.Err() != nil {
			return false, ctx.Err()
		}
		if err != nil && failure == nil {
			failure = fmt.Errorf("%s: %w", each.Dataset, err)
		}
		if files > 0 {
			n.options.Logger.Info("found files that the database did not know", "dataset", each.Dataset, "files", files)
		}
	}

	waiting, err = n.description.Uncounted()
	return len(waiting) == 0, errors.Join(failure, err)
}

// mayHaveUncounted reports whether [Node.recover] has anywhere to look for a dataset's files.
func (n *Node) mayHaveUncounted(name catalog.Name) bool {
	_, waiting, _ := n.description.UncountedOf(name)
	return (waiting || n.hasReplicaFolder(name)) && n.copies.ReplicaOnline(name) == nil && n.ledger.Self().Holds()
}

func (n *Node) hasReplicaFolder(name catalog.Name) bool {
	dir, err := n.root.Disk.Open(n.root.Folder(string(name)))
	return err == nil && dir.Close() == nil
}

// recover counts a dataset's good files that the database does not know of, and returns how many those were. It tells
// stray of the other files in the replica's folder.
func (n *Node) recover(ctx context.Context, name catalog.Name, stray func(Finding)) (files int64, _ error) {
	if err := n.copies.ReplicaOnline(name); err != nil {
		return 0, err
	}
	expected, waiting, err := n.description.UncountedOf(name)
	if err != nil {
		return 0, err
	}
	if waiting {
		// Files that an interrupted deletion left hidden must have their names back before they are looked for.
		if err := n.copies.Recover(); err != nil {
			n.options.Logger.Warn("cannot put back the files of an interrupted deletion yet", "reason", err)
		}
	}
	if !n.catalog.Has(name) { // its records were all void
		return 0, n.description.Counted(name)
	}
	incomplete, err := catalogdb.SplitIncomplete(n.transfer.Resolve(ctx, name))
	if err != nil {
		return 0, err
	}

	before, _, err := n.copies.Share(name)
	if err != nil {
		return 0, err
	}
	if err := n.recoverReplica(ctx, name, stray); err != nil {
		return 0, err
	}
	for _, folder := range expected.Places {
		n.recoverInPlace(ctx, name, folder)
	}
	after, _, err := n.copies.Share(name)
	if err != nil {
		return 0, err
	}
	earlierVersions, err := n.copies.RecoverAsides(ctx, name)
	if err != nil {
		return 0, err
	}

	// The files of a list that is missing can be counted only when the list has come.
	if waiting && (incomplete == nil || errors.Is(incomplete, errkind.ErrDenied)) {
		err = n.description.Counted(name)
	}
	return max(after.Files-before.Files, 0) + earlierVersions, err
}

func (n *Node) recoverReplica(ctx context.Context, name catalog.Name, stray func(Finding)) error {
	if !n.hasReplicaFolder(name) {
		return nil
	}
	folder, err := n.root.Disk.Resolve(n.root.Folder(string(name)))
	if err != nil {
		return err
	}

	return n.adoptFolder(ctx, name, folder, n.hooks.Gated(name), func(location string, reason error) {
		path := strings.TrimPrefix(location, folder+"/")
		_, damaged, _ := n.copies.BadCopy(name, path)
		_, held, _ := n.copies.Copy(name, path) // a file that is held is about to be replaced or set aside
		if !damaged && !held {
			stray(Finding{Dataset: name, Path: Path(path), Verdict: Unknown, Note: reason.Error()})
		}
	})
}

// recoverInPlace looks for files in a folder from which this site once published or adopted them. The folder is the
// user's, and may well have gone.
func (n *Node) recoverInPlace(ctx context.Context, name catalog.Name, folder string) {
	if _, complete, _ := n.copies.Share(name); complete {
		return
	}
	err := n.adoptFolder(ctx, name, folder, nil, func(string, error) {})
	if err != nil && ctx.Err() == nil {
		n.options.Logger.Warn("cannot look for files where they were published; `ferry adopt` counts them where they are",
			"dataset", name, "folder", folder, "reason", err)
	}
}

func (n *Node) adoptFolder(
	ctx context.Context, name catalog.Name, folder string, exclude []string, skip func(location string, reason error),
) error {
	options := PublishOptions{Dataset: name, Paths: []Path{Path(folder)}, Exclude: exclude}
	job, err := n.newPublishJob(ctx, options, publish.Adopt)
	if err != nil {
		return err
	}
	job.Skip = skip
	_, err = n.look(ctx, job, nil, nil)
	return err
}

// recoveryAlarms says which datasets have not been recovered yet, and what recovers them.
func (n *Node) recoveryAlarms() (alarms []Alarm) {
	withheld, _ := n.description.Withheld() // a database that cannot be read has its own alarm
	for _, name := range withheld[:min(len(withheld), maxShown)] {
		alarms = append(alarms, withheldAlarm(name))
	}

	waiting, _ := n.description.Uncounted()
	var message string
	switch {
	case len(waiting) > 0:
		message = fmt.Sprintf("this site is recovering %s, such as %s, and counts a file only after hashing it",
			units.Count(int64(len(waiting)), "dataset"), waiting[0].Dataset)
	case n.options.Transient && n.hasOnlyUnknownReplicas():
		message = "the storage root has replicas that the database does not know, and they count only after hashing"
	default:
		return alarms
	}
	if n.options.Transient {
		message += "; `ferry serve` or `ferry verify` does that"
	}
	return append(alarms, Alarm{AlarmStorage, message, "recovery"})
}

// hasOnlyUnknownReplicas reports whether a root with no description has replicas, and the database has no holdings.
func (n *Node) hasOnlyUnknownReplicas() bool {
	if _, done, _ := rebuilt.Get(n.db, "root"); done || !n.ledger.Self().Holds() {
		return false
	}
	for name, err := range n.copies.HeldNames() {
		if name != "" || err != nil {
			return false
		}
	}
	folders, _ := n.root.Replicas()
	return len(folders) > 0
}

// releaseWithheld recovers a dataset in spite of its lost records, when a repair names it.
func (v *verification) releaseWithheld(ctx context.Context, name catalog.Name) error {
	released, err := v.description.Release(ctx, name)
	if released && err == nil {
		note := "it was recovered without a record that may have restricted it; check `ferry readers` now"
		v.result.add(Finding{Dataset: name, Verdict: Missing, Note: note, Repaired: true})
	}
	return err
}

// checkDescription reads the storage root's copy of a dataset's records or, if name is empty, of the members'.
func (v *verification) checkDescription(ctx context.Context, name catalog.Name) {
	if !v.Deep || !v.ledger.Self().Holds() || v.root.Online() != nil {
		return
	}
	repaired, err := v.description.Verify(ctx, name)
	switch {
	case err != nil:
		note := "the storage root's copy of the catalog cannot be checked or written: " + err.Error()
		v.result.add(Finding{Dataset: name, Verdict: Unchecked, Note: note})
	case repaired:
		note := "the storage root's copy of the catalog was damaged, and has been written again"
		v.result.add(Finding{Dataset: name, Verdict: Rotten, Note: note, Repaired: true})
	}
}
