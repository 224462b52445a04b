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
	// uncounted has the recovered datasets whose files have not been looked for and hashed yet.
	uncounted = kv.Table[Recovered]("description-uncounted")
	// withheld has the datasets that were not recovered, because a note was unreadable or a guard was not met.
	withheld = kv.Table[withheldFolder]("description-withheld")
)

// A Recovered is a dataset of which the site may have files that the database does not list.
type Recovered struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	// Places are the folders outside the pool in which this node had some of the files.
	Places []string `cbor:"2,keyasint,omitempty"`
}

// A withheldFolder identifies the notes of a withheld dataset, so that they can be read again later.
type withheldFolder struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	// Node is the key of the node that wrote the notes.
	Node string `cbor:"2,keyasint"`
	// Members is the highest [guard.Members] among all of that node's notes.
	Members int `cbor:"3,keyasint"`
}

// splitNotePath parses a note's path, which has the form node/key/name.
func splitNotePath(file string) (node, key string, name noteName, ok bool) {
	parts := strings.Split(file, "/")
	if len(parts) != 3 {
		return "", "", noteName{}, false
	}
	name, ok = parseNoteName(parts[2])
	return parts[0], parts[1], name, ok
}

// A recovery is one attempt to read notes back into the database.
type recovery struct {
	*Describer
	// membership is the result of [Describer.countMembership].
	membership int

	// records and found are the current batch: the records that flush will log, and the datasets that they belong to.
	records []record.Record
	found   []Recovered
	// restored counts the datasets whose notes had records that the log lacked.
	restored int
	// skipped is set if a folder had an unreadable note and yielded no record, so that its dataset is unknown. A later
	// attempt might read it.
	skipped bool
}

// readAll reads the whole description into the database. It reads the notes of other nodes too, because a node that has
// lost its key returns to its pool with a new key. The result is not complete if a later attempt might find more
// datasets.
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

	r := &recovery{Describer: d}
	for _, node := range slices.Sorted(maps.Keys(nodes)) {
		if err := r.readNode(ctx, node, nodes[node]); err != nil {
			return false, err
		}
	}
	if r.restored > 0 {
		d.Log.Warn("the database lacked records, which were read from the storage root; "+
			"if readers or members have changed since, the change applies once another site reports it",
			"datasets", r.restored)
	}
	return !r.skipped, nil
}

// readNode reads the notes that one node wrote. The map has the notes by the key of their folder.
func (r *recovery) readNode(ctx context.Context, node string, folders map[string][]noteName) (err error) {
	requiredMembers := 0
	for _, notes := range folders {
		slices.SortFunc(notes, bySequence)
		requiredMembers = max(requiredMembers, notes[len(notes)-1].Guard.Members)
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
		from := withheldFolder{Node: node, Members: requiredMembers}
		if err := r.readDataset(from, key, folders[key], false); err != nil {
			return err
		}
	}
	return r.flush()
}

// contents is everything that was read from a folder's notes, except the pages.
type contents struct {
	dataset catalog.Name
	// records are the records that have valid signatures and belong in the folder.
	records []record.Record
	places  []string
	// unreadable is set if a note could not be read, so that a later attempt might find more.
	unreadable bool
}

// readFolder returns the records and places in a folder's notes, and stores the pages in the catalog. Storing an
// unchecked page is safe: it is stored under its own hash, and has no effect unless a signed record refers to it.
func (r *recovery) readFolder(node, key string, notes []noteName) (c contents, _ error) {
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
				r.addRecord(&c, key, f.data)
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

// addRecord adds a record to c, if it belongs in the folder with the given key and has a valid signature.
func (r *recovery) addRecord(c *contents, key string, raw []byte) {
	parsed, err := record.Parse(slices.Clone(raw)) // The clone lets the note's buffer be freed.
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

// readDataset adds one dataset's records to the batch. If the guard is not met or a note cannot be read, it marks the
// dataset as withheld instead, which also protects the notes from being rewritten. If force is set, it adds the records
// in any case.
func (r *recovery) readDataset(from withheldFolder, key string, notes []noteName, force bool) error {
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
	guarded := r.membership >= from.Members && controls.Covers(notes[len(notes)-1].Guard.Controls)
	if !force && (!guarded || c.unreadable) {
		from.Dataset = c.dataset
		return withheld.Save(r.DB, key, from)
	}

	fresh := slices.DeleteFunc(c.records, func(each record.Record) bool { return r.Records.Has(each.Position()) })
	if len(fresh) > 0 {
		r.restored++
	}
	r.records = append(r.records, fresh...)
	r.found = append(r.found, Recovered{Dataset: c.dataset, Places: c.places})
	if len(r.records)+len(r.found) < acceptBatch {
		return nil
	}
	return r.flush()
}

// flush logs the current batch. All of a dataset's records are logged in one call, so that a crash cannot keep its
// publications and lose the records that restrict its readers.
func (r *recovery) flush() error {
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

// isWithheld reports whether a dataset is withheld. It returns true if the database cannot be read.
func (d *Describer) isWithheld(name catalog.Name) bool {
	_, found, err := withheld.Get(d.DB, keyOf(name))
	return found || err != nil
}

// Withheld returns the datasets that were not recovered, because their notes may have lost a record that restricts,
// closes or destroys them.
func (d *Describer) Withheld() (names []catalog.Name, _ error) {
	all, err := withheld.All(d.DB, "")
	for _, w := range all {
		names = append(names, w.Dataset)
	}
	return names, err
}

// readWithheld reads the withheld datasets again. It recovers each dataset whose missing records have since arrived
// from other sites.
func (d *Describer) readWithheld(ctx context.Context) error {
	all, err := withheld.All(d.DB, "")
	if err != nil || len(all) == 0 {
		return err
	}
	return d.readAgain(ctx, all, false)
}

// Release recovers a withheld dataset from the records that remain, and reports whether the dataset was withheld.
// Afterwards, more members may be able to read the dataset than its owner intended.
func (d *Describer) Release(ctx context.Context, name catalog.Name) (bool, error) {
	w, found, err := withheld.Get(d.DB, keyOf(name))
	if err != nil || !found {
		return false, err
	}
	return true, d.readAgain(ctx, []withheldFolder{w}, true)
}

// readAgain reads the notes of withheld datasets. See readDataset for force.
func (d *Describer) readAgain(ctx context.Context, folders []withheldFolder, force bool) error {
	done, err := d.lockPool(ctx)
	if err != nil {
		return err
	}
	defer done()

	r := &recovery{Describer: d}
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
		if len(notes) == 0 { // Someone has removed the notes, so there is nothing left to wait for.
			r.found = append(r.found, Recovered{Dataset: w.Dataset})
			continue
		}
		if err := r.readDataset(w, key, notes, force); err != nil {
			return err
		}
	}
	return r.flush()
}

// Expect records that the site may have files of these datasets that are still to be looked for and hashed.
// [Describer.Uncounted] then lists the datasets. A dataset that is listed already keeps its earlier places too.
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

// MarkCounted removes a dataset from [Describer.Uncounted]. Call it once the dataset's files have been looked for and
// hashed.
func (d *Describer) MarkCounted(name catalog.Name) error {
	defer d.markDirty(name, change{lists: true})
	return d.DB.Update(func(tx *kv.Tx) error {
		uncounted.Delete(tx, keyOf(name))
		return nil
	})
}
