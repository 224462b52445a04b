// Package fuzz_test gives arbitrary input to the parsers that need no node. The other parsers are fuzzed in the
// packages node and simulation.
package fuzz_test

import (
	"encoding/base32"
	"encoding/binary"
	"hash/crc32"
	"math"
	"path/filepath"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/listing"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/siteexpr"
	"github.com/ferrymesh/ferry/internal/tabular"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/internal/wire"
)

// seed adds texts to a fuzz test's corpus.
func seed(f *testing.F, texts ...string) {
	for _, text := range texts {
		f.Add([]byte(text))
	}
}

func FuzzFilters(f *testing.F) {
	seed(f, `site=H,type=R;10<run<=20`, `date>=2015-09-14T09:50Z,size>1.5GB`, `name="a,b",path!=raw/*`)
	attrs := check.Must(manifest.PackAttrs(map[string]string{"run": "015", "site": "H"}))
	entry := &manifest.Entry{Path: "raw/a.root", Size: 7, Attrs: attrs}
	f.Fuzz(func(t *testing.T, data []byte) {
		if one, err := query.Parse(string(data)); err == nil && one != nil {
			if twice, err := query.Parse(string(data) + ";" + string(data)); err == nil {
				subject := query.File(entry, "")
				check.Equal(t, twice.Passes(&subject), one.Passes(&subject))
			}
		}
		globs := glob.Filter{Include: []string{string(data)}}
		if globs.Check() == nil {
			check.Equal(t, globs.Passes(entry.Path), !glob.Filter{Exclude: globs.Include}.Passes(entry.Path))
		}
	})
}

func FuzzSiteExpressions(f *testing.F) {
	seed(f, `(tier<2 | cern) & country=CH \ tape`, `*`)
	tags := map[string]string{"tier": "1", "country": "CH"}
	f.Fuzz(func(t *testing.T, data []byte) {
		anything := func(string) error { return nil }
		if chosen, err := siteexpr.Parse(string(data), anything); err == nil {
			if rest, err := siteexpr.Parse(`*\(`+string(data)+`)`, anything); err == nil {
				check.Equal(t, rest("cern", tags), !chosen("cern", tags))
			}
		}
	})
}

func FuzzManifests(f *testing.F) {
	attrs := check.Must(manifest.PackAttrs(map[string]string{"k": "v"}))
	f.Add(manifest.Encode([]manifest.Entry{
		{Path: "a/b", Size: 1 << 30, Attrs: attrs},
		{Path: "c", Hash: manifest.Empty},
	}))
	f.Add(manifest.EncodeIndex([]chunk.Hash{{1}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		page, err := manifest.Decode(data)
		if err != nil {
			return
		}
		for item := range page.Within(ranges.Of(ranges.New(0, math.MaxInt64))) {
			valid := filepath.IsLocal(item.Path) && item.Size >= 0 && item.Chunks.Len() > 0 &&
				len(item.Attrs.Map()) <= manifest.MaxAttrs
			check.That(t, valid, "Decode accepted the invalid entry %+v", item)
		}
	})
}

func FuzzInvites(f *testing.F) {
	id := check.Must(peer.Decode("12D3KooWFrXAERb3jbn6LFyRHUHWReNCYTdx719L4LdPrEXKgeaH"))
	f.Add(wire.Encode(trust.Token{Mesh: id, Host: id, Addresses: [][]byte{{4, 127, 0, 0, 1}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		// Add a valid checksum, or the fuzzer would never get past that check.
		checksummed := binary.BigEndian.AppendUint32(slices.Clip(data), crc32.ChecksumIEEE(data))
		sealed := base32.StdEncoding.WithPadding(base32.NoPadding).EncodeToString(checksummed)
		for _, text := range []string{string(data), "ferry1-" + sealed} {
			if token, err := trust.ParseToken(text); err == nil && token.Mesh != "" && token.Host != "" {
				check.Equal(t, check.Must(trust.ParseToken(token.String())).String(), token.String())
			}
		}
	})
}

func FuzzTables(f *testing.F) {
	seed(f,
		"Title\n\npath;run;day\r\na.root;1,5;31.12.2024\n",
		"\xff\xfep\x00\n\x00",
		"d41d8cd98f00b204e9800998ecf8427e *a b\n",
		"\"a \"\nb\x00",
		`[{"uri":"root://x//a","checksum":"adler32:1","size":1}]`,
	)
	f.Fuzz(func(t *testing.T, data []byte) {
		if table, err := tabular.Read(data); err == nil && table.Normalise() == nil {
			for _, row := range table.Rows {
				check.That(t, len(row.Cells) <= len(table.Columns), "a row has more cells than there are columns")
			}
		}
		if names, err := tabular.List(data); err == nil {
			check.That(t, !slices.Contains(names, ""), "a name is empty")
		}
		if lines, err := listing.Read(data); err == nil {
			_, _ = listing.NewChecker(lines)
		}
	})
}

func FuzzQuantities(f *testing.F) {
	seed(f, "1.5 TiB", "2,5GB", "1Gbit/s", "1d12h", "1e3")
	f.Fuzz(func(t *testing.T, data []byte) {
		if size, err := units.ParseSize(string(data)); err == nil {
			check.That(t, size >= 0, "the size is %v", size)
		}
		if rate, err := units.ParseRate(string(data)); err == nil {
			check.That(t, rate >= 0 && !math.IsInf(rate, 0), "the rate is %v", rate)
		}
		if duration, err := units.ParseDuration(string(data)); err == nil {
			check.That(t, duration >= 0, "the duration is %v", duration)
		}
		check.Equal(t, text.UnescapeCell(text.EscapeCell(string(data))), string(data))
	})
}
