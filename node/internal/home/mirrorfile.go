package home

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/wire"
)

// mirrorState describes the mirror file, as readMirror found it.
type mirrorState struct {
	exists bool
	// size is the number of bytes in the file's valid frames.
	size int64
	// freshSize is the size that the file had just after it was last rewritten.
	freshSize int64
	// generation is the last generation in the valid frames. It is zero if those frames have no generation.
	generation uint64
	// whole is false if the mirror is missing, damaged or cut short.
	whole bool
}

// readMirror calls use with the rows of each frame, and stops at the first frame that is not valid. A missing or
// damaged file shows in the returned state, and is not an error: the only errors are those that use returns.
func readMirror(dir disk.Dir, use func([]row) error) (state mirrorState, _ error) {
	file, err := dir.Open(mirrorFile, os.O_RDONLY, 0)
	state.exists = !errors.Is(err, fs.ErrNotExist)
	if err != nil {
		return state, nil // state.whole is false.
	}
	defer file.Close()

	info, err := file.Stat()
	if err != nil {
		return state, nil // state.whole is false.
	}

	in := bufio.NewReader(io.NewSectionReader(file, 0, info.Size))
	for state.size < info.Size {
		rows, size := readFrame(in, info.Size-state.size)
		if size == 0 {
			return state, nil
		}
		if err := use(rows); err != nil {
			return state, err
		}

		state.size += size
		if state.generation == 0 {
			state.freshSize = state.size
		}
		for _, r := range rows {
			if r.Key == generationRow {
				state.generation, _ = wire.Decode[uint64](r.Value) // On failure it is zero, so the mirror is not whole.
			}
		}
	}

	state.whole = state.size == 0 || state.generation > 0
	return state, nil
}

// readFrame returns the rows and the size of the next frame. The size is zero if the frame is cut short or damaged.
func readFrame(in io.Reader, bytesLeft int64) (rows []row, size int64) {
	var header [frameHeader]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return nil, 0
	}

	length := int64(binary.BigEndian.Uint32(header[:]))
	if length == 0 || frameHeader+length > bytesLeft {
		return nil, 0
	}

	body := make([]byte, length)
	_, err := io.ReadFull(in, body)
	if err != nil || crc32.Checksum(body, castagnoli) != binary.BigEndian.Uint32(header[4:]) {
		return nil, 0
	}

	rest := bufio.NewReader(bytes.NewReader(body))
	for {
		r, err := readRow(rest)
		if errors.Is(err, io.EOF) {
			return rows, frameHeader + length
		}
		if err != nil {
			return nil, 0
		}
		rows = append(rows, r)
	}
}

// encodeFrame returns a frame, header included, that holds the rows.
func encodeFrame(rows []row) []byte {
	frame := make([]byte, frameHeader)
	for _, r := range rows {
		frame = appendRow(frame, r)
	}

	binary.BigEndian.PutUint32(frame, uint32(len(frame)-frameHeader))
	binary.BigEndian.PutUint32(frame[4:], crc32.Checksum(frame[frameHeader:], castagnoli))
	return frame
}
