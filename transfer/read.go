package transfer

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

const (
	// Read fetches stretches of so many chunks, and holds at most so many chunks in memory.
	stretchChunks, chunksAhead = 4, 48
	// maxReadings is how many reads fetch at once. Others wait.
	maxReadings = 32
)

// An ReadRequest is some bytes of one file.
type ReadRequest struct {
	Dataset catalog.Name
	// Version is empty for the present one. Hash, if it is set, is the content that the file must have in that.
	Version catalog.Version
	Hash    *chunk.Hash
	Path    string
	// Ranges are of bytes, in any order, and are cut off at the file's end.
	Ranges []ranges.Range
	// Remember keeps the chunks that are only partly wanted for a while, since the next read may want the rest.
	Remember  bool
	Requester Requester
}

// Read writes an excerpt's verified bytes to w, one range after another. It fetches only the chunks that they lie
// in, and asks for those of many ranges at once.
func (e *Engine) Read(ctx context.Context, w io.Writer, x ReadRequest) error {
	r := &reading{ReadRequest: x, engine: e, search: e.newSearch(ctx, x.Dataset), out: w}
	defer r.search.close()
	if err := r.prepare(ctx); err != nil {
		return err
	}
	if err := r.fromHere(ctx); err != nil || len(r.Ranges) == 0 {
		return err
	}
	select {
	case e.readings <- struct{}{}:
		defer func() { <-e.readings }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	p := &pull{engine: e, name: x.Dataset, search: r.search, tracker: new(Tracker), claim: e.own(x.Requester), pages: []chunk.Hash{r.item.Page}, local: true, past: x.Version != ""}
	for _, run := range r.chunks() {
		p.bytes += r.page.Bytes(r.item.Numbered(run))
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
		err = errkind.NotFound("it has no file %q; `ferry files` lists them", path)
	}
	return item, err
}

func (s *search) lookUpPast(ctx context.Context, path string, version catalog.Version) (manifest.Item, bool, error) {
	snapshot, err := s.engine.catalog.At(ctx, s.name, version, s.fetchBlobs)
	for item, itemErr := range s.engine.catalog.WithinAll(s.name, snapshot.Parts) {
		if itemErr != nil || item.Path == path {
			return item, true, cmp.Or(err, itemErr)
		}
	}
	return manifest.Item{}, false, err
}

// A reading puts chunks back in order. Its Ranges are those that it has yet to ask for.
type reading struct {
	ReadRequest
	engine *Engine
	search *search
	page   *manifest.Page
	item   manifest.Item
	out    io.Writer

	proof  content.Proof
	proved ranges.Range
}

func (r *reading) prepare(ctx context.Context) (err error) {
	if r.item, _, err = r.engine.catalog.Lookup(r.Dataset, r.Path); err == nil && (r.Hash == nil || r.item.Hash != *r.Hash || r.Version != "") {
		r.item, err = r.search.lookUp(ctx, r.Path, r.Version)
	}
	if err != nil {
		return err
	} else if r.Hash != nil && r.item.Hash != *r.Hash {
		return errkind.NotFound("its file %q has been replaced", r.Path)
	}
	asked := r.Ranges
	r.Ranges = nil
	for _, bytes := range asked {
		if bytes.Lo < 0 || bytes.Lo > r.item.Size {
			return errkind.Invalid("offset %d is outside its %d bytes", bytes.Lo, r.item.Size)
		} else if bytes.Hi = min(bytes.Hi, r.item.Size); bytes.Hi > bytes.Lo {
			r.Ranges = append(r.Ranges, bytes)
		}
	}
	r.page, err = r.engine.catalog.Page(r.Dataset, r.item.Page)
	return err
}

// chunks returns those of the file that are still wanted.
func (r *reading) chunks() (all ranges.Set) {
	for _, bytes := range r.Ranges {
		all = all.Union(ranges.Of(ranges.New(bytes.Lo/chunk.Size, chunk.Count(bytes.Hi))))
	}
	return all
}

// A stretch is consecutive chunks of the file, and the bytes that are wanted of each.
type stretch struct {
	first   int64
	wanted  [][]ranges.Range
	buffers []*chunk.Buffer
	done    chan error
}

func (s *stretch) chunks() ranges.Range { return ranges.New(s.first, s.first+int64(len(s.wanted))) }

// cut takes the next stretch, of up to so many chunks, off the ranges.
func (r *reading) cut(most int) *stretch {
	s := &stretch{first: r.Ranges[0].Lo / chunk.Size, done: make(chan error, 1)}
	for len(r.Ranges) > 0 {
		next := &r.Ranges[0]
		index := next.Lo / chunk.Size
		if i := int(index - s.first); i == len(s.wanted) && i < most && (i == 0 || index%chunk.Fanout != 0) {
			s.wanted = append(s.wanted, nil)
		} else if i != len(s.wanted)-1 {
			break
		}
		piece := ranges.New(next.Lo, min(next.Hi, (index+1)*chunk.Size))
		s.wanted[len(s.wanted)-1] = append(s.wanted[len(s.wanted)-1], piece)
		next.Lo = piece.Hi
		if next.Len() == 0 {
			r.Ranges = r.Ranges[1:]
		}
	}
	return s
}

// emit writes what is wanted of a chunk.
func (r *reading) emit(data []byte, wanted []ranges.Range) error {
	for _, bytes := range wanted {
		start := bytes.Lo % chunk.Size
		if _, err := r.out.Write(data[start : start+bytes.Len()]); err != nil {
			return err
		}
	}
	return nil
}

func (r *reading) prove(ctx context.Context, index int64) (err error) {
	if r.proof == nil || index < r.proved.Lo || index >= r.proved.Hi {
		lo := index - index%chunk.Fanout
		r.proved = ranges.New(lo, min(lo+chunk.Fanout, r.item.Chunks.Len()))
		r.proof, err = r.search.prove(ctx, r.item, r.item.Numbered(r.proved))
	}
	return err
}

type writerAt func(data []byte) error

func (w writerAt) WriteAt(data []byte, _ int64) (int, error) { return len(data), w(data) }

// fromHere writes as much as it can from this site's own copy, or from what it remembers.
func (r *reading) fromHere(ctx context.Context) (err error) {
	b := r.engine.copies.Reader(r.Dataset)
	defer b.Close()
	file, openErr := r.engine.openRehashed(ctx, b, r.Dataset, r.item)
	if openErr == nil {
		defer file.Close()
		r.engine.site.Used(r.Dataset)
	}
	for len(r.Ranges) > 0 && err == nil {
		index, found := r.Ranges[0].Lo/chunk.Size, false
		emit := writerAt(func(data []byte) error { found = true; return r.emit(data, r.cut(1).wanted[0]) })
		if openErr != nil {
			err = r.engine.memory.use(r.key(index), emit)
		} else if err = r.prove(ctx, index); err == nil {
			err = r.proof.Reuse(ctx, file, ranges.New(index, index+1), func(piece content.Piece) error { return piece.Store(emit, piece.Chunks()) })
		}
		if err = cmp.Or(err, context.Cause(ctx)); err == nil && !found {
			if openErr == nil {
				b.MarkRotten(r.item, file)
			}
			break
		}
	}
	return err
}

func (r *reading) key(index int64) remembered { return remembered{r.Dataset, r.item.Hash, index} }

func (s *stretch) Write(piece content.Piece, chunks ranges.Range) error {
	return piece.Store(s, chunks)
}

// WriteAt takes one chunk.
func (s *stretch) WriteAt(data []byte, offset int64) (int, error) {
	buffer := chunk.NewBuffer()
	s.buffers[offset/chunk.Size-s.first] = buffer
	return copy(buffer[:], data), nil
}

func (*stretch) Close() error { return nil }

func (r *reading) feed(ctx context.Context, feed func(*section) error) error {
	var ahead []*stretch
	err, held := r.fetchProofs(ctx), 0
	for len(r.Ranges)+len(ahead) > 0 && err == nil {
		if len(r.Ranges) == 0 || held >= chunksAhead {
			held, err, ahead = held-len(ahead[0].wanted), r.write(ctx, ahead[0]), ahead[1:]
			continue
		}
		s := r.cut(stretchChunks)
		if err = r.prove(ctx, s.first); err == nil {
			chunks := r.item.Numbered(s.chunks())
			s.buffers = make([]*chunk.Buffer, len(s.wanted))
			t := &target{Item: r.item, chunks: chunks, proof: r.proof, writer: func() pool.ChunkWriter { return s }}
			err = feed(&section{page: r.page, want: ranges.Of(chunks), targets: []*target{t}, finish: func(_ ranges.Set, why error) { s.done <- why }})
			ahead, held = append(ahead, s), held+len(s.wanted)
		}
	}
	return err
}

// fetchProofs gets the hashes for scattered ranges together, in a request for each level of the file's tree.
func (r *reading) fetchProofs(ctx context.Context) error {
	errLacking, e := errors.New("a branch is lacking"), r.engine
	for len(r.Ranges) > 1 {
		var lacking []manifest.Blob
		for _, run := range r.chunks() {
			_, _ = e.content.Prove(r.item.Hash, r.item.Size, ranges.New(run.Lo, run.Lo+1), func(b chunk.Branch) ([]byte, error) { // it is proved again when it is read
				data, err := e.catalog.Blob(r.Dataset, b.ID)
				if blob := (manifest.Blob{ID: b.ID, Values: b.Len}); err == nil && data == nil {
					err = errLacking
					if !slices.Contains(lacking, blob) {
						lacking = append(lacking, blob)
					}
				}
				return data, err
			})
		}
		if err := e.catalog.Ensure(ctx, r.Dataset, lacking, r.search.fetchBlobs); err != nil || len(lacking) == 0 {
			return err
		}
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
		index := s.first + int64(i)
		data := buffer[:chunk.Len(r.item.Size, index)]
		if r.Remember && s.wanted[i][0].Len() < int64(len(data)) {
			r.engine.memory.add(r.key(index), data)
		}
		err := r.emit(data, s.wanted[i])
		buffer.Release()
		if err != nil {
			return err
		}
	}
	return nil
}
