package pull

import (
	"context"
	"encoding/binary"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
)

// maxRememberedFiles bounds the memory for finding duplicates. At this many files, the copier forgets them all.
const maxRememberedFiles = 1 << 18

// duplicates finds the files of one copy that have the same content, so that each content is fetched once. The first
// file with some content is called the original.
type duplicates struct {
	postponing    bool                    // set during the first pull of a copy
	originals     map[uint64]filePosition // by the first 8 bytes of the hash; a collision is harmless
	originalPaths map[chunk.Hash]string   // by hash, but only for content that has a postponed file
}

// A filePosition identifies a file in less memory than its path would take.
type filePosition struct {
	page       *chunk.Hash // shared by all the files of a page
	firstChunk int64
}

// postponeDuplicate reports whether a file's content is already being fetched under another path. If it is, the file
// is left pending for the next pull.
func (c *copier) postponeDuplicate(page *chunk.Hash, item manifest.Item) bool {
	d := &c.duplicates
	if !d.postponing || item.Size == 0 {
		return false
	}
	if d.originals == nil || len(d.originals) == maxRememberedFiles {
		d.originals = map[uint64]filePosition{}
	}

	key := binary.LittleEndian.Uint64(item.Hash[:])
	original, seen := d.originals[key]
	if !seen {
		d.originals[key] = filePosition{page: page, firstChunk: item.Chunks.Lo}
		return false
	}
	if err := c.noteOriginalPath(item.Hash, original); err != nil {
		return false
	}
	c.pending.add(item.Page, ranges.Of(item.Chunks), item.Size)
	return true
}

// noteOriginalPath looks up and records the path of the original with some content, unless the path is known.
func (c *copier) noteOriginalPath(hash chunk.Hash, original filePosition) error {
	d := &c.duplicates
	if _, known := d.originalPaths[hash]; known {
		return nil
	}
	page, err := c.options.Catalog.Page(c.Dataset, *original.page)
	if err != nil {
		return err
	}

	if d.originalPaths == nil {
		d.originalPaths = map[chunk.Hash]string{}
	}
	for item := range page.Items(ranges.New(original.firstChunk, original.firstChunk+1)) {
		d.originalPaths[hash] = item.Path
	}
	return nil
}

// A donor opens a file on this machine that may have some of the chunks of an incoming file. Every chunk that is taken
// from a donor is verified.
type donor func() (disk.File, error)

// donors returns the donors for a file: first the files with the same content, and then its earlier version.
func (c *copier) donors(copies *replica.Reader, file *replica.Incoming) (donors []donor) {
	o := c.options
	if path, found := c.duplicates.originalPaths[file.Hash]; found && !c.duplicates.postponing {
		donors = append(donors, func() (disk.File, error) { return c.writer.OpenExisting(path) })
	}
	if name, _, found, _ := o.Copies.FindContent(file.Hash); found && c.mayReuseFrom(name, file.Item) {
		donors = append(donors, func() (disk.File, error) {
			otherCopies := o.Copies.Reader(name)
			defer otherCopies.Close()
			return o.Files.Open(otherCopies, name, file.Item)
		})
	}

	if file.Replaces {
		donors = append(donors, func() (disk.File, error) { return c.writer.OpenExisting(file.Path) })
	} else if file.Size > chunk.Size { // A file of one chunk has nothing in common with a different version.
		if old, found, _ := o.Copies.Copy(c.Dataset, file.Path); found && old.Hash != file.Hash {
			donors = append(donors, func() (disk.File, error) { return o.Files.Open(copies, c.Dataset, old.Item) })
		}
	}
	return donors
}

// mayReuseFrom reports whether a file's content should be taken from this site's copy of the named dataset.
func (c *copier) mayReuseFrom(name catalog.Name, item manifest.Item) bool {
	if name != c.Dataset {
		// Otherwise, anyone who knew the hash of a restricted file could get the file by publishing that hash.
		return !c.options.Site.Restricted(name)
	}
	// A plain copy gets the files that the site holds from the pull's local source instead, which uses several cores.
	held, _ := c.options.Copies.Held(c.Dataset, item.Page)
	return c.toReplica() || !held.Covers(item.Chunks)
}

// gatherLocalChunks finds as many of some chunks as it can without the network: first in what an earlier attempt has
// written, and then in the donors. It returns the chunks that the file then has. Chunks are numbered as in the file.
func (file *incomingFile) gatherLocalChunks(
	ctx context.Context, proof content.Proof, chunks ranges.Range,
) (ranges.Set, error) {
	present, err := file.Salvage(ctx, proof, chunks)
	if err != nil {
		return nil, err
	}

	for _, open := range file.donors {
		lacking := ranges.Of(chunks).Subtract(present)
		if len(lacking) == 0 {
			break
		}
		other, err := open()
		if err != nil {
			continue
		}
		reused, err := file.Reuse(ctx, proof, other, lacking)
		_ = other.Close()
		if err != nil {
			return nil, err
		}
		present = present.Union(reused)
	}
	return present, nil
}
