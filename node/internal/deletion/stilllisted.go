package deletion

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// An owner who replaces a file gives up the old content for that dataset only. Another dataset may list the same
// content, and may have lost its own copy by the same edit, as when one folder was published under two names. This file
// keeps a purge from erasing the last bytes of such a file.

// A stillListedError is the reason for keeping a file aside whose content a dataset lists and may have no copy of.
type stillListedError struct{ dataset catalog.Name }

func (e stillListedError) Error() string {
	return fmt.Sprintf("%s still lists the same content, and no site in reach has shown a copy of that file", e.dataset)
}

// Is makes the error count as [ErrUnclaimed], because the owners of the other dataset have not given the content up.
func (stillListedError) Is(target error) bool { return target == ErrUnclaimed }

// findNeededContent returns the hashes that the present version of some dataset lists, and of which no site can show a
// copy. It gives one such dataset for each hash.
//
// The catalog has no index by hash, so this reads every list of files that is stored at this site. It fetches no list.
func (s *Service) findNeededContent(
	ctx context.Context, hashes map[chunk.Hash]bool,
) (map[chunk.Hash]catalog.Name, error) {
	neededBy := map[chunk.Hash]catalog.Name{}
	if len(hashes) == 0 {
		return neededBy, nil
	}
	names, err := kv.Collect(s.Catalog.Names("*", nil))
	if err != nil {
		return nil, err
	}

	for _, name := range names {
		files, err := s.listedAndNotHere(ctx, name, hashes)
		if err != nil {
			return nil, err
		}
		for _, file := range s.notFoundElsewhere(ctx, name, files) {
			neededBy[file.Hash] = name
		}
	}
	return neededBy, context.Cause(ctx)
}

// fetchNothing is a [catalogdb.Fetch] that limits the catalog to the lists which are stored here.
func fetchNothing(context.Context, []manifest.Blob, func(chunk.Hash, []byte) error) error {
	return errkind.NotFound("the list is not stored at this site")
}

// listedAndNotHere returns the files of a dataset's present version that have one of the hashes, and of which this site
// has no intact copy. It returns at most one file for each hash.
func (s *Service) listedAndNotHere(
	ctx context.Context, name catalog.Name, hashes map[chunk.Hash]bool,
) ([]manifest.Item, error) {
	order, err := s.Catalog.DestroyOrder(name)
	if err != nil || order.Done {
		return nil, err
	}
	_, err = catalogdb.SplitIncomplete(s.Catalog.Resolve(ctx, name, fetchNothing))
	if err != nil {
		return nil, err
	}
	parts, err := kv.Collect(s.Catalog.Parts(name))
	if err != nil {
		return nil, err
	}

	reader := s.Copies.Reader(name)
	defer reader.Close()

	var files []manifest.Item
	seen := map[chunk.Hash]bool{}
	for item, err := range s.Catalog.WithinAll(name, parts) {
		if err != nil {
			return nil, err
		}
		if !hashes[item.Hash] || seen[item.Hash] {
			continue
		}
		seen[item.Hash] = true
		if !reader.Has(item) {
			item.Entry = new(*item.Entry) // The original entry would keep its whole page in memory.
			files = append(files, item)
		}
	}
	return files, context.Cause(ctx)
}

// notFoundElsewhere asks a dataset's holders to look for some files on their disks and tapes, and returns the files
// that no holder found. A holder's database is not evidence enough, since the holder may not have noticed an edit yet.
func (s *Service) notFoundElsewhere(ctx context.Context, name catalog.Name, files []manifest.Item) []manifest.Item {
	if len(files) == 0 {
		return nil
	}
	leases := newHeldLeases(s, name, attemptID(rand.Uint64()))
	defer leases.releaseAll(ctx)

	for holder := range s.Mesh.SearchHolders(ctx, name) {
		if holder == s.Host.ID() {
			continue
		}
		files = notConfirmed(ctx, leases, holder, sampleDisk, files)
		files = notConfirmed(ctx, leases, holder, confirmTape, files)
		if len(files) == 0 {
			break
		}
	}
	return files
}

// notConfirmed asks a holder to take a step for some files, and returns the files that did not pass the step.
func notConfirmed(
	ctx context.Context, leases *heldLeases, holder peer.ID, action step, files []manifest.Item,
) []manifest.Item {
	var parts []catalogdb.Part
	for _, file := range files {
		parts = include(parts, file)
	}

	confirmed := map[chunk.Hash]ranges.Set{} // by page
	for asked := range slices.Chunk(parts, maxParts) {
		reply, err := leases.ask(ctx, holder, action, asked)
		if err != nil {
			break
		}
		for i, part := range asked {
			if action == confirmTape {
				confirmed[part.Page] = reply.Tape[i]
			} else {
				confirmed[part.Page] = reply.Disk[i]
			}
		}
	}
	return slices.DeleteFunc(files, func(file manifest.Item) bool { return confirmed[file.Page].Covers(file.Chunks) })
}
