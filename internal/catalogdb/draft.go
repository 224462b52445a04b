package catalogdb

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	// entryOverhead is more than an encoded entry takes beside its texts.
	entryOverhead = 112
	// A manifest of so many bytes travels in its record, which saves fetching it. One that brings no new
	// content may be larger, since its author has no other reason to stay online. Every member gets records, so
	// that is only for a dataset which all may read.
	maxInline, maxInlineNoContent = 1 << 10, 192 << 10
)

// ErrClosed is the cause when a dataset can change no more.
var ErrClosed = errors.New("the dataset was closed for good")

// An Intent is what a publication does to a dataset as a whole.
type Intent struct {
	Attrs   map[string]string
	Unset   []string
	Message string
	// Withdraws marks a publication that withdraws all the files, and Closes one after which there is none.
	Withdraws, Closes bool
	// Access is who may read now, or nil if nobody has said.
	Access *Access
	// Mending is nil unless the publication writes off or restores others.
	Mending *Mending
}

// A Draft builds a publication in constant memory. Pages and holdings are stored as they fill,
// and mean nothing to anyone until a signed record points to them.
type Draft struct {
	// OnPage, unless it is nil, is called in the transaction that stores each page of entries.
	OnPage func(*kv.Tx, *manifest.Page) error

	catalog *Catalog
	name    Name
	base    summary
	publication
	totals manifest.Totals

	entries   []manifest.Entry // of the page being filled
	pageBytes int
	lastPage  []byte // the page before it
}

// Draft starts a publication on top of those known now.
func (c *Catalog) Draft(name Name, intent Intent) (*Draft, error) {
	base, _, err := c.loadSummary(name)
	if err != nil {
		return nil, err
	}
	if base.Closing != nil {
		return nil, fmt.Errorf("%w at version %s; publish under another name", ErrClosed, versionOf(base.versionHeads()))
	}
	if order, err := c.DestroyOrder(name); err != nil || order.Wait > 0 {
		return nil, cmp.Or(err, ErrBeingDestroyed)
	}
	all, err := base.Attrs.With(intent.Attrs, intent.Unset)
	d := &Draft{catalog: c, name: name, base: base, totals: base.Folded}
	d.publication = publication{Depth: 1, Message: intent.Message, Withdraws: intent.Withdraws, Closes: intent.Closes, Attrs: all.Map(), Access: intent.Access}
	d.Mending = intent.Mending
	if !intent.Closes { // which must stand alone, whatever else arrives
		old := base.Attrs.Map()
		maps.DeleteFunc(d.Attrs, func(name, value string) bool { was, had := old[name]; return had && was == value })
		d.Unset = slices.DeleteFunc(slices.Sorted(maps.Keys(old)), func(name string) bool { _, stays := all.Get(name); return stays })
	}
	for _, h := range base.Heads[max(0, len(base.Heads)-maxParents):] {
		d.Parents, d.Depth = append(d.Parents, h.Rank.ID), max(d.Depth, h.Rank.Depth+1)
	}
	return d, cmp.Or(err, d.check(name))
}

// Add lists an entry.
func (d *Draft) Add(entry manifest.Entry) (err error) {
	var old winner
	var found bool
	if d.base.Name != "" {
		old, found, err = d.catalog.winner(d.name, entry.Path)
	}
	entry.Over = ""
	if found {
		for _, known := range append(old.Rivals, old.rankedEntry) {
			entry.Over += known.tag()
		}
		d.totals.Remove(old.Entry.Totals())
	}
	if err = cmp.Or(err, entry.Check()); err != nil {
		return err
	}
	d.countChange(&entry, &old.Entry, found && old.live())
	d.totals.Add(entry.Totals())
	if d.totals.Files > maxFiles {
		return tooManyFiles(d.name)
	}
	size := len(entry.Path) + len(entry.Attrs) + len(entry.Over) + entryOverhead
	if len(d.entries) == manifest.MaxEntries || d.pageBytes+size > manifest.MaxPageSize {
		if err := d.storePage(); err != nil {
			return err
		}
	}
	d.entries, d.pageBytes = append(d.entries, entry), d.pageBytes+size
	return nil
}

func (d *Draft) countChange(entry, old *manifest.Entry, had bool) {
	switch files := entry.Totals().Files; {
	case entry.Kind == manifest.Withdrawn:
		d.Changes.Removed += old.Totals().Files
	case !had:
		d.Changes.Added += files
	case entry.Resembles(old):
		d.Changes.Amended += files
	default:
		d.Changes.Replaced += files
	}
}

// Counted returns what has been listed so far.
func (d *Draft) Counted() catalog.Changes { return d.Changes }

func (d *Draft) storePage() error {
	if len(d.entries) == 0 {
		return nil
	}
	d.lastPage = manifest.Encode(d.entries)
	page := manifest.NewPage(chunk.Sum(d.lastPage), d.entries, nil)
	d.Pages = append(d.Pages, page.ID)
	d.entries, d.pageBytes = d.entries[:0], 0
	return d.catalog.db.Update(func(tx *kv.Tx) error {
		blobs.Put(tx, folderOf(d.name)+"/"+page.ID.String(), d.lastPage)
		if d.OnPage == nil {
			return nil
		}
		return d.OnPage(tx, page)
	})
}

// Finish returns the payload of the record to sign, or nil if it would change nothing.
func (d *Draft) Finish() ([]byte, error) {
	if err := d.storePage(); err != nil {
		return nil, err
	}
	if len(d.Pages)+len(d.Attrs)+len(d.Unset)+d.Mending.Len() == 0 && !d.Closes && (!d.Withdraws || d.base.isWithdrawn()) {
		return nil, nil
	}
	p := d.publication
	p.Withdraws = p.Withdraws || d.base.isWithdrawn() && len(p.Pages) == 0
	if d.base.isComplete() {
		p.Totals = &d.totals
	}
	if p.Mending != nil {
		p.Totals = p.Mending.totalsAfter(d.totals)
	}
	if open := p.Access == nil || p.Access.Open; open && len(p.Pages) == 1 && (len(d.lastPage) <= maxInline || len(d.lastPage) <= maxInlineNoContent && p.Changes.Added+p.Changes.Replaced == 0) {
		p.Pages, p.Inline = nil, d.lastPage
	} else if len(p.Pages) > maxDirectPages {
		p.Pages, p.Indexed = nil, true
		for pages := range slices.Chunk(d.Pages, manifest.MaxPages) {
			data := manifest.EncodeIndex(pages)
			id := chunk.Sum(data)
			if err := d.catalog.StoreBlob(d.name, id, data); err != nil {
				return nil, err
			}
			p.Pages = append(p.Pages, id)
		}
	}
	return wire.Encode(p), nil
}
