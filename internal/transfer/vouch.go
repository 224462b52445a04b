package transfer

import (
	"cmp"
	"context"
	"fmt"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/cargo"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// Vouch returns what this site has on its disks of some parts, with the sizes and times that it should have. Those
// do not show rot, so it also reads so many random chunks, and fails if one is wrong.
func (e *Engine) Vouch(ctx context.Context, name catalog.Name, parts []catalogdb.Part, chunks int) (kept []catalogdb.Part, _ error) {
	b := e.shelf.browse(name)
	defer b.Close()
	for _, part := range parts {
		there, err := b.audit(part)
		if kept = append(kept, there); err != nil {
			return nil, err
		}
	}
	lots, err := drawLots(e.catalog.WithinAll(name, kept), chunks)
	search := e.newSearch(ctx, name)
	defer search.close()
	for i := 0; i < len(lots) && err == nil; i++ {
		err = search.sample(ctx, b, lots[i])
	}
	return kept, err
}

// sample reads one chunk of this site's copy, and condemns the copy if that is wrong.
func (s *search) sample(ctx context.Context, b *browser, l lot) error {
	number := ranges.New(l.number, l.number+1)
	proof, err := s.prove(ctx, l.Item, number)
	if err != nil {
		return err
	}
	file, err := b.openAt(l.Path, l.Hash)
	if err != nil {
		return err
	}
	defer file.Close()
	right := false
	if err := proof.Reuse(ctx, file, l.Own(number), func(cargo.Piece) error { right = true; return nil }); right || err != nil || ctx.Err() != nil {
		return cmp.Or(err, ctx.Err())
	}
	b.condemnRotten(l.Item, file)
	return fmt.Errorf("its copy of %q is damaged", l.Path)
}

// condemnRotten is told that an open copy has a wrong chunk. It may fail, since the scrub would find that too.
func (b *browser) condemnRotten(item manifest.Item, file disk.File) {
	held, _, err := b.copyAt(item.Path, item.Hash)
	info, statErr := file.Stat()
	if flaw := b.flawOf(held); err == nil && statErr == nil && info.Resembles(held.Stamp) {
		flaw.Damage, flaw.Found = catalogdb.Rotten, info.Stamp
		_ = b.condemn(held, flaw)
	}
}

// Originals returns the stamp of each part's first file, if that lies outside the storage root. Two sites that get
// the same one have one file, on a file system that they share.
func (e *Engine) Originals(name catalog.Name, parts []catalogdb.Part) []disk.Stamp {
	b, stamps := e.shelf.browse(name), make([]disk.Stamp, len(parts))
	defer b.Close()
	for i, part := range parts {
		for item, err := range e.catalog.Within(name, part) {
			if err != nil {
				break
			} else if held, _, err := b.copyAt(item.Path, item.Hash); err == nil && held.Folder != "" && item.Kind != manifest.Folder {
				_, _ = b.Open(held.Folder, item.Path, func(found disk.Stamp) bool { stamps[i] = found; return false })
				break
			}
		}
	}
	return stamps
}
