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

const (
	// chunksPerBatch is how many consecutive chunks one goroutine reads, so that the kernel's read-ahead still works.
	chunksPerBatch = 16
	// maxWorkers is the most goroutines that hash one file.
	maxWorkers = 8
)

// A Digest holds the checksums of a file.
type Digest struct {
	Hash    Hash
	Adler32 uint32
}

// A Digester hashes whole files. It hashes a large file on several cores.
type Digester struct {
	// Adler32 makes the digester compute that checksum too. It costs more than the hash, so only publishers set it.
	Adler32 bool
	// Keep, if set, is called with each branch of the file's hash tree, so that the caller can store the branch.
	Keep func(id Hash, data []byte) error
	// Progress, if set, is called with the length of each chunk that has been read. It may be called concurrently.
	Progress func(bytes int64)
}

// Digest reads size bytes of file once. A shorter file gives [io.ErrUnexpectedEOF].
func (d Digester) Digest(ctx context.Context, file io.ReaderAt, size int64) (Digest, error) {
	tree := treeBuilder{keep: d.Keep}
	adler := uint32(1) // the Adler-32 of no bytes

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

// digestChunks computes the checksums of len(parts) consecutive chunks, starting at the index first.
func (d Digester) digestChunks(ctx context.Context, parts []Digest, file io.ReaderAt, size, first int64) error {
	count := int64(len(parts))
	var claimed atomic.Int64 // how many chunks the workers have claimed
	work := func(ctx context.Context) error {
		buffer := NewBuffer()
		defer buffer.Release()
		for {
			start := claimed.Add(chunksPerBatch) - chunksPerBatch
			if start >= count {
				return nil
			}
			if err := ctx.Err(); err != nil {
				return err
			}

			for i := start; i < min(start+chunksPerBatch, count); i++ {
				data, err := Read(file, size, first+i, buffer)
				if err != nil {
					return err
				}
				parts[i] = d.digestChunk(data, size, first+i)
			}
		}
	}
	if count <= chunksPerBatch {
		return work(ctx)
	}

	group, ctx := errgroup.WithContext(ctx)
	for range min(runtime.GOMAXPROCS(0), maxWorkers) {
		group.Go(func() error { return work(ctx) })
	}
	return group.Wait()
}

// digestChunk computes the checksums of one chunk, and reports the progress.
func (d Digester) digestChunk(data []byte, size, index int64) Digest {
	digest := Digest{Hash: Value(data, size, index)}
	if d.Adler32 {
		digest.Adler32 = adler32.Checksum(data)
	}
	if d.Progress != nil {
		d.Progress(int64(len(data)))
	}
	return digest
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
