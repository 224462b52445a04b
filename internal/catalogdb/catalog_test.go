package catalogdb

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	pebbleds "github.com/ipfs/go-ds-pebble"
	"github.com/libp2p/go-libp2p/core/crypto"
	"golang.org/x/sync/errgroup"
	"pgregory.net/rapid"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

// name is the dataset that every test uses. It has awkward characters on purpose.
const name Name = "cms:/A/B#1/"

// One store serves all sites of all tests, because opening one takes longer than a test.
var (
	store  = check.Must(pebbleds.NewDatastore("", pebbleds.WithPebbleOpts(&pebble.Options{FS: vfs.NewMem()})))
	opened int
)

// A site is a catalog with a signing key, which fetches blobs straight from the other sites' catalogs.
type site struct {
	*Catalog
	t      check.T
	signer record.Signer
	others *[]*site
	known  map[chunk.Hash]bool
}

// sites returns n empty sites that can fetch from each other.
func sites(t check.T, n int) []*site {
	all := make([]*site, n)
	for i := range all {
		opened++
		db := check.Must(kv.Open(namespace.Wrap(store, datastore.NewKey(fmt.Sprint(opened)))))
		key, _, _ := crypto.GenerateEd25519Key(nil)
		all[i] = &site{
			Catalog: New(db),
			t:       t,
			signer:  record.Signer{Key: key},
			others:  &all,
			known:   map[chunk.Hash]bool{},
		}
	}
	return all
}

func (s *site) fetch(_ context.Context, wanted []manifest.Blob, keep func(chunk.Hash, []byte) error) (err error) {
	for _, blob := range wanted {
		var found []byte
		for _, other := range *s.others {
			if data := check.Must(other.Blob(name, blob.ID)); data != nil {
				found = data
			}
		}
		if found == nil {
			err = errors.New("nobody has it")
		} else {
			check.OK(s.t, keep(blob.ID, found))
		}
	}
	return err
}

// receive adds a record to the site's catalog, unless the site already has the record.
func (s *site) receive(r record.Record) {
	if !s.known[r.ID] {
		s.known[r.ID] = true
		check.OK(s.t, s.db.Update(func(tx *kv.Tx) error { return s.Add(tx, r, time.Now()) }))
	}
}

func (s *site) resolve() error { return s.Resolve(context.Background(), name, s.fetch) }

func (s *site) sign(payload []byte) record.Record {
	r := check.Must(s.signer.Sign(record.Publication, Topic(name), payload))
	s.receive(r)
	return r
}

// publish signs a publication of files, given as contents by path. An empty content withdraws the path.
func (s *site) publish(files map[string]string, intent Intent) record.Record {
	check.OK(s.t, s.resolve())
	draft := check.Must(s.Draft(name, intent))
	for _, path := range slices.Sorted(maps.Keys(files)) {
		entry := manifest.Entry{Path: path, Size: int64(len(files[path])), Hash: chunk.Sum([]byte(files[path]))}
		if entry.Size == 0 {
			entry.Kind = manifest.Withdrawn
		}
		check.OK(s.t, draft.Add(entry))
	}
	return s.sign(check.Must(draft.Finish()))
}

func (s *site) version() Version { return check.Must(s.Dataset(name)).Version }

// sizesAt returns the sizes of the files in a version, by path.
func (s *site) sizesAt(version Version) map[string]int64 {
	sizes := map[string]int64{}
	for _, part := range check.Must(s.At(context.Background(), name, version, s.fetch)).Parts {
		for _, item := range check.All(s.t, s.Within(name, part)) {
			sizes[item.Path] = item.Size
		}
	}
	return sizes
}

// currentSizes is like sizesAt for the current version, but reads the index instead of replaying the history.
func (s *site) currentSizes() map[string]int64 {
	check.OK(s.t, s.resolve())
	sizes := map[string]int64{}
	for _, item := range check.All(s.t, s.Entries(name, "")) {
		sizes[item.Path] = item.Size
	}
	return sizes
}

// sharedState describes everything on which sites with the same records must agree. It also checks that the site's
// index, parts and totals agree with each other.
func (s *site) sharedState() string {
	check.OK(s.t, s.resolve())
	var view strings.Builder
	var byEntry, byPart manifest.Totals
	for _, item := range check.All(s.t, s.Entries(name, "")) {
		fmt.Fprintln(&view, item.Path, item.Hash, item.Page, item.Chunks)
		byEntry.Add(item.Totals())
	}
	for _, part := range check.All(s.t, s.Parts(name)) {
		fmt.Fprintln(&view, part)
		for item := range check.Must(s.Page(name, part.Page)).Within(part.Chunks) {
			byPart.Add(item.Totals())
		}
	}

	conflicts := check.All(s.t, s.Conflicts(name))
	for _, path := range conflicts {
		fmt.Fprintln(&view, check.Must(s.Contenders(name, path)))
	}
	dataset := check.Must(s.Dataset(name))
	check.Equal(s.t, dataset.Conflicts, int64(len(conflicts)))
	check.Equal(s.t, s.sizesAt(""), s.currentSizes())
	check.Equal(s.t, byEntry, manifest.Totals{Files: dataset.Files, Bytes: dataset.Bytes})
	check.Equal(s.t, byPart, byEntry)
	return view.String() + fmt.Sprint(dataset)
}

func TestTheFoldIsTheSameInAnyOrder(t *testing.T) {
	word := rapid.SampledFrom([]string{"a", "bb", "c/d", "eee"})
	check.Property(t, func(t *rapid.T) {
		all := sites(t, 4)
		var records []record.Record
		past := map[Version]map[string]int64{}
		for range rapid.IntRange(1, 8).Draw(t, "publications") {
			writer := all[rapid.IntRange(0, 2).Draw(t, "writer")]
			for _, r := range records[:rapid.IntRange(0, len(records)).Draw(t, "heard")] {
				writer.receive(r)
			}
			if dataset, _ := writer.Dataset(name); dataset.Closed {
				continue
			}
			intent := Intent{
				Attrs:  map[string]string{word.Draw(t, "key")[:1]: word.Draw(t, "value")},
				Unset:  []string{"e"},
				Closes: rapid.IntRange(0, 9).Draw(t, "closes") == 7,
			}
			files := rapid.MapOfN(word, rapid.OneOf(word, rapid.Just("")), 1, 3).Draw(t, "files")
			records = append(records, writer.publish(files, intent))
			past[writer.version()] = writer.currentSizes()
		}

		for _, s := range all {
			for _, r := range rapid.Permutation(slices.Concat(records, records)).Draw(t, "order") {
				s.receive(r)
				if rapid.Bool().Draw(t, "resolve now") {
					err := s.resolve()
					check.That(t, err == nil || s.HasGaps(name), "with no gaps: %v", err)
				}
			}
			check.Equal(t, s.sharedState(), all[0].sharedState())
		}
		for version, sizes := range past {
			check.Equal(t, all[3].sizesAt(version), sizes)
		}
	})
}

func TestWritersConflictOnlyWhereTheyDifferUnawares(t *testing.T) {
	all := sites(t, 2)
	a, b := all[0], all[1]
	b.receive(a.publish(map[string]string{"replaced": "1", "fought over": "1"}, Intent{}))
	fromA := a.publish(map[string]string{"a's": "1", "same": "22", "differs": "333", "fought over": ""}, Intent{})
	filesOfB := map[string]string{"replaced": "22", "same": "22", "differs": "4444", "fought over": "22"}
	a.receive(b.publish(filesOfB, Intent{}))
	b.receive(fromA)
	check.Equal(t, a.sharedState(), b.sharedState())
	check.Equal(t, check.All(t, a.Conflicts(name)), []string{"differs", "fought over"})
	for _, c := range check.Must(a.Contenders(name, "differs")) {
		check.Equal(t, a.sizesAt(c.Version)["differs"], c.Entry.Size)
	}

	b.receive(a.publish(map[string]string{"differs": "55555", "fought over": ""}, Intent{}))
	check.Equal(t, b.currentSizes(), map[string]int64{"a's": 1, "same": 2, "replaced": 2, "differs": 5})
	check.Equal(t, check.All(t, b.Conflicts(name)), nil)
}

func TestClosingVoidsWhatItDidNotKnowOf(t *testing.T) {
	all := sites(t, 2)
	a, b := all[0], all[1]
	b.receive(a.publish(map[string]string{"cited": "1"}, Intent{}))
	late := []record.Record{
		b.publish(map[string]string{"cited": "22"}, Intent{}),
		b.publish(map[string]string{"more": "1"}, Intent{}),
	}
	check.Equal(t, len(b.currentSizes()), 2)
	b.receive(a.publish(nil, Intent{Closes: true}))
	closed := a.version()
	for _, r := range late {
		a.receive(r)
	}
	for _, s := range all {
		check.Equal(t, s.currentSizes(), map[string]int64{"cited": 1})
		check.Equal(t, s.version(), closed)
		_, err := s.Draft(name, Intent{})
		check.Fails(t, err, "closed for good")
		void := slices.DeleteFunc(check.Must(s.Log(name)), func(p catalog.Publication) bool { return !p.Void })
		check.Equal(t, len(void), 2)
	}
}

func TestALaterPublicationWinsAndListingNeedsNoManifest(t *testing.T) {
	all := sites(t, 2)
	first := all[0].publish(map[string]string{"a": "old", "b": "x"}, Intent{})
	all[1].receive(all[0].publish(map[string]string{"a": "newer"}, Intent{}))
	check.Fails(t, all[1].resolve(), "has not arrived")
	all[1].receive(first)
	dataset := check.Must(all[1].Dataset(name))
	check.Equal(t, [...]int64{dataset.Files, dataset.Bytes}, [...]int64{2, 6})
	check.That(t, !dataset.Estimated, "the totals are estimated")

	check.OK(t, all[1].resolve())
	item, _, _ := all[1].Lookup(name, "a")
	check.Equal(t, item.Hash, chunk.Sum([]byte("newer")))
	check.That(t, check.Must(all[1].Superseded(name, "a", chunk.Sum([]byte("old")))), "the old content is forgotten")
}

func TestALargeManifestIsIndexedAndFoldedOnce(t *testing.T) {
	all := sites(t, 2)
	files := map[string]string{}
	for i := range maxDirectPages*manifest.MaxEntries + 1 {
		files[fmt.Sprintf("%05d", i)] = "x"
	}
	r := all[0].publish(files, Intent{})
	check.That(t, len(r.Raw) < 300, "the record has %d bytes", len(r.Raw))
	all[1].receive(r)
	var callers errgroup.Group
	callers.Go(all[1].resolve)
	callers.Go(all[1].resolve)
	check.OK(t, callers.Wait())
	check.Equal(t, len(check.All(t, all[1].Entries(name, ""))), len(files))
	check.Equal(t, len(check.All(t, all[1].FoldedPages(name))), maxDirectPages+1)
}

func TestABadOrMissingManifestCostsOnlyItsOwnFiles(t *testing.T) {
	escape := manifest.Encode([]manifest.Entry{
		{Path: "fine", Hash: manifest.Empty},
		{Path: "../escape", Hash: manifest.Empty},
	})
	for words, stored := range map[string]bool{`path "../escape" leaves its folder`: true, "nobody has it": false} {
		all := sites(t, 2)
		all[1].receive(all[0].publish(map[string]string{"good": "x"}, Intent{}))
		if stored {
			check.OK(t, all[0].StoreBlob(name, chunk.Sum(escape), escape))
		}
		all[1].receive(all[0].sign(wire.Encode(publication{Depth: 1, Pages: []chunk.Hash{chunk.Sum(escape)}})))
		check.Fails(t, all[1].resolve(), "incomplete", words)
		entries := check.All(t, all[1].Entries(name, ""))
		check.That(t, len(entries) == 1 && entries[0].Path == "good", "entries: %v", entries)
	}
}
