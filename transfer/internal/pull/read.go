package pull

import (
	"context"
	"io"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

// maxFetchingReads is how many reads may fetch from other sites at one time. Further reads wait.
const maxFetchingReads = 32

// A ReadRequest asks for some ranges of one file.
type ReadRequest struct {
	Dataset catalog.Name
	// Version is the dataset's version. If it is empty, the present version is read.
	Version catalog.Version
	// Hash, unless it is nil, is the hash that the file must have. The read fails if the file has been replaced.
	Hash *chunk.Hash
	Path string
	// Ranges are ranges of bytes. They may be in any order, and are cut off at the end of the file.
	Ranges []ranges.Range
	// Remember caches the chunks of which only a part is wanted, because the next read may want the rest.
	Remember  bool
	Requester Requester
}

// A fileReader is the state of one call of [Puller.Read].
type fileReader struct {
	ReadRequest
	puller  *Puller
	options *Options
	search  *route.Search
	out     io.Writer

	item      manifest.Item
	page      *manifest.Page
	remaining []ranges.Range // the bytes that have been neither written nor put into a batch, in the caller's order

	proof  content.Proof
	proved ranges.Range // the chunks that proof verifies, numbered as in the file
}

// Read writes the verified bytes of some ranges of a file to w, one range after another. It fetches only the chunks
// that the ranges lie in, and requests the chunks of many ranges at once.
func (pl *Puller) Read(ctx context.Context, w io.Writer, request ReadRequest) error {
	r := &fileReader{
		ReadRequest: request,
		puller:      pl,
		options:     &pl.options,
		search:      pl.options.Finder.NewSearch(ctx, request.Dataset),
		out:         w,
	}
	defer r.search.Close()

	if err := r.findFile(ctx); err != nil {
		return err
	}
	if err := r.checkRanges(); err != nil {
		return err
	}
	if err := r.readLocally(ctx); err != nil {
		return err
	}
	if len(r.remaining) == 0 {
		return nil
	}
	return r.fetchRemaining(ctx)
}

// findFile sets the reader's item and page.
func (r *fileReader) findFile(ctx context.Context) (err error) {
	r.item, _, err = r.options.Catalog.Lookup(r.Dataset, r.Path)
	if err != nil {
		return err
	}
	// If the catalog already has the very content that the caller named, no list of files needs to be fetched.
	alreadyKnown := r.Version == "" && r.Hash != nil && r.item.Hash == *r.Hash
	if !alreadyKnown {
		r.item, err = r.search.LookUpFile(ctx, r.Path, r.Version)
		if err != nil {
			return err
		}
	}
	if r.Hash != nil && r.item.Hash != *r.Hash {
		return errkind.NotFound("its file %q has been replaced", r.Path)
	}

	r.page, err = r.options.Catalog.Page(r.Dataset, r.item.Page)
	return err
}

// checkRanges sets the remaining ranges to the requested ranges, cut off at the end of the file.
func (r *fileReader) checkRanges() error {
	for _, wanted := range r.Ranges {
		if wanted.Lo < 0 || wanted.Lo > r.item.Size {
			return errkind.Invalid("offset %d is outside its %d bytes", wanted.Lo, r.item.Size)
		}
		wanted.Hi = min(wanted.Hi, r.item.Size)
		if wanted.Hi > wanted.Lo {
			r.remaining = append(r.remaining, wanted)
		}
	}
	return nil
}

// nextChunk returns the index in the file of the chunk that has the next remaining byte.
func (r *fileReader) nextChunk() int64 { return r.remaining[0].Lo / chunk.Size }

// takeNextChunk removes and returns the ranges at the front of the remaining ranges that lie in the next chunk. It
// splits a range that goes on into the following chunk.
func (r *fileReader) takeNextChunk() (taken []ranges.Range) {
	index := r.nextChunk()
	chunkEnd := (index + 1) * chunk.Size
	for len(r.remaining) > 0 && r.nextChunk() == index {
		first := &r.remaining[0]
		piece := ranges.New(first.Lo, min(first.Hi, chunkEnd))
		taken = append(taken, piece)

		first.Lo = piece.Hi
		if first.Len() == 0 {
			r.remaining = r.remaining[1:]
		}
	}
	return taken
}

// writeRanges writes some ranges of the file, which all lie in the chunk whose bytes are data.
func (r *fileReader) writeRanges(data []byte, wanted []ranges.Range) error {
	for _, piece := range wanted {
		start := piece.Lo % chunk.Size
		if _, err := r.out.Write(data[start : start+piece.Len()]); err != nil {
			return err
		}
	}
	return nil
}

// loadProof makes the reader's proof cover a chunk. A proof covers one branch of the file's tree of chunk hashes.
func (r *fileReader) loadProof(ctx context.Context, index int64) (err error) {
	if r.proof != nil && index >= r.proved.Lo && index < r.proved.Hi {
		return nil
	}
	first := index - index%chunk.Fanout
	r.proved = ranges.New(first, min(first+chunk.Fanout, r.item.Chunks.Len()))
	r.proof, err = r.search.ChunkProof(ctx, r.item, r.item.ToPageChunks(r.proved))
	return err
}

// readLocally writes remaining ranges from this site's own copy or, if it has none, from the cache. It stops at the
// first chunk that is damaged or not cached.
func (r *fileReader) readLocally(ctx context.Context) error {
	copies := r.options.Copies.Reader(r.Dataset)
	defer copies.Close()
	file, err := r.options.Files.OpenRehashed(ctx, copies, r.Dataset, r.item)
	if err != nil {
		return r.readCached(ctx)
	}
	defer file.Close()
	r.options.Site.Used(r.Dataset)

	for len(r.remaining) > 0 {
		intact, err := r.readNextChunkFrom(ctx, file)
		if err != nil {
			return err
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if !intact {
			copies.MarkRotten(r.item, file)
			return nil
		}
	}
	return nil
}

// readNextChunkFrom verifies the next chunk in a local file, and writes the chunk's ranges if it is intact.
func (r *fileReader) readNextChunkFrom(ctx context.Context, file disk.File) (intact bool, _ error) {
	index := r.nextChunk()
	if err := r.loadProof(ctx, index); err != nil {
		return false, err
	}

	write := chunkConsumer(func(data []byte) error {
		intact = true
		return r.writeRanges(data, r.takeNextChunk())
	})
	err := r.proof.Reuse(ctx, file, ranges.New(index, index+1), func(piece content.Piece) error {
		return piece.Store(write, piece.Chunks())
	})
	return intact, err
}

// A chunkConsumer is an [io.WriterAt] that ignores the offset. It gets the bytes out of a [content.Piece] of one chunk.
type chunkConsumer func(data []byte) error

func (consume chunkConsumer) WriteAt(data []byte, _ int64) (int, error) {
	return len(data), consume(data)
}

// readCached writes remaining ranges from the cache, up to the first chunk that is not cached.
func (r *fileReader) readCached(ctx context.Context) error {
	for len(r.remaining) > 0 {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		data := r.puller.cache.get(r.cacheKey(r.nextChunk()))
		if data == nil {
			return nil
		}
		if err := r.writeRanges(data, r.takeNextChunk()); err != nil {
			return err
		}
	}
	return nil
}

func (r *fileReader) cacheKey(index int64) cacheKey {
	return cacheKey{dataset: r.Dataset, file: r.item.Hash, index: index}
}
