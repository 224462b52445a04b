package pebbledb

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"iter"
	"slices"
)

// Pebble's write-ahead logs and manifests consist of 32 KiB blocks, and each block is filled with chunks. A record is
// one chunk or several. Pebble's own reader stops at the first bad chunk; the reader in this file continues past it.
// These chunks and manifests are Pebble's, and have nothing to do with ferry's packages chunk and manifest.
//
// A chunk has a checksum (4 bytes), the length of its payload (2) and a type (1). Types 1 to 4 are those of manifests.
// Types 5 to 8 add the log's number (4), and types 9 to 12 also add how much of the log had been synced (8). The four
// types of each group are a whole record, and a record's first, middle and last chunk.
const blockSize = 32 << 10

// headerSizes gives the size of a chunk's header, for each group of types.
var headerSizes = [...]int{7, 11, 19}

// A chunk is a piece of a record, or else the start of a stretch of bad bytes.
type chunk struct {
	offset int64
	bad    bool
	// fillsFile is set for bad bytes whose header claims a chunk that ends exactly at the end of the file.
	fillsFile bool

	// first and last say whether the chunk starts and ends its record.
	first, last bool
	payload     []byte // It is valid until the next chunk is read.
	// synced is how many bytes of the file were durable when the chunk was written. If the chunk's header has no such
	// field, synced is the chunk's own offset.
	synced int64
}

// readChunks yields the chunks of a file. The argument log is the log's number, or zero if the file is a manifest.
func readChunks(file io.Reader, log uint64) iter.Seq2[chunk, error] {
	return func(yield func(chunk, error) bool) {
		buffer := make([]byte, blockSize)
		for offset := int64(0); ; offset += blockSize {
			n, err := io.ReadFull(file, buffer)
			if errors.Is(err, io.EOF) {
				return
			}
			if err != nil && !errors.Is(err, io.ErrUnexpectedEOF) {
				yield(chunk{}, err)
				return
			}

			for c := range chunksOfBlock(buffer[:n], offset, log) {
				if !yield(c, nil) {
					return
				}
			}
		}
	}
}

// chunksOfBlock yields the chunks of one block. After bad bytes it searches byte by byte for the next valid chunk, and
// yields each stretch of bad bytes only once.
func chunksOfBlock(block []byte, blockOffset int64, log uint64) iter.Seq[chunk] {
	return func(yield func(chunk) bool) {
		inBadBytes := false
		for at := 0; at < len(block) && !isPadding(block[at:]); {
			rest := block[at:]
			offset := blockOffset + int64(at)

			c, size := parseChunk(rest, offset, log)
			if size == 0 {
				c = chunk{offset: offset, bad: true}
				size = 1
				c.fillsFile = len(block) < blockSize && len(rest) > headerSizes[0] &&
					headerSizes[0]+int(binary.LittleEndian.Uint16(rest[4:])) == len(rest)
			}

			alreadyYielded := c.bad && inBadBytes
			if !alreadyYielded && !yield(c) {
				return
			}
			inBadBytes = c.bad
			at += size
		}
	}
}

// isPadding reports whether the rest of a block is the zeros that fill it where no header fits.
func isPadding(rest []byte) bool {
	return len(rest) < headerSizes[2] && !slices.ContainsFunc(rest, func(b byte) bool { return b != 0 })
}

// parseChunk returns the valid chunk at the start of data, and its size. The size is zero if there is none.
func parseChunk(data []byte, offset int64, log uint64) (c chunk, size int) {
	if len(data) < headerSizes[0] || data[6] < 1 || data[6] > 12 {
		return c, 0
	}

	group := (data[6] - 1) / 4
	position := (data[6] - 1) % 4
	header := headerSizes[group]
	size = header + int(binary.LittleEndian.Uint16(data[4:]))
	if size > len(data) || (group == 0) != (log == 0) {
		return c, 0
	}

	// Pebble recycles log files, so a file can still contain chunks of an older log, which have another number.
	if group > 0 && binary.LittleEndian.Uint32(data[7:]) != uint32(log) {
		return c, 0
	}

	// Pebble stores a CRC-32C that is rotated and offset.
	sum := crc32.Checksum(data[6:size], castagnoli)
	if (sum>>15|sum<<17)+0xa282ead8 != binary.LittleEndian.Uint32(data) {
		return c, 0
	}

	c = chunk{offset: offset, payload: data[header:size], synced: offset}
	c.first = position == 0 || position == 1
	c.last = position == 0 || position == 3
	if group == 2 {
		c.synced = int64(binary.LittleEndian.Uint64(data[11:]))
	}
	return c, size
}
