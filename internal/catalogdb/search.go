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
	// A segment is added to until it has so many bytes.
	segmentBytes = 16 << 10
	// A search that finds more files than this is no shorter than a walk over all of them.
	maxSearchResults = 100_000
)

// The search index has what a filter looks at of each file that ever won its path, packed so that it is
// read without decoding. Nothing leaves it, so what it finds is looked up and tested again.
var segments = kv.Table[string]("segment")

var errDamagedIndex = errors.New("the search index is damaged")

func appendSubject(to []byte, e *manifest.Entry) []byte {
	to = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint16(to, uint16(len(e.Path))), uint32(len(e.Attrs)))
	to = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(to, uint64(e.Size)), uint64(e.ModTime))
	return append(append(to, e.Path...), e.Attrs...)
}

// cutSubject reverses appendSubject.
func cutSubject(from string, s *query.Subject) (rest string, ok bool) {
	var head [22]byte
	from = from[copy(head[:], from):]
	path := int(binary.LittleEndian.Uint16(head[:]))
	end := path + int(binary.LittleEndian.Uint32(head[2:]))
	if end > len(from) || path == 0 {
		return "", false
	}
	s.Size, s.Date = int64(binary.LittleEndian.Uint64(head[6:])), int64(binary.LittleEndian.Uint64(head[14:]))
	s.Path, s.Attrs = from[:path], manifest.Attrs(from[path:end])
	return from[end:], true
}

func (p *changeCounters) appendToSearchIndex(tx *kv.Tx, name Name, subjects []byte) error {
	if len(subjects) == 0 {
		return nil
	}
	segment, _, err := segments.Get(tx, sequenceKey(name, p.Segment))
	segments.Put(tx, sequenceKey(name, p.Segment), segment+string(subjects))
	if len(segment)+len(subjects) >= segmentBytes {
		p.Segment++
	}
	return err
}

// Search returns the files that pass some selections, by path, if they are few and the index can find them.
func (c *Catalog) Search(name Name, selections query.Selections) (items []manifest.Item, found bool, err error) {
	var filter query.Filter
	for _, s := range selections {
		if s.Where == nil {
			return nil, false, nil
		}
		filter = append(filter, s.Where...)
	}
	subject := query.Subject{Inherited: c.Attrs(name)}
	var paths []string
	for rest, err := range segments.Values(c.db, folderOf(name)) {
		for err == nil && rest != "" && filter != nil {
			var ok bool
			if rest, ok = cutSubject(rest, &subject); !ok {
				err = errDamagedIndex
			} else if filter.Passes(&subject) {
				paths = append(paths, strings.Clone(subject.Path))
			}
		}
		if err != nil || len(paths) > maxSearchResults {
			return nil, false, err
		}
	}
	slices.Sort(paths)
	for _, path := range slices.Compact(paths) {
		if item, live, err := c.Lookup(name, path); err != nil {
			return nil, false, err
		} else if live && selections.Passes(item.Entry, subject.Inherited) {
			items = append(items, item)
		}
	}
	return items, true, nil
}

// Select yields the entries after a path that a selection passes, by path.
func (c *Catalog) Select(name Name, selection query.Selection, after string) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		attrs, entries := c.Attrs(name), c.entriesAfter(name, after)
		if listed := selection.Globs.Only; len(listed) > 0 {
			entries = c.lookUpAll(name, listed)
		} else if items, found, err := c.Search(name, query.Selections{selection}); err != nil {
			yield(manifest.Item{}, err)
			return
		} else if found {
			for i := 0; i < len(items) && (items[i].Path <= after || yield(items[i], nil)); {
				i++
			}
			return
		}
		for item, err := range entries {
			if (err != nil || item.Path > after && selection.Passes(item.Entry, attrs)) && !yield(item, err) {
				return
			}
		}
	}
}

func (c *Catalog) entriesAfter(name Name, after string) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		for row, err := range winners.From(c.db, folderOf(name), after) {
			if (err != nil || row.Value.live()) && !yield(row.Value.item(), err) {
				return
			}
		}
	}
}

func (c *Catalog) lookUpAll(name Name, paths []string) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		for _, path := range paths {
			if item, found, err := c.Lookup(name, path); (found || err != nil) && !yield(item, err) {
				return
			}
		}
	}
}
