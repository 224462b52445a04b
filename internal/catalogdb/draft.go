package catalogdb

import (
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
	// entryOverhead is an upper bound on the encoded size of an entry, apart from its strings.
	entryOverhead = 112
	// maxInline is the size up to which a manifest travels inside its record, which saves other sites a fetch.
	maxInline = 1 << 10
	// maxInlineNoContent replaces maxInline for a publication that adds no new content. Such a manifest may be larger,
	// because its author has no other reason to stay online.
	maxInlineNoContent = 192 << 10
)

// ErrClosed is the cause of a refusal to change a dataset that has been closed.
var ErrClosed = errors.New("the dataset was closed for good")

// An Intent describes what a publication does to the dataset as a whole, as opposed to single files.
type Intent struct {
	// Attrs are the dataset attributes to set, and Unset the names of the attributes to remove.
	Attrs map[string]string
	Unset []string
	// Message describes the publication to people.
	Message string
	// Withdraws marks a publication that withdraws all the dataset's files.
	Withdraws bool
	// Closes marks the dataset's final publication.
	Closes bool
	// Access is the dataset's current readers, or nil if they have never been set.
	Access *Access
	// Mending is nil unless the publication writes off or restores other publications.
	Mending *Mending
}

// A Draft builds a publication, and holds only one page of entries in memory. Call Add for each entry, and then
// Finish. Pages are stored as they fill, but have no effect until a signed record points to them.
type Draft struct {
	// OnPage, unless it is nil, is called in the transaction that stores each page of entries.
	OnPage func(*kv.Tx, *manifest.Page) error

	catalog *Catalog
	name    Name
	base    summary // the dataset when the draft was started
	publication
	totals manifest.Totals // of the dataset, with the entries added so far

	entries   []manifest.Entry // the page being filled
	pageBytes int              // an upper bound on the encoded size of entries
	lastPage  []byte           // the page that was stored last, encoded
}

// Draft starts a publication whose parents are the latest publications that this site knows.
func (c *Catalog) Draft(name Name, intent Intent) (*Draft, error) {
	base, _, err := c.loadSummary(name)
	if err != nil {
		return nil, err
	}
	if base.Closing != nil {
		version := versionOf(base.versionHeads())
		return nil, fmt.Errorf("%w at version %s; publish under another name", ErrClosed, version)
	}
	order, err := c.DestroyOrder(name)
	if err != nil {
		return nil, err
	}
	if order.InForce() {
		return nil, ErrBeingDestroyed
	}

	d := &Draft{catalog: c, name: name, base: base, totals: base.Folded}
	d.publication = publication{
		Depth:     1,
		Message:   intent.Message,
		Withdraws: intent.Withdraws,
		Closes:    intent.Closes,
		Access:    intent.Access,
		Mending:   intent.Mending,
	}
	if err := d.setAttrs(intent); err != nil {
		return nil, err
	}

	parents := base.Heads[max(0, len(base.Heads)-maxParents):]
	for _, parent := range parents {
		d.Parents = append(d.Parents, parent.Rank.ID)
		d.Depth = max(d.Depth, parent.Rank.Depth+1)
	}
	return d, d.check(name)
}

// setAttrs fills in the attributes that the publication sets and unsets. An ordinary publication lists only changes.
// A closing lists all the attributes, because they must not depend on which other publications arrive.
func (d *Draft) setAttrs(intent Intent) error {
	after, err := d.base.Attrs.With(intent.Attrs, intent.Unset)
	if err != nil {
		return err
	}
	d.Attrs = after.Map()
	if intent.Closes {
		return nil
	}

	before := d.base.Attrs.Map()
	maps.DeleteFunc(d.Attrs, func(name, value string) bool {
		oldValue, existed := before[name]
		return existed && oldValue == value
	})
	d.Unset = slices.DeleteFunc(slices.Sorted(maps.Keys(before)), func(name string) bool {
		_, stays := after.Get(name)
		return stays
	})
	return nil
}

// Add adds an entry to the publication. The entry replaces every entry that this site knows at the same path, and so
// ends any conflict there.
func (d *Draft) Add(entry manifest.Entry) (err error) {
	var old winner
	var found bool
	if d.base.Name != "" { // a new dataset has no entries to look up
		old, found, err = d.catalog.winner(d.name, entry.Path)
		if err != nil {
			return err
		}
	}

	entry.Replaces = ""
	if found {
		for _, known := range append(old.Rivals, old.rankedEntry) {
			entry.Replaces += known.tag()
		}
		d.totals.Remove(old.Entry.Totals())
	}
	if err := entry.Check(); err != nil {
		return err
	}

	d.countChange(&entry, &old.Entry, found && old.live())
	d.totals.Add(entry.Totals())
	if d.totals.Files > maxFiles {
		return tooManyFiles(d.name)
	}

	size := len(entry.Path) + len(entry.Attrs) + len(entry.Replaces) + entryOverhead
	if len(d.entries) == manifest.MaxEntries || d.pageBytes+size > manifest.MaxPageSize {
		if err := d.storePage(); err != nil {
			return err
		}
	}
	d.entries = append(d.entries, entry)
	d.pageBytes += size
	return nil
}

// countChange counts an entry as a removal, an addition, an amendment or a replacement.
func (d *Draft) countChange(entry, old *manifest.Entry, existed bool) {
	files := entry.Totals().Files
	switch {
	case entry.Kind == manifest.Withdrawn:
		d.Changes.Removed += old.Totals().Files
	case !existed:
		d.Changes.Added += files
	case entry.SameContent(old):
		d.Changes.Amended += files
	default:
		d.Changes.Replaced += files
	}
}

// Counted returns how many files the entries so far add, replace, amend and remove.
func (d *Draft) Counted() catalog.Changes { return d.Changes }

// storePage stores the page that is being filled, unless it is empty, and starts a new page.
func (d *Draft) storePage() error {
	if len(d.entries) == 0 {
		return nil
	}

	d.lastPage = manifest.Encode(d.entries)
	page := manifest.NewPage(chunk.Sum(d.lastPage), d.entries, nil)
	d.Pages = append(d.Pages, page.ID)
	d.entries = d.entries[:0]
	d.pageBytes = 0

	return d.catalog.db.Update(func(tx *kv.Tx) error {
		blobs.Put(tx, hashKey(d.name, page.ID), d.lastPage)
		if d.OnPage == nil {
			return nil
		}
		return d.OnPage(tx, page)
	})
}

// Finish returns the payload of the record to sign, or nil if the publication would change nothing.
func (d *Draft) Finish() ([]byte, error) {
	if err := d.storePage(); err != nil {
		return nil, err
	}
	if d.changesNothing() {
		return nil, nil
	}

	p := d.publication
	if d.base.isWithdrawn() && len(p.Pages) == 0 {
		p.Withdraws = true // a withdrawn dataset stays withdrawn until files are published
	}
	if d.base.isComplete() {
		p.Totals = &d.totals
	}
	if p.Mending != nil {
		p.Totals = p.Mending.totalsAfter(d.totals)
	}

	switch {
	case d.fitsInline():
		p.Pages = nil
		p.Inline = d.lastPage
	case len(p.Pages) > maxDirectPages:
		indexPages, err := d.storeIndexPages()
		if err != nil {
			return nil, err
		}
		p.Pages = indexPages
		p.Indexed = true
	}
	return wire.Encode(p), nil
}

func (d *Draft) changesNothing() bool {
	changes := len(d.Pages) + len(d.Attrs) + len(d.Unset) + d.Mending.Len()
	newlyWithdrawn := d.Withdraws && !d.base.isWithdrawn()
	return changes == 0 && !d.Closes && !newlyWithdrawn
}

// fitsInline reports whether the manifest can travel inside the record. Every member receives records, so the
// manifest of a restricted dataset never does.
func (d *Draft) fitsInline() bool {
	restricted := d.Access != nil && !d.Access.Open
	if restricted || len(d.Pages) != 1 {
		return false
	}
	if d.Changes.Added+d.Changes.Replaced == 0 {
		return len(d.lastPage) <= maxInlineNoContent
	}
	return len(d.lastPage) <= maxInline
}

// storeIndexPages stores index pages that list the draft's pages of entries, and returns the index pages' IDs.
func (d *Draft) storeIndexPages() ([]chunk.Hash, error) {
	var ids []chunk.Hash
	for pages := range slices.Chunk(d.Pages, manifest.MaxPages) {
		data := manifest.EncodeIndex(pages)
		id := chunk.Sum(data)
		if err := d.catalog.StoreBlob(d.name, id, data); err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}
