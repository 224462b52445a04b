package description

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
)

// acceptBatch is about how many records are logged in one transaction.
const acceptBatch = 4096

var (
	uncounted = kv.Table[Recovered]("description-uncounted")
	withheld  = kv.Table[withheldFolder]("description-withheld")
)

// A Recovered is a dataset whose files the site may have without the database knowing of them.
type Recovered struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	// Places are the folders outside the pool in which this node had some of the files.
	Places []string `cbor:"2,keyasint,omitempty"`
}

// A withheldFolder has notes that yield fewer records than their guard demands.
type withheldFolder struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	// Node is the key of the node that wrote the notes.
	Node string `cbor:"2,keyasint"`
	// Members is the highest [guard.Members] among all of that node's notes.
	Members int `cbor:"3,keyasint"`
}

// splitNotePath takes apart the path of a note within the pool.
func splitNotePath(file string) (node, key string, name noteName, ok bool) {
	parts := strings.Split(file, "/")
	if len(parts) != 3 {
		return "", "", noteName{}, false
	}
	name, ok = parseNoteName(parts[2])
	return parts[0], parts[1], name, ok
}

// A reading takes notes into the database.
type reading struct {
	*Describer
	// membership is the result of [Describer.countMembership].
	membership int

	// records, of the datasets in found, are waiting to be logged together.
	records []record.Record
	found   []Recovered
	// news counts the datasets of which the notes had records that the log lacked.
	news int
	// skipped is set if not even the name of some dataset could be read, though it might be at another try.
	skipped bool
}

// readAll takes in the whole description. That includes the notes of other nodes, since a node that has lost its key
// comes back to its pool with a new one. It reports whether nothing is left that another reading might find.
func (d *Describer) readAll(ctx context.Context) (complete bool, _ error) {
	nodes := map[string]map[string][]noteName{}
	for file, err := range d.Pool.ListNotes(".") {
		if err != nil {
			return false, err
		}
		node, key, name, ok := splitNotePath(file)
		if !ok {
			continue
		}
		if nodes[node] == nil {
			nodes[node] = map[string][]noteName{}
		}
		nodes[node][key] = append(nodes[node][key], name)
	}

	r := &reading{Describer: d}
	for _, node := range slices.Sorted(maps.Keys(nodes)) {
		if err := r.readNode(ctx, node, nodes[node]); err != nil {
			return false, err
		}
	}
	if r.news > 0 {
		d.Log.Warn("the database lacked records, which were read from the storage root; "+
			"a later change of readers or members, if there was one, applies when another site tells of it",
			"datasets", r.news)
	}
	return !r.skipped, nil
}

// readNode takes in the notes of one node, which are given by the key of their folder.
func (r *reading) readNode(ctx context.Context, node string, folders map[string][]noteName) (err error) {
	demanded := 0
	for _, notes := range folders {
		slices.SortFunc(notes, bySequence)
		demanded = max(demanded, notes[len(notes)-1].Guard.Members)
	}

	var members []record.Record
	for _, key := range []string{membersKey, spareMembersKey} {
		c, err := r.readFolder(node, key, folders[key])
		if err != nil {
			return err
		}
		members = append(members, c.records...)
	}
	if err := r.Site.Accept(members); err != nil {
		return err
	}
	r.membership, err = r.countMembership()
	if err != nil {
		return err
	}

	for _, key := range slices.Sorted(maps.Keys(folders)) {
		if err := ctx.Err(); err != nil {
			return err
		}
		if isMembersKey(key) {
			continue
		}
		if err := r.readDataset(withheldFolder{Node: node, Members: demanded}, key, folders[key], false); err != nil {
			return err
		}
	}
	return r.flush()
}

// contents are what a folder's notes yield, but for the pages.
type contents struct {
	dataset catalog.Name
	// records have right signatures, and belong in the folder.
	records []record.Record
	places  []string
	// unreadable is set if a note might yield more at another try.
	unreadable bool
}

// readFolder returns the records of some notes, and stores their pages. A page is filed under its own hash, so it means
// nothing unless a signed record names it.
func (r *reading) readFolder(node, key string, notes []noteName) (c contents, _ error) {
	folder := node + "/" + key
	for _, note := range notes {
		frames, found, err := readNote(r.Pool, folder, note)
		if err != nil {
			return c, err
		}
		c.unreadable = c.unreadable || found == unreadable
		if found != intact {
			r.Log.Warn("a part of the storage root's copy of the catalog is damaged", "note", folder+"/"+note.String())
		}

		for _, f := range frames {
			switch f.kind {
			case recordFrame:
				r.takeRecord(&c, key, f.data)
			case placeFrame:
				if node == r.Self.String() && isNewPlace(c.places, string(f.data)) {
					c.places = append(c.places, string(f.data))
				}
			case pageFrame:
				if err := r.Catalog.StorePageInFolder(key, f.data); err != nil {
					return c, err
				}
			}
		}
	}
	return c, nil
}

func (r *reading) takeRecord(c *contents, key string, raw []byte) {
	parsed, err := record.Parse(slices.Clone(raw)) // the clone lets go of the note
	if err != nil {
		return
	}
	name := catalog.Name(parsed.Subject)
	belongs := name == "" && isMembersKey(key) || name != "" && keyOf(name) == key
	if belongs && (r.Records.Has(parsed.Position()) || parsed.Verify(r.Mesh) == nil) {
		c.dataset = name
		c.records = append(c.records, parsed)
	}
}

// readDataset takes in one dataset, unless its guard is not met or a note cannot be read. The dataset is then
// withheld, which also keeps its notes from being replaced. Force takes it in regardless.
func (r *reading) readDataset(from withheldFolder, key string, notes []noteName, force bool) error {
	c, err := r.readFolder(from.Node, key, notes)
	if err != nil || c.dataset == "" {
		r.skipped = r.skipped || c.unreadable
		return err
	}

	logged, err := kv.Collect(r.Records.Records(catalogdb.Topic(c.dataset)))
	if err != nil {
		return err
	}
	controls := catalogdb.ControlsOf(slices.Concat(logged, c.records))
	guarded := r.membership >= from.Members && controls.Cover(notes[len(notes)-1].Guard.Controls)
	if !force && (!guarded || c.unreadable) {
		from.Dataset = c.dataset
		return withheld.Save(r.DB, key, from)
	}

	fresh := slices.DeleteFunc(c.records, func(each record.Record) bool { return r.Records.Has(each.Position()) })
	if len(fresh) > 0 {
		r.news++
	}
	r.records = append(r.records, fresh...)
	r.found = append(r.found, Recovered{Dataset: c.dataset, Places: c.places})
	if len(r.records)+len(r.found) < acceptBatch {
		return nil
	}
	return r.flush()
}

// flush logs the records that have been read. A dataset's records go in one call, so that no crash can keep its
// publications and lose its readers.
func (r *reading) flush() error {
	if len(r.found) == 0 {
		return nil
	}
	if err := r.Expect(r.found...); err != nil {
		return err
	}
	if err := r.Site.Accept(r.records); err != nil {
		return err
	}

	err := r.DB.Commit(func(tx *kv.Tx) error {
		for _, each := range r.found {
			withheld.Delete(tx, keyOf(each.Dataset))
		}
		return nil
	})
	r.records, r.found = nil, nil
	r.Site.Recovered()
	return err
}

func (d *Describer) isWithheld(name catalog.Name) bool {
	_, found, err := withheld.Get(d.DB, keyOf(name))
	return found || err != nil
}

// Withheld returns the datasets whose notes have lost a record about who may read them, or about their fate.
func (d *Describer) Withheld() (names []catalog.Name, _ error) {
	all, err := withheld.All(d.DB, "")
	for _, w := range all {
		names = append(names, w.Dataset)
	}
	return names, err
}

// readWithheld takes in the withheld datasets for which other sites have supplied what the notes had lost.
func (d *Describer) readWithheld(ctx context.Context) error {
	all, err := withheld.All(d.DB, "")
	if err != nil || len(all) == 0 {
		return err
	}
	return d.readAgain(ctx, all, false)
}

// Release takes in what is left of a withheld dataset's records, and reports whether the dataset was withheld. More
// members may then be able to read the dataset than its owner meant.
func (d *Describer) Release(ctx context.Context, name catalog.Name) (bool, error) {
	w, found, err := withheld.Get(d.DB, keyOf(name))
	if err != nil || !found {
		return false, err
	}
	return true, d.readAgain(ctx, []withheldFolder{w}, true)
}

func (d *Describer) readAgain(ctx context.Context, folders []withheldFolder, force bool) error {
	done, err := d.takeTurn(ctx)
	if err != nil {
		return err
	}
	defer done()

	r := &reading{Describer: d}
	r.membership, err = d.countMembership()
	if err != nil {
		return err
	}
	for _, w := range folders {
		key := keyOf(w.Dataset)
		notes, err := listNotes(d.Pool, w.Node+"/"+key)
		if err != nil {
			return err
		}
		if len(notes) == 0 { // someone has removed them
			r.found = append(r.found, Recovered{Dataset: w.Dataset})
			continue
		}
		if err := r.readDataset(w, key, notes, force); err != nil {
			return err
		}
	}
	return r.flush()
}

// Expect adds datasets to [Describer.Uncounted].
func (d *Describer) Expect(datasets ...Recovered) error {
	return d.DB.Update(func(tx *kv.Tx) error {
		for _, each := range datasets {
			old, _, err := uncounted.Get(tx, keyOf(each.Dataset))
			if err != nil {
				return err
			}
			each.Places = slices.Compact(slices.Sorted(slices.Values(slices.Concat(old.Places, each.Places))))
			uncounted.Put(tx, keyOf(each.Dataset), each)
		}
		return nil
	})
}

// Uncounted returns the datasets whose files are still to be looked for and hashed.
func (d *Describer) Uncounted() ([]Recovered, error) { return uncounted.All(d.DB, "") }

// UncountedOf returns a dataset's entry in [Describer.Uncounted], if it has one.
func (d *Describer) UncountedOf(name catalog.Name) (Recovered, bool, error) {
	return uncounted.Get(d.DB, keyOf(name))
}

// Counted takes a dataset out of [Describer.Uncounted].
func (d *Describer) Counted(name catalog.Name) error {
	defer d.mark(name, change{lists: true})
	return d.DB.Update(func(tx *kv.Tx) error {
		uncounted.Delete(tx, keyOf(name))
		return nil
	})
}
