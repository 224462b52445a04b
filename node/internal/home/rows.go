package home

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"

	"github.com/ferrymesh/ferry/internal/kv"
)

// maxRowSize is the most bytes in a key or a value, and batchBytes is about how many bytes one transaction loads.
const maxRowSize, batchBytes = 256 << 20, 4 << 20

// A row is one of any table. Its key starts with the table's name, and its value is nil if it has been deleted.
type row = kv.Row[[]byte]

// appendRow encodes a row as the lengths of its key and value, as varints, and then the key and the value.
func appendRow(data []byte, r row) []byte {
	data = binary.AppendUvarint(data, uint64(len(r.Key)))
	data = binary.AppendUvarint(data, uint64(len(r.Value)))
	data = append(data, r.Key...)
	return append(data, r.Value...)
}

// readRow returns [io.EOF] only if the input ends where a row would start.
func readRow(in *bufio.Reader) (row, error) {
	keyLen, err := binary.ReadUvarint(in)
	if err != nil {
		return row{}, err
	}

	valueLen, err := binary.ReadUvarint(in)
	if err != nil {
		return row{}, io.ErrUnexpectedEOF
	}
	if keyLen > maxRowSize || valueLen > maxRowSize {
		return row{}, errors.New("a row is over the limit of 256 MiB")
	}

	data := make([]byte, keyLen+valueLen)
	if _, err := io.ReadFull(in, data); errors.Is(err, io.EOF) {
		return row{}, io.ErrUnexpectedEOF
	} else if err != nil {
		return row{}, err
	}

	r := row{Key: string(data[:keyLen])}
	if valueLen > 0 {
		r.Value = data[keyLen:]
	}
	return r, nil
}

// A batcher gathers items, and hands them on whenever they come to batchBytes bytes.
type batcher[T any] struct {
	use   func([]T) error
	items []T
	bytes int
}

func (b *batcher[T]) add(item T, size int) error {
	b.items = append(b.items, item)
	b.bytes += size
	if b.bytes < batchBytes {
		return nil
	}
	return b.flush()
}

func (b *batcher[T]) flush() error {
	items := b.items
	b.items, b.bytes = nil, 0
	return b.use(items)
}

func sizeOf(r row) int { return len(r.Key) + len(r.Value) }
