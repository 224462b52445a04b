package catalog

import (
	"maps"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/wire"
)

// entryOverhead is more than an encoded entry takes beside its path.
const entryOverhead = 96

// A Draft builds a publication in constant memory. Pages and holdings are stored as they fill,
// and mean nothing to anyone until a signed record points to them.
type Draft struct {
	catalog *Catalog
	name    Name
	base    summary
	attrs   map[string]string
	totals  manifest.Totals
	pages   []chunk.Hash

	entries []manifest.Entry // of the page being filled
	places  []Copy
	bytes   int
}

// Draft starts a publication that sets the given attributes, on top of those known now.
func (c *Catalog) Draft(name Name, attrs map[string]string) (*Draft, error) {
	base, _, err := summaries.Get(c.db, summaryKey(name))
	if err != nil {
		return nil, err
	}
	all := base.dataset().Attrs
	attrs = maps.Clone(attrs)
	maps.DeleteFunc(attrs, func(key, value string) bool { old, ok := all[key]; return ok && old == value })
	maps.Copy(all, attrs)
	return &Draft{catalog: c, name: name, base: base, attrs: attrs, totals: base.Folded}, checkAttrs(all)
}

// Add lists an entry that lies in folder, and that replaces old unless that is nil.
func (d *Draft) Add(entry manifest.Entry, old *manifest.Entry, folder string, stamp disk.Stamp) error {
	if err := entry.Check(); err != nil {
		return err
	}
	if d.totals.Add(entry.Totals()); old != nil {
		d.totals.Remove(old.Totals())
	}
	if d.totals.Files > maxFiles {
		return tooManyFiles(d.name)
	}
	size := len(entry.Path) + entryOverhead
	if len(d.entries) == manifest.MaxEntries || d.bytes+size > manifest.MaxPageSize {
		if err := d.turnPage(); err != nil {
			return err
		}
	}
	d.entries, d.bytes = append(d.entries, entry), d.bytes+size
	d.places = append(d.places, Copy{Folder: folder, Stamp: stamp})
	return nil
}

func (d *Draft) turnPage() error {
	if len(d.entries) == 0 {
		return nil
	}
	data := manifest.Encode(d.entries)
	page, err := manifest.Decode(data)
	if err != nil {
		return err
	}
	places := d.places
	for i := range places {
		places[i].Item = page.Item(i)
	}
	d.pages = append(d.pages, page.ID)
	d.entries, d.places, d.bytes = d.entries[:0], d.places[:0], 0
	return d.catalog.db.Update(func(tx *kv.Tx) error {
		blobs.Put(tx, d.name.key()+"/"+page.ID.String(), data)
		return hold(tx, d.name, places)
	})
}

// Finish returns the payload of the record to sign, or nil if it would change nothing.
func (d *Draft) Finish() ([]byte, error) {
	if err := d.turnPage(); err != nil {
		return nil, err
	}
	if len(d.pages) == 0 && len(d.attrs) == 0 {
		return nil, nil
	}
	p := publication{Depth: 1, Pages: d.pages, Attrs: d.attrs}
	for _, h := range d.base.Heads[max(0, len(d.base.Heads)-maxParents):] {
		p.Parents, p.Depth = append(p.Parents, h.Rank.ID), max(p.Depth, h.Rank.Depth+1)
	}
	if d.base.whole() {
		p.Totals = &d.totals
	}
	if len(d.pages) > maxDirect {
		p.Pages, p.Indexed = nil, true
		for pages := range slices.Chunk(d.pages, manifest.MaxPages) {
			data := manifest.EncodeIndex(pages)
			id := chunk.Sum(data)
			if err := d.catalog.Keep(d.name, id, data); err != nil {
				return nil, err
			}
			p.Pages = append(p.Pages, id)
		}
	}
	return wire.Encode(p), nil
}
