package manifest

import (
	"iter"
	"sort"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	// version is the version of the format of pages.
	version = 1
	// MaxEntries is the most entries in a page.
	MaxEntries = 1024
	// MaxPages is the most pages that an index page lists.
	MaxPages = 8192
	// MaxPageSize is the most bytes in a page.
	MaxPageSize = 512 << 10
)

// An encodedPage is a page in the form that is stored and hashed. It lists entries or, in an index page, other pages.
type encodedPage struct {
	Version int          `cbor:"1,keyasint"`
	Entries []Entry      `cbor:"2,keyasint,omitempty"`
	Pages   []chunk.Hash `cbor:"3,keyasint,omitempty"`
}

// A Page is part of a manifest, named by its hash.
//
// The chunks of a page's entries are numbered from zero, continuing from one entry to the next. Pages never change, so
// a page and a range of chunk numbers mean the same bytes at every site, whatever else the sites know. Holdings, offers
// and spans are all expressed in this way.
type Page struct {
	ID      chunk.Hash
	Entries []Entry
	// Pages is set in an index page, which lists the pages of a long manifest.
	Pages []chunk.Hash

	// firstChunk and firstByte hold where each entry starts within the page. One more element marks the end.
	firstChunk, firstByte []int64
}

// Encode returns the bytes of a page of entries.
func Encode(entries []Entry) []byte {
	return wire.Encode(encodedPage{Version: version, Entries: entries})
}

// EncodeIndex returns the bytes of a page that lists other pages.
func EncodeIndex(pages []chunk.Hash) []byte {
	return wire.Encode(encodedPage{Version: version, Pages: pages})
}

// Decode parses and checks a page.
func Decode(data []byte) (*Page, error) {
	if len(data) > MaxPageSize {
		return nil, errkind.Invalid("a manifest page of %d bytes is over the limit of %d", len(data), MaxPageSize)
	}
	s, err := wire.Decode[encodedPage](data)
	switch {
	case err != nil:
		return nil, errkind.Invalid("manifest page: %w", err)
	case s.Version > version:
		return nil, errkind.Invalid("%w", errkind.Newer("the manifest", s.Version, version))
	case len(s.Entries) > MaxEntries || len(s.Pages) > MaxPages:
		return nil, errkind.Invalid("a manifest page is over the limit of %d entries or %d pages", MaxEntries, MaxPages)
	}
	for i := range s.Entries {
		if err := s.Entries[i].Check(); err != nil {
			return nil, err
		}
	}
	return NewPage(chunk.Sum(data), s.Entries, s.Pages), nil
}

// NewPage builds a Page from entries that the caller has already checked.
func NewPage(id chunk.Hash, entries []Entry, pages []chunk.Hash) *Page {
	p := &Page{
		ID:         id,
		Entries:    entries,
		Pages:      pages,
		firstChunk: make([]int64, len(entries)+1),
		firstByte:  make([]int64, len(entries)+1),
	}
	for i := range entries {
		p.firstChunk[i+1] = p.firstChunk[i] + chunk.Count(entries[i].Size)
		p.firstByte[i+1] = p.firstByte[i] + entries[i].Size
	}
	return p
}

// All returns the numbers of all the page's chunks.
func (p *Page) All() ranges.Range { return ranges.New(0, p.firstChunk[len(p.Entries)]) }

// An Item is an entry with its place in a page.
type Item struct {
	*Entry
	Page chunk.Hash
	// Chunks is the numbers, in the page, of all the entry's chunks.
	Chunks ranges.Range
}

// ToFileChunks converts chunk numbers within the page to chunk indexes within the item's file.
func (i Item) ToFileChunks(chunks ranges.Range) ranges.Range { return chunks.Shift(-i.Chunks.Lo) }

// ToPageChunks converts chunk indexes within the item's file to chunk numbers within the page.
func (i Item) ToPageChunks(chunks ranges.Range) ranges.Range { return chunks.Shift(i.Chunks.Lo) }

// Item returns the i'th entry.
func (p *Page) Item(i int) Item {
	return Item{&p.Entries[i], p.ID, ranges.New(p.firstChunk[i], p.firstChunk[i+1])}
}

// Items yields each entry that has chunks in r, together with the part of r that belongs to that entry.
func (p *Page) Items(r ranges.Range) iter.Seq2[Item, ranges.Range] {
	return func(yield func(Item, ranges.Range) bool) {
		for i := p.entryIndex(r.Lo); i < len(p.Entries) && p.firstChunk[i] < r.Hi; i++ {
			item := p.Item(i)
			if !yield(item, r.Clip(item.Chunks)) {
				return
			}
		}
	}
}

// Within yields the entries whose chunks are all in set.
func (p *Page) Within(set ranges.Set) iter.Seq[Item] {
	return func(yield func(Item) bool) {
		for _, r := range set {
			for item, part := range p.Items(r) {
				if part == item.Chunks && !yield(item) {
					return
				}
			}
		}
	}
}

// Bytes returns the total length of the chunks in r.
func (p *Page) Bytes(r ranges.Range) int64 { return p.byteOffset(r.Hi) - p.byteOffset(r.Lo) }

// Files returns how many entries have chunks in r. The range must not be empty.
func (p *Page) Files(r ranges.Range) int { return p.entryIndex(r.Hi-1) - p.entryIndex(r.Lo) + 1 }

// byteOffset returns the total length of the page's chunks that come before a chunk number.
func (p *Page) byteOffset(number int64) int64 {
	i := p.entryIndex(number)
	if i == len(p.Entries) {
		return p.firstByte[i]
	}
	return p.firstByte[i] + (number-p.firstChunk[i])*chunk.Size
}

// entryIndex returns the index of the entry that contains a chunk number, or len(p.Entries) if no entry does.
func (p *Page) entryIndex(number int64) int {
	return sort.Search(len(p.Entries), func(i int) bool { return p.firstChunk[i+1] > number })
}

// A Blob identifies a small piece of metadata that is fetched whole and verified against its ID. It is either a page,
// or a branch of a file's hash tree (see [chunk.Branch]).
type Blob struct {
	ID chunk.Hash
	// Values is the number of hashes in a branch. It is zero for a page.
	Values int
}

// Matches reports whether data is the content of the blob.
func (b Blob) Matches(data []byte) bool {
	if b.Values == 0 {
		return chunk.Sum(data) == b.ID
	}
	return chunk.Branch{ID: b.ID, Len: b.Values}.Matches(data)
}
