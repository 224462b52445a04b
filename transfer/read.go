package transfer

import (
	"cmp"
	"context"
	"io"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/cargo"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// Read fetches stretches of so many chunks, and holds at most so many stretches in memory.
const stretchChunks, stretchesAhead = 4, 12

// An Excerpt is up to Length bytes of one file, from Offset on.
type Excerpt struct {
	Dataset catalog.Name
	// Version is empty for the present one.
	Version        catalog.Version
	Path           string
	Offset, Length int64
	Claim          Claim
}

// Read writes an excerpt's verified bytes to w, and fetches only the chunks that they lie in.
func (e *Engine) Read(ctx context.Context, w io.Writer, x Excerpt) error {
	name, offset, length := x.Dataset, x.Offset, x.Length
	search := e.newSearch(ctx, name)
	defer search.close()
	item, err := search.lookUp(ctx, x.Path, x.Version)
	if err != nil {
		return err
	}
	if offset < 0 || offset > item.Size {
		return fault.Invalid("offset %d is outside its %d bytes", offset, item.Size)
	}
	page, err := e.catalog.Page(name, item.Page)
	if err != nil {
		return err
	}
	r := &reading{search: search, page: page, item: item, out: w, next: offset, end: offset + min(length, item.Size-offset)}
	p := &pull{
		engine: e, name: name, search: search, tracker: new(Tracker), claim: e.own(x.Claim),
		pages: []chunk.Hash{item.Page}, bytes: r.end - r.next, local: true, past: x.Version != "",
	}
	return p.run(ctx, r.feed)
}

// lookUp returns the file at a path of the dataset.
func (s *search) lookUp(ctx context.Context, path string, version catalog.Version) (item manifest.Item, err error) {
	cat, found := s.engine.catalog, false
	if version != "" {
		item, found, err = s.lookUpPast(ctx, path, version)
	} else if err = cat.Resolve(ctx, s.name, s.fetchBlobs); err == nil { // or the entry found might have been replaced
		item, found, err = cat.Lookup(s.name, path)
	}
	if err == nil && (!found || item.Kind == manifest.Folder) {
		err = fault.NotFound("it has no file %q; `ferry files` lists them", path)
	}
	return item, err
}

func (s *search) lookUpPast(ctx context.Context, path string, version catalog.Version) (manifest.Item, bool, error) {
	snapshot, err := s.engine.catalog.At(ctx, s.name, version, s.fetchBlobs)
	for _, part := range snapshot.Parts {
		for item, itemErr := range s.engine.catalog.Within(s.name, part) {
			if itemErr != nil || item.Path == path {
				return item, true, cmp.Or(err, itemErr)
			}
		}
	}
	return manifest.Item{}, false, err
}

// A reading puts chunks back in order.
type reading struct {
	search    *search
	page      *manifest.Page
	item      manifest.Item
	out       io.Writer
	next, end int64 // bytes still to write
}

// A stretch is consecutive chunks in memory.
type stretch struct {
	first   int64
	buffers []*chunk.Buffer
	done    chan error
}

func (s *stretch) Write(piece cargo.Piece, chunks ranges.Range) error { return piece.Store(s, chunks) }

// WriteAt takes one chunk.
func (s *stretch) WriteAt(data []byte, offset int64) (int, error) {
	buffer := chunk.NewBuffer()
	s.buffers[offset/chunk.Size-s.first] = buffer
	return copy(buffer[:], data), nil
}

func (*stretch) Close() error { return nil }

func (r *reading) feed(ctx context.Context, feed func(*section) error) (err error) {
	var ahead []*stretch
	var proof cargo.Proof
	var proved ranges.Range
	left := r.item.Numbered(ranges.New(r.next/chunk.Size, chunk.Count(r.end)))
	for r.next < r.end && err == nil {
		switch {
		case left.Len() == 0 || len(ahead) == stretchesAhead:
			err, ahead = r.write(ctx, ahead[0]), ahead[1:]
		case left.Lo >= proved.Hi:
			proved = left.Clip(ranges.New(left.Lo, left.Lo+chunk.Fanout))
			proof, err = r.search.prove(ctx, r.item, proved)
		default:
			chunks := proved.Clip(ranges.New(left.Lo, left.Lo+stretchChunks))
			s := &stretch{r.item.Own(chunks).Lo, make([]*chunk.Buffer, chunks.Len()), make(chan error, 1)}
			t := &target{Item: r.item, chunks: chunks, proof: proof, writer: func() chunkWriter { return s }}
			finish := func(_ ranges.Set, why error) { s.done <- why }
			err = feed(&section{page: r.page, want: ranges.Of(chunks), targets: []*target{t}, finish: finish})
			ahead, left.Lo = append(ahead, s), chunks.Hi
		}
	}
	return err
}

func (r *reading) write(ctx context.Context, s *stretch) error {
	if why, ok := next(ctx, s.done); !ok {
		return context.Cause(ctx)
	} else if why != nil {
		return why
	}
	for i, buffer := range s.buffers {
		start := (s.first + int64(i)) * chunk.Size
		n, err := r.out.Write(buffer[r.next-start : min(r.end-start, chunk.Size)])
		if buffer.Release(); err != nil {
			return err
		}
		r.next += int64(n)
	}
	return nil
}
