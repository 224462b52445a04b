package home

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"

	"github.com/ferrymesh/ferry/internal/kv"
)

const (
	// maxRowSize is the most bytes in a key or a value that readRow accepts.
	maxRowSize = 256 << 20
	// batchBytes is roughly how many bytes of rows go into one transaction, or into one frame of the mirror.
	batchBytes = 4 << 20
)

// A row is a row of any table. Its key starts with the table's name. A nil value means that the row was deleted.
type row = kv.Row[[]byte]

// appendRow encodes a row as the lengths of its key and value, as varints, and then the key and the value.
func appendRow(data []byte, r row) []byte {
	data = binary.AppendUvarint(data, uint64(len(r.Key)))
	data = binary.AppendUvarint(data, uint64(len(r.Value)))
	data = append(data, r.Key...)
	return append(data, r.Value...)
}

// readRow decodes a row that appendRow encoded. It returns [io.EOF] only if the input ends between two rows.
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
	_, err = io.ReadFull(in, data)
	if errors.Is(err, io.EOF) {
		return row{}, io.ErrUnexpectedEOF
	}
	if err != nil {
		return row{}, err
	}

	r := row{Key: string(data[:keyLen])}
	if valueLen > 0 {
		r.Value = data[keyLen:]
	}
	return r, nil
}

// A batcher collects items, and passes them to use whenever their sizes add up to batchBytes. Call flush at the end.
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
	b.items = nil
	b.bytes = 0
	return b.use(items)
}

func sizeOf(r row) int { return len(r.Key) + len(r.Value) }
