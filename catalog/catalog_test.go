package catalog

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	pebbleds "github.com/ipfs/go-ds-pebble"
	"github.com/libp2p/go-libp2p/core/crypto"
	"pgregory.net/rapid"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

const name Name = "cms:/A/B#1/"

// One store serves all sites of all tests, because opening one takes longer than a test.
var (
	store  = check.Must(pebbleds.NewDatastore("", pebbleds.WithPebbleOpts(&pebble.Options{FS: vfs.NewMem()})))
	opened int
)

// A site is a catalog that fetches blobs from the others.
type site struct {
	*Catalog
	t      check.T
	signer record.Signer
	others *[]*site
	known  map[chunk.Hash]bool
}

func sites(t check.T, n int) []*site {
	all := make([]*site, n)
	for i := range all {
		opened++
		db := check.Must(kv.Open(namespace.Wrap(store, datastore.NewKey(fmt.Sprint(opened)))))
		key, _, _ := crypto.GenerateEd25519Key(nil)
		all[i] = &site{New(db), t, record.Signer{Key: key}, &all, map[chunk.Hash]bool{}}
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

func (s *site) hear(r record.Record) {
	if !s.known[r.ID] {
		s.known[r.ID] = true
		check.OK(s.t, s.db.Update(func(tx *kv.Tx) error { return s.Add(tx, r) }))
	}
}

func (s *site) resolve() error { return s.Resolve(context.Background(), name, s.fetch) }

func (s *site) sign(payload []byte) record.Record {
	r := check.Must(s.signer.Sign(record.Publication, name.Topic(), payload))
	s.hear(r)
	return r
}

func (s *site) publish(files map[string]string, attrs map[string]string) record.Record {
	check.OK(s.t, s.resolve())
	draft := check.Must(s.Draft(name, attrs))
	for path, content := range files {
		old, found, err := s.Lookup(name, path)
		if check.OK(s.t, err); !found {
			old.Entry = nil
		}
		entry := manifest.Entry{Path: path, Size: int64(len(content)), Hash: chunk.Sum([]byte(content))}
		check.OK(s.t, draft.Add(entry, old.Entry, "/src", disk.Stamp{}))
	}
	return s.sign(check.Must(draft.Finish()))
}

// view is all that must agree between sites.
func (s *site) view() string {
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
	dataset := check.Must(s.Dataset(name))
	check.Equal(s.t, byEntry, manifest.Totals{Files: dataset.Files, Bytes: dataset.Bytes})
	check.Equal(s.t, byPart, byEntry)
	return view.String() + fmt.Sprint(dataset)
}

func TestTheFoldIsTheSameInAnyOrder(t *testing.T) {
	word := rapid.SampledFrom([]string{"a", "bb", "c/d", "eee"})
	check.Property(t, func(t *rapid.T) {
		all := sites(t, 3)
		var records []record.Record
		for range rapid.IntRange(1, 8).Draw(t, "publications") {
			writer := all[rapid.IntRange(0, 1).Draw(t, "writer")]
			for _, r := range records[:rapid.IntRange(0, len(records)).Draw(t, "heard")] {
				writer.hear(r)
			}
			records = append(records, writer.publish(rapid.MapOfN(word, word, 1, 3).Draw(t, "files"), map[string]string{"k": word.Draw(t, "attr")}))
		}
		for _, s := range all {
			for _, r := range rapid.Permutation(records).Draw(t, "order") {
				if s.hear(r); rapid.Bool().Draw(t, "resolve now") {
					check.Equal(t, s.resolve() != nil, s.HasGaps(name))
				}
			}
			check.Equal(t, s.view(), all[0].view())
		}
	})
}

func TestALaterPublicationWinsAndListingNeedsNoManifest(t *testing.T) {
	all := sites(t, 2)
	first := all[0].publish(map[string]string{"a": "old", "b": "x"}, nil)
	all[1].hear(all[0].publish(map[string]string{"a": "newer"}, nil))
	check.Fails(t, all[1].resolve(), "has not arrived")
	all[1].hear(first)
	dataset := check.Must(all[1].Dataset(name))
	check.Equal(t, [...]int64{dataset.Files, dataset.Bytes}, [...]int64{2, 6})
	check.That(t, !dataset.Estimated, "the totals are estimated")

	check.OK(t, all[1].resolve())
	item, _, _ := all[1].Lookup(name, "a")
	check.Equal(t, item.Hash, chunk.Sum([]byte("newer")))
	check.That(t, check.Must(all[1].Superseded(name, "a", chunk.Sum([]byte("old")))), "the old content is forgotten")
}

func TestLargeManifestsAreIndexed(t *testing.T) {
	all, files := sites(t, 2), map[string]string{}
	for i := range maxDirect*manifest.MaxEntries + 1 {
		files[fmt.Sprintf("%05d", i)] = "x"
	}
	r := all[0].publish(files, nil)
	check.That(t, len(r.Raw) < 300, "the record has %d bytes", len(r.Raw))
	all[1].hear(r)
	check.OK(t, all[1].resolve())
	check.Equal(t, len(check.All(t, all[1].Entries(name, ""))), len(files))
}

func TestABadOrMissingManifestCostsOnlyItsOwnFiles(t *testing.T) {
	escape := manifest.Encode([]manifest.Entry{{Path: "fine", Hash: manifest.Empty}, {Path: "../escape", Hash: manifest.Empty}})
	for words, stored := range map[string]bool{`path "../escape" leaves its folder`: true, "nobody has it": false} {
		all := sites(t, 2)
		all[1].hear(all[0].publish(map[string]string{"good": "x"}, nil))
		if stored {
			check.OK(t, all[0].Keep(name, chunk.Sum(escape), escape))
		}
		all[1].hear(all[0].sign(wire.Encode(publication{Depth: 1, Pages: []chunk.Hash{chunk.Sum(escape)}})))
		check.Fails(t, all[1].resolve(), "incomplete", words)
		entries := check.All(t, all[1].Entries(name, ""))
		check.That(t, len(entries) == 1 && entries[0].Path == "good", "entries: %v", entries)
	}
}

func TestNames(t *testing.T) {
	for _, text := range []string{"a:b", string(name), "user.jo:ö :x", "a:" + strings.Repeat("x", MaxName-2)} {
		check.Equal(t, string(check.Must(ParseName(text))), text)
	}
	for text, words := range map[string]string{
		"plain": "SCOPE:NAME", "a:": "SCOPE:NAME", ":b": "scope", "../a:b": "scope", "a:b*": "'*'", "a:\n": "control",
		"a:\xff": "UTF-8", "a:" + strings.Repeat("x", MaxName-1): "limit of 500",
	} {
		_, err := ParseName(text)
		check.Fails(t, err, words)
	}
}

func TestPatterns(t *testing.T) {
	for pattern, want := range map[string]bool{
		"*": true, "cms:*": true, "*B#*": true, "*:/A/*/": true, string(name): true,
		"cms:/A": false, "atlas:*": false, "cms:/A/B#1/*/": false, "cms:?A*": false,
	} {
		check.That(t, check.Must(ParsePattern(pattern)).Match(name) == want, "pattern %s", pattern)
	}
	_, err := ParsePattern("cms")
	check.Fails(t, err, "SCOPE:NAME")
}
