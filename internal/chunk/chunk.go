// Package chunk hashes files so that each 1 MiB chunk can be verified alone.
//
// A file's hash is plain BLAKE3. BLAKE3 is a binary tree in which every aligned MiB is a subtree, whose hash is called
// its chaining value, or here just its value. The values of the chunks merge into the file's hash with no second pass.
//
// A publisher hashes a file with a [Digester], and stores the chunks' values in lists called branches ([Branch]). A
// receiver calls [Values] to verify those lists against the file's hash, and then checks each chunk with [Value].
package chunk

import (
	"encoding/binary"
	"encoding/hex"
	"math/bits"
	"sync"

	"lukechampine.com/blake3/guts"
)

// Size is the length of every chunk of a file but the last.
const Size = 1 << 20

// simdSize is how much the hash function takes in one vectorised step.
const simdSize = guts.MaxSIMD * guts.ChunkSize

// A Hash is a BLAKE3 hash or chaining value.
type Hash [32]byte

func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// Count returns the number of chunks in a file. An empty file has one, of no bytes.
func Count(size int64) int64 { return max(1, (size+Size-1)/Size) }

// Len returns the length of one chunk of a file.
func Len(size, index int64) int { return int(min(Size, size-index*Size)) }

// Sum returns the BLAKE3 hash of data.
func Sum(data []byte) Hash { return nodeValue(subtree(data, 0), true) }

// Value returns the hash by which a chunk is verified, given the chunk's data, its file's size and its index. That is
// the chunk's chaining value, or the file's hash if the file has only one chunk.
func Value(data []byte, size, index int64) Hash {
	return nodeValue(subtree(data, uint64(index)*(Size/guts.ChunkSize)), size <= Size)
}

// subtree returns the BLAKE3 node above data. The counter is the position of data in its file, in BLAKE3's own 1 KiB
// chunks.
func subtree(data []byte, counter uint64) guts.Node {
	if len(data) <= simdSize {
		return guts.CompressSlice(data, &guts.IV, counter, 0)
	}
	if len(data) <= Size && bits.OnesCount(uint(len(data))) == 1 {
		// guts.CompressBuffers would start goroutines; callers already keep the cores busy.
		var room [Size / simdSize][8]uint32
		values := room[:len(data)/simdSize]
		for i := range values {
			step := (*[simdSize]byte)(data[i*simdSize:])
			node := guts.CompressBuffer(step, simdSize, &guts.IV, counter+uint64(i)*guts.MaxSIMD, 0)
			values[i] = guts.ChainingValue(node)
		}
		return guts.MergeEigentree(values, &guts.IV, 0)
	}

	half := leftSize(len(data))
	left := subtree(data[:half], counter)
	right := subtree(data[half:], counter+uint64(half/guts.ChunkSize))
	return guts.ParentNode(guts.ChainingValue(left), guts.ChainingValue(right), &guts.IV, 0)
}

// merge returns the value of the subtree whose leaves have the given values. Set root if the subtree is a whole file.
func merge(values []Hash, root bool) Hash {
	if len(values) == 1 {
		return values[0]
	}
	half := leftSize(len(values))
	left := merge(values[:half], false)
	right := merge(values[half:], false)
	return nodeValue(guts.ParentNode(toWords(left), toWords(right), &guts.IV, 0), root)
}

// leftSize returns how many of n leaves BLAKE3 puts in the left subtree: the largest power of two below n.
func leftSize(n int) int { return 1 << (bits.Len(uint(n-1)) - 1) }

// nodeValue returns a node's chaining value or, if the node is the root, the final hash.
func nodeValue(node guts.Node, root bool) (h Hash) {
	if root {
		node.Flags |= guts.FlagRoot
	}
	for i, word := range guts.ChainingValue(node) {
		binary.LittleEndian.PutUint32(h[4*i:], word)
	}
	return h
}

// toWords converts a hash to the form that package guts uses.
func toWords(h Hash) (w [8]uint32) {
	for i := range w {
		w[i] = binary.LittleEndian.Uint32(h[4*i:])
	}
	return w
}

// A Buffer holds one chunk.
type Buffer [Size]byte

var buffers = sync.Pool{New: func() any { return new(Buffer) }}

// NewBuffer returns a buffer from a pool. Its contents are arbitrary.
func NewBuffer() *Buffer { return buffers.Get().(*Buffer) }

// Release returns the buffer to the pool. The caller must not use it afterwards.
func (b *Buffer) Release() { buffers.Put(b) }
