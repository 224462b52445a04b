package manifest

import (
	"slices"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
)

func TestPaths(t *testing.T) {
	valid := []string{"a", "a/b", "a&b <c>#?%20+.root", "\xff\n", "..a/b..", `a\b`, strings.Repeat("x", MaxPath)}
	for _, path := range valid {
		check.OK(t, CheckPath(path))
	}
	for path, words := range map[string]string{
		"../a": "leaves its folder", "a/../../b": "leaves its folder", "/etc/passwd": "leaves its folder",
		"": "empty", "a//b": "empty", "a/": "empty", "./a": "lone dot", "a\x00": "NUL",
		"a/.ferry-partial-1/b": "reserved", strings.Repeat("x", MaxPath+1): "path limit of 4096",
	} {
		_, err := Decode(Encode([]Entry{{Path: path, Hash: Empty}}))
		check.Fails(t, err, words)
	}
}

func TestBadPages(t *testing.T) {
	check.Must(Decode(Encode(slices.Repeat([]Entry{{Path: "a", Size: MaxFileSize}}, MaxEntries))))
	for words, data := range map[string][]byte{
		"file size limit": Encode([]Entry{{Path: "a", Size: MaxFileSize + 1}}),
		"disagree":        Encode([]Entry{{Path: "a"}}),
		"unknown kind":    Encode([]Entry{{Path: "a", Kind: 9}}),
		"1024 entries":    Encode(make([]Entry, MaxEntries+1)),
		"has version 2":   wire.Encode(encodedPage{Version: 2}),
		"limit of 524288": make([]byte, MaxPageSize+1),
		"malformed":       []byte("\xff"),
	} {
		_, err := Decode(data)
		check.Fails(t, err, words)
	}
}

func TestChunksAreNumberedThroughThePage(t *testing.T) {
	page := check.Must(Decode(Encode([]Entry{
		{Path: "a", Size: 2*chunk.Size + 5},
		{Path: "b", Hash: Empty},
		{Path: "c", Size: 7},
	})))
	check.Equal(t, page.All(), ranges.New(0, 5))
	check.Equal(t, page.Bytes(ranges.New(1, 5)), chunk.Size+5+7)
	check.Equal(t, page.Files(ranges.New(2, 4)), 2)
	parts := map[string]ranges.Range{}
	for item, part := range page.Items(ranges.New(1, 4)) {
		parts[item.Path] = item.ToFileChunks(part)
	}
	check.Equal(t, parts, map[string]ranges.Range{"a": ranges.New(1, 3), "b": ranges.New(0, 1)})
	var whole []string
	for item := range page.Within(ranges.Of(ranges.New(1, 5))) {
		whole = append(whole, item.Path)
	}
	check.Equal(t, whole, []string{"b", "c"})
}
