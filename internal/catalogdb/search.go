package catalogdb

import (
	"encoding/binary"
	"errors"
	"iter"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
)

const (
	// segmentBytes is the size at which a segment of the search index is full.
	segmentBytes = 16 << 10
	// maxSearchResults is where a search gives up. With more matches, it is no faster than scanning all the entries.
	maxSearchResults = 100_000
)

// segments is the search index. It has one subject for every entry that has ever won its path. A subject is the fields
// that a filter tests, packed so that they can be read without decoding CBOR. Subjects are never removed, so each match
// must be looked up and tested again.
var segments = kv.Table[string]("segment")

var errDamagedIndex = errors.New("the search index is damaged")

// subjectHeaderLen is the length of a packed subject's header. The header has four little-endian numbers: the lengths
// of the path (2 bytes) and of the attributes (4), the file's size (8), and its modification time (8). The path and
// the attributes follow.
const subjectHeaderLen = 22

// appendSubject appends the packed subject of an entry to a buffer.
func appendSubject(to []byte, e *manifest.Entry) []byte {
	to = binary.LittleEndian.AppendUint16(to, uint16(len(e.Path)))
	to = binary.LittleEndian.AppendUint32(to, uint32(len(e.Attrs)))
	to = binary.LittleEndian.AppendUint64(to, uint64(e.Size))
	to = binary.LittleEndian.AppendUint64(to, uint64(e.ModTime))
	to = append(to, e.Path...)
	return append(to, e.Attrs...)
}

// cutSubject unpacks the first subject of a segment into s, and returns the rest of the segment. It returns false if
// the segment is malformed.
func cutSubject(segment string, s *query.Subject) (rest string, ok bool) {
	var header [subjectHeaderLen]byte
	n := copy(header[:], segment)
	body := segment[n:]

	pathEnd := int(binary.LittleEndian.Uint16(header[:]))
	attrsEnd := pathEnd + int(binary.LittleEndian.Uint32(header[2:]))
	if attrsEnd > len(body) || pathEnd == 0 {
		return "", false
	}

	s.Size = int64(binary.LittleEndian.Uint64(header[6:]))
	s.Date = int64(binary.LittleEndian.Uint64(header[14:]))
	s.Path = body[:pathEnd]
	s.Attrs = manifest.Attrs(body[pathEnd:attrsEnd])
	return body[attrsEnd:], true
}

// appendToSearchIndex adds packed subjects to a dataset's current segment, and moves on to a new segment if that
// segment is then full.
func (c *changeCounters) appendToSearchIndex(tx *kv.Tx, name Name, subjects []byte) error {
	if len(subjects) == 0 {
		return nil
	}
	key := sequenceKey(name, c.Segment)
	segment, _, err := segments.Get(tx, key)
	if err != nil {
		return err
	}

	segment += string(subjects)
	segments.Put(tx, key, segment)
	if len(segment) >= segmentBytes {
		c.Segment++
	}
	return nil
}

// Search uses the search index to find the entries that pass any of the selections, sorted by path. If a selection has
// no filter, or too many entries match, found is false and the caller must scan the entries instead.
func (c *Catalog) Search(name Name, selections query.Selections) (items []manifest.Item, found bool, err error) {
	var filter query.Filter
	for _, s := range selections {
		if s.Where == nil {
			return nil, false, nil
		}
		filter = append(filter, s.Where...)
	}

	datasetAttrs := c.Attrs(name)
	var paths []string
	for segment, err := range segments.Values(c.db, folderOf(name)) {
		if err != nil {
			return nil, false, err
		}
		paths, err = appendMatches(paths, segment, filter, datasetAttrs)
		if err != nil || len(paths) > maxSearchResults {
			return nil, false, err
		}
	}

	slices.Sort(paths)
	for item, err := range c.lookUpAll(name, slices.Compact(paths)) {
		if err != nil {
			return nil, false, err
		}
		if selections.Passes(item.Entry, datasetAttrs) {
			items = append(items, item)
		}
	}
	return items, true, nil
}

// appendMatches appends the paths of a segment's subjects that pass a filter. A nil filter matches nothing.
func appendMatches(paths []string, segment string, filter query.Filter, datasetAttrs manifest.Attrs) ([]string, error) {
	if filter == nil {
		return paths, nil
	}

	subject := query.Subject{Inherited: datasetAttrs}
	for segment != "" {
		rest, ok := cutSubject(segment, &subject)
		if !ok {
			return nil, errDamagedIndex
		}
		if filter.Passes(&subject) {
			paths = append(paths, strings.Clone(subject.Path)) // without the clone, the path would pin the segment
		}
		segment = rest
	}
	return paths, nil
}

// Select yields the entries that pass a selection, sorted by path. To continue a listing, pass its last path as after.
func (c *Catalog) Select(name Name, selection query.Selection, after string) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		datasetAttrs := c.Attrs(name)
		entries, filtered := c.candidates(name, selection, after)
		for item, err := range entries {
			wanted := err != nil || item.Path > after && (filtered || selection.Passes(item.Entry, datasetAttrs))
			if wanted && !yield(item, err) {
				return
			}
		}
	}
}

// candidates returns the entries that [Catalog.Select] must look at, from the cheapest source: the selection's own list
// of paths, the search index, or a scan. It also reports whether the entries are known to pass the selection.
func (c *Catalog) candidates(
	name Name, selection query.Selection, after string,
) (entries iter.Seq2[manifest.Item, error], filtered bool) {
	if listed := selection.Globs.Only; len(listed) > 0 {
		return c.lookUpAll(name, listed), false
	}

	items, found, err := c.Search(name, query.Selections{selection})
	if err == nil && !found {
		return c.entriesAfter(name, after), false
	}
	return func(yield func(manifest.Item, error) bool) {
		if err != nil {
			yield(manifest.Item{}, err)
			return
		}
		for _, item := range items {
			if !yield(item, nil) {
				return
			}
		}
	}, true
}

// entriesAfter yields a dataset's entries in order, starting at the path after. That path itself is included.
func (c *Catalog) entriesAfter(name Name, after string) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		for row, err := range winners.From(c.db, folderOf(name), after) {
			if (err != nil || row.Value.live()) && !yield(row.Value.item(), err) {
				return
			}
		}
	}
}

// lookUpAll yields the entries at the given paths, and skips the paths that have no entry.
func (c *Catalog) lookUpAll(name Name, paths []string) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		for _, path := range paths {
			item, found, err := c.Lookup(name, path)
			if (found || err != nil) && !yield(item, err) {
				return
			}
		}
	}
}
