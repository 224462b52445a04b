package transfer

import (
	"context"
	"encoding/binary"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
)

// maxTwins is how many files of one copy are remembered, so that the same content is not fetched for another.
const maxTwins = 1 << 18

// twins finds the files of one copy that have the same content.
type twins struct {
	looking bool
	first   map[uint64]twin       // by the start of the hash
	paths   map[chunk.Hash]string // of the first, for those that have been put off
}

type twin struct {
	page  *chunk.Hash
	first int64
}

// putOff reports whether a file's content is on its way under another name. The file is then left to do.
func (c *copier) putOff(page *chunk.Hash, item manifest.Item) bool {
	t, key := &c.twins, binary.LittleEndian.Uint64(item.Hash[:])
	if !t.looking || item.Size == 0 {
		return false
	}
	if t.first == nil || len(t.first) == maxTwins {
		t.first = map[uint64]twin{}
	}
	other, seen := t.first[key]
	if !seen {
		t.first[key] = twin{page, item.Chunks.Lo}
		return false
	}
	if _, known := t.paths[item.Hash]; !known {
		theirs, err := c.engine.catalog.Page(c.Dataset, *other.page)
		if err != nil {
			return false
		}
		if t.paths == nil {
			t.paths = map[chunk.Hash]string{}
		}
		for first := range theirs.Items(ranges.New(other.first, other.first+1)) {
			t.paths[item.Hash] = first.Path
		}
	}
	c.todo.add(item.Page, ranges.Of(item.Chunks), item.Size)
	return true
}

// donors returns what opens the files on this machine that may have some of a file's chunks: those with the
// same content, and then earlier versions. Nothing is taken from them unverified.
func (c *copier) donors(b *replica.Reader, file *needed) (open []func() (disk.File, error)) {
	e := c.engine
	if path, found := c.twins.paths[file.Hash]; found && !c.twins.looking {
		open = append(open, func() (disk.File, error) { return c.writer.OpenExisting(path) })
	}
	if name, _, found, _ := e.copies.FindContent(file.Hash); found && c.mayTakeFrom(name, file.Item) {
		open = append(open, func() (disk.File, error) {
			other := c.engine.copies.Reader(name)
			defer other.Close()
			return e.openLocal(other, name, file.Item)
		})
	}
	if file.Replaces {
		open = append(open, func() (disk.File, error) { return c.writer.OpenExisting(file.Path) })
	} else if file.Size > chunk.Size {
		if old, found, _ := e.copies.Copy(c.Dataset, file.Path); found && old.Hash != file.Hash {
			open = append(open, func() (disk.File, error) { return e.openLocal(b, c.Dataset, old.Item) })
		}
	}
	return open
}

func (c *copier) mayTakeFrom(name catalog.Name, item manifest.Item) bool {
	if name != c.Dataset { // or else naming a hash would be enough to read what is restricted
		return !c.engine.site.Restricted(name)
	}
	// A plain copy gets what the site holds from the pull's local source, which uses all cores.
	held, _ := c.engine.copies.Held(c.Dataset, item.Page)
	return c.replica() || !held.Covers(item.Chunks)
}

// reuse takes from a file's donors what it can of a target, beside the chunks that it has, and returns all
// that it then has.
func (file *needed) reuse(ctx context.Context, t *target, has ranges.Set) (ranges.Set, error) {
	for _, open := range file.donors {
		lacking := ranges.Of(t.Own(t.chunks)).Subtract(has)
		if len(lacking) == 0 {
			break
		}
		donor, err := open()
		if err != nil {
			continue
		}
		taken, err := file.Reuse(ctx, t.proof, donor, lacking)
		has, _ = has.Union(taken), donor.Close()
		if err != nil {
			return has, err
		}
	}
	return has, nil
}
