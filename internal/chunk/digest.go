package chunk

import (
	"context"
	"errors"
	"hash/adler32"
	"io"
	"runtime"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// chunksPerBatch is how many consecutive chunks one goroutine reads, so that read-ahead still works.
const chunksPerBatch = 16

// A Digest is what one read of a file yields.
type Digest struct {
	Hash    Hash
	Adler32 uint32
}

// A Digester hashes whole files, large ones on all cores.
type Digester struct {
	// Adler32 asks for that checksum too. It costs more than the hash, so only publishers do.
	Adler32 bool
	// Keep, if set, receives each branch of the file.
	Keep func(id Hash, data []byte) error
	// Progress, if set, is told of bytes as they are read, from any goroutine.
	Progress func(bytes int64)
}

// Digest reads size bytes of file once. A shorter file gives [io.ErrUnexpectedEOF].
func (d Digester) Digest(ctx context.Context, file io.ReaderAt, size int64) (Digest, error) {
	tree, adler := treeBuilder{keep: d.Keep}, uint32(1)
	count := Count(size)
	parts := make([]Digest, min(count, Fanout))
	for first := int64(0); first < count; first += Fanout {
		parts = parts[:min(Fanout, count-first)]
		if err := d.digestChunks(ctx, parts, file, size, first); err != nil {
			return Digest{}, err
		}
		for i, part := range parts {
			if err := tree.add(0, part.Hash); err != nil {
				return Digest{}, err
			}
			if d.Adler32 {
				adler = joinAdler(adler, part.Adler32, Len(size, first+int64(i)))
			}
		}
	}
	hash, err := tree.sum()
	return Digest{hash, adler}, err
}

// digestChunks digests the chunks from first into parts.
func (d Digester) digestChunks(ctx context.Context, parts []Digest, file io.ReaderAt, size, first int64) error {
	var taken atomic.Int64
	work := func(ctx context.Context) error {
		buffer := NewBuffer()
		defer buffer.Release()
		for start := taken.Add(chunksPerBatch) - chunksPerBatch; start < int64(len(parts)); start = taken.Add(chunksPerBatch) - chunksPerBatch {
			if err := ctx.Err(); err != nil {
				return err
			}
			for i := start; i < min(start+chunksPerBatch, int64(len(parts))); i++ {
				data, err := Read(file, size, first+i, buffer)
				if err != nil {
					return err
				}
				parts[i].Hash = Value(data, size, first+i)
				if d.Adler32 {
					parts[i].Adler32 = adler32.Checksum(data)
				}
				if d.Progress != nil {
					d.Progress(int64(len(data)))
				}
			}
		}
		return nil
	}
	if len(parts) <= chunksPerBatch {
		return work(ctx)
	}
	group, ctx := errgroup.WithContext(ctx)
	for range min(runtime.GOMAXPROCS(0), 8) {
		group.Go(func() error { return work(ctx) })
	}
	return group.Wait()
}

// Read reads one chunk of a file of the given size into buffer.
func Read(file io.ReaderAt, size, index int64, buffer *Buffer) ([]byte, error) {
	data := buffer[:Len(size, index)]
	n, err := file.ReadAt(data, index*Size)
	switch {
	case n == len(data):
		return data, nil
	case errors.Is(err, io.EOF):
		return nil, io.ErrUnexpectedEOF
	default:
		return nil, err
	}
}

// joinAdler returns the Adler-32 of two runs of bytes from the checksum of each. Every byte of the
// second run adds the first run's byte sum to the high half once more.
func joinAdler(first, second uint32, secondLen int) uint32 {
	const modulus = 65521
	carried := uint64(first&0xffff) + modulus - 1
	low := (carried + uint64(second&0xffff)) % modulus
	high := (uint64(first>>16) + uint64(second>>16) + carried*uint64(secondLen)) % modulus
	return uint32(high<<16 | low)
}
