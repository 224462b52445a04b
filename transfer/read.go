package transfer

import (
	"context"
	"io"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// Read fetches stretches of so many chunks, and holds at most so many stretches in memory.
const stretchChunks, stretchesAhead = 4, 12

// Read writes up to length verified bytes of one file to w, from offset on, and fetches only the
// chunks that they lie in.
func (e *Engine) Read(ctx context.Context, w io.Writer, name catalog.Name, path string, offset, length int64) error {
	search := e.newSearch(ctx, name)
	defer search.close()
	item, err := search.lookUp(ctx, path)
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
	p := &pull{engine: e, name: name, search: search, tracker: new(Tracker), pages: []chunk.Hash{item.Page}, local: true}
	return p.run(ctx, r.feed)
}

// lookUp returns the file at a path of the dataset.
func (s *search) lookUp(ctx context.Context, path string) (manifest.Item, error) {
	// With a publication missing, the entry found might be one that has been replaced.
	if err := s.engine.catalog.Resolve(ctx, s.name, s.fetchBlobs); err != nil {
		return manifest.Item{}, err
	}
	item, found, err := s.engine.catalog.Lookup(s.name, path)
	if err == nil && (!found || item.Kind == manifest.Folder) {
		err = fault.NotFound("it has no file %q; `ferry files` lists them", path)
	}
	return item, err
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

func (s *stretch) Write(index int64, data []byte) error {
	buffer := chunk.NewBuffer()
	copy(buffer[:], data)
	s.buffers[index-s.first] = buffer
	return nil
}

func (*stretch) Close() error { return nil }

func (r *reading) feed(ctx context.Context, feed func(*section) error) error {
	var ahead []*stretch
	var values []chunk.Hash // from index on
	index, end := r.next/chunk.Size, chunk.Count(r.end)
	for r.next < r.end {
		if index == end || len(ahead) == stretchesAhead {
			if err := r.write(ctx, ahead[0]); err != nil {
				return err
			}
			ahead = ahead[1:]
			continue
		}
		if len(values) == 0 {
			branch, err := r.search.chunkValues(ctx, r.item, index-index%chunk.Fanout)
			if err != nil {
				return err
			}
			values = branch[index%chunk.Fanout:]
		}
		n := min(stretchChunks, end-index, int64(len(values)))
		s := &stretch{index, make([]*chunk.Buffer, n), make(chan error, 1)}
		t := newTarget(r.item, index, values[:n], func() chunkWriter { return s })
		finish := func(_ ranges.Set, why error) { s.done <- why }
		if err := feed(&section{page: r.page, want: ranges.Of(t.chunks()), targets: []*target{t}, finish: finish}); err != nil {
			return err
		}
		ahead, index, values = append(ahead, s), index+n, values[n:]
	}
	return nil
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
