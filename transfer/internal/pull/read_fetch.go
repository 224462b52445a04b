package pull

import (
	"context"
	"errors"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

const (
	// batchChunks is the most chunks in one section of a read.
	batchChunks = 4
	// readAheadChunks is about the most chunks that a read keeps in memory while it waits for an earlier chunk.
	readAheadChunks = 48
)

// fetchRemaining runs a pull for the remaining ranges, once one of the site's slots for reads is free.
func (r *fileReader) fetchRemaining(ctx context.Context) error {
	select {
	case r.puller.readSlots <- struct{}{}:
		defer func() { <-r.puller.readSlots }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}

	s := spec{
		dataset:      r.Dataset,
		pages:        []chunk.Hash{r.item.Page},
		requester:    r.Requester,
		search:       r.search,
		useOwnCopies: true,
		past:         r.Version != "",
	}
	for _, run := range r.remainingChunks() {
		s.bytes += r.page.Bytes(r.item.ToPageChunks(run))
	}
	return r.puller.pull(ctx, s, r.feed)
}

// remainingChunks returns the chunks that the remaining ranges lie in, numbered as in the file.
func (r *fileReader) remainingChunks() (chunks ranges.Set) {
	for _, wanted := range r.remaining {
		chunks = chunks.Union(ranges.Of(ranges.New(wanted.Lo/chunk.Size, chunk.Count(wanted.Hi))))
	}
	return chunks
}

// feed is the reader's [feeder]. Batches may arrive in any order, so feed also does the writing: it feeds batches until
// it is readAheadChunks ahead, and then waits for the oldest batch and writes it.
func (r *fileReader) feed(ctx context.Context, feed feedFunc) error {
	if err := r.prefetchHashes(ctx); err != nil {
		return err
	}

	var queue []*readBatch
	queuedChunks := 0
	for len(r.remaining) > 0 || len(queue) > 0 {
		if len(r.remaining) > 0 && queuedChunks < readAheadChunks {
			batch := r.takeBatch()
			if err := r.feedBatch(ctx, batch, feed); err != nil {
				return err
			}
			queue = append(queue, batch)
			queuedChunks += len(batch.wanted)
			continue
		}

		oldest := queue[0]
		queue = queue[1:]
		queuedChunks -= len(oldest.wanted)
		if err := r.writeBatch(ctx, oldest); err != nil {
			return err
		}
	}
	return nil
}

// prefetchHashes fetches the chunk hashes for scattered ranges together. It makes one request for each level of the
// file's tree of hashes, where fetching them as needed would make requests for each range.
func (r *fileReader) prefetchHashes(ctx context.Context) error {
	if len(r.remaining) <= 1 {
		return nil
	}
	for {
		missing := r.nextMissingBranches()
		if len(missing) == 0 {
			return nil
		}
		if err := r.options.Catalog.Ensure(ctx, r.Dataset, missing, r.search.FetchBlobs); err != nil {
			return err
		}
	}
}

// errBranchMissing stops a walk down a file's tree of hashes.
var errBranchMissing = errors.New("a branch of chunk hashes is missing")

// nextMissingBranches walks down the file's tree of hashes towards the first chunk of each remaining run. It returns
// the branches at which the walks stopped because this site lacks them.
func (r *fileReader) nextMissingBranches() (missing []manifest.Blob) {
	load := func(branch chunk.Branch) ([]byte, error) {
		data, err := r.options.Catalog.Blob(r.Dataset, branch.ID)
		if err != nil || data != nil {
			return data, err
		}
		if blob := (manifest.Blob{ID: branch.ID, Values: branch.Len}); !slices.Contains(missing, blob) {
			missing = append(missing, blob)
		}
		return nil, errBranchMissing
	}

	for _, run := range r.remainingChunks() {
		// Only the calls of load matter here. Any other error shows again when the chunk's proof is loaded.
		_, _ = r.options.Content.Prove(r.item.Hash, r.item.Size, ranges.New(run.Lo, run.Lo+1), load)
	}
	return missing
}

// A readBatch is a few consecutive chunks that a read fetches as one section. It is the [pool.ChunkWriter] that keeps
// those chunks in memory.
type readBatch struct {
	first   int64            // the index in the file of the first chunk
	wanted  [][]ranges.Range // for each chunk, the bytes to write
	buffers []*chunk.Buffer  // for each chunk, its bytes once they have arrived
	done    chan error       // gets nil when all the chunks have arrived, or else the reason why they will not
}

// takeBatch takes the next batch off the remaining ranges. A batch stays within one branch of the tree of hashes, so
// that one proof covers it.
func (r *fileReader) takeBatch() *readBatch {
	b := &readBatch{first: r.nextChunk(), done: make(chan error, 1)}
	b.wanted = append(b.wanted, r.takeNextChunk())
	for len(r.remaining) > 0 && len(b.wanted) < batchChunks {
		next := r.nextChunk()
		if next != b.chunks().Hi || next%chunk.Fanout == 0 {
			break
		}
		b.wanted = append(b.wanted, r.takeNextChunk())
	}
	b.buffers = make([]*chunk.Buffer, len(b.wanted))
	return b
}

// chunks returns the batch's chunks, numbered as in the file.
func (b *readBatch) chunks() ranges.Range { return ranges.New(b.first, b.first+int64(len(b.wanted))) }

func (b *readBatch) Write(piece content.Piece, chunks ranges.Range) error {
	return piece.Store(b, chunks)
}

// WriteAt keeps one whole chunk.
func (b *readBatch) WriteAt(data []byte, offset int64) (int, error) {
	kept := chunk.NewBuffer()
	b.buffers[offset/chunk.Size-b.first] = kept
	return copy(kept[:], data), nil
}

func (*readBatch) Close() error { return nil }

func (r *fileReader) feedBatch(ctx context.Context, batch *readBatch, feed feedFunc) error {
	if err := r.loadProof(ctx, batch.first); err != nil {
		return err
	}
	chunks := r.item.ToPageChunks(batch.chunks())
	t := &target{Item: r.item, chunks: chunks, proof: r.proof, newWriter: func() pool.ChunkWriter { return batch }}
	return feed(&section{
		page:    r.page,
		want:    ranges.Of(chunks),
		targets: []*target{t},
		finish:  func(_ ranges.Set, why error) { batch.done <- why },
	})
}

// writeBatch waits for a batch to arrive, and writes its wanted bytes.
func (r *fileReader) writeBatch(ctx context.Context, batch *readBatch) error {
	why, ok := receiveFrom(ctx, batch.done)
	if !ok {
		return context.Cause(ctx)
	}
	if why != nil {
		return why
	}

	for i, kept := range batch.buffers {
		index := batch.first + int64(i)
		data := kept[:chunk.Len(r.item.Size, index)]
		partlyWanted := batch.wanted[i][0].Len() < int64(len(data))
		if r.Remember && partlyWanted {
			r.puller.cache.add(r.cacheKey(index), data)
		}

		err := r.writeRanges(data, batch.wanted[i])
		kept.Release()
		if err != nil {
			return err
		}
	}
	return nil
}
