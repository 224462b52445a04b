package gateway

import (
	"fmt"
	"io"
	"mime/multipart"
	"net/textproto"
	"slices"

	"github.com/ferrymesh/ferry/internal/ranges"
)

// A multipartBody writes a multipart/byteranges response. The bytes of all ranges are written to it in order, and it
// inserts the boundaries and headers between the ranges.
type multipartBody struct {
	writer *multipart.Writer
	// rest has the ranges that have not been started.
	rest     []ranges.Range
	fileSize int64
	// part takes the bytes of the current range, and left is how many bytes of that range are still to come.
	part io.Writer
	left int64
}

// A byteCounter is a writer that only counts the bytes written to it.
type byteCounter int64

func (c *byteCounter) Write(p []byte) (int, error) {
	*c += byteCounter(len(p))
	return len(p), nil
}

// newMultipartBody returns a writer for the wanted ranges of a file, and sets the response's type and length.
func newMultipartBody(out *responseBody, wanted []ranges.Range, fileSize int64) *multipartBody {
	wanted = slices.DeleteFunc(slices.Clone(wanted), func(r ranges.Range) bool { return r.Len() == 0 })
	m := &multipartBody{writer: multipart.NewWriter(out), rest: wanted, fileSize: fileSize}

	out.w.Header().Set("Content-Type", "multipart/byteranges; boundary="+m.writer.Boundary())
	out.w.Header().Set("Content-Length", fmt.Sprint(multipartLength(wanted, fileSize)))
	return m
}

// multipartLength returns the length of a multipart response, by writing its boundaries and headers to a counter.
func multipartLength(wanted []ranges.Range, fileSize int64) int64 {
	var length byteCounter
	trial := &multipartBody{writer: multipart.NewWriter(&length), rest: wanted, fileSize: fileSize}
	for len(trial.rest) > 0 {
		_ = trial.startPart() // Writing to a counter never fails.
		length += byteCounter(trial.left)
	}
	_ = trial.writer.Close()
	return int64(length)
}

// startPart writes the boundary and the headers of the next range.
func (m *multipartBody) startPart() (err error) {
	r := m.rest[0]
	m.rest = m.rest[1:]
	m.left = r.Len()

	m.part, err = m.writer.CreatePart(textproto.MIMEHeader{
		"Content-Type":  {octetStream},
		"Content-Range": {fmt.Sprintf("bytes %d-%d/%d", r.Lo, r.Hi-1, m.fileSize)},
	})
	return err
}

// Write writes the next bytes of the ranges. After the last byte of the last range, it writes the closing boundary.
func (m *multipartBody) Write(data []byte) (written int, _ error) {
	for written < len(data) {
		if m.left == 0 {
			if err := m.startPart(); err != nil {
				return written, err
			}
		}

		piece := data[written:]
		piece = piece[:min(int64(len(piece)), m.left)]
		n, err := m.part.Write(piece)
		written += n
		m.left -= int64(n)
		if err != nil {
			return written, err
		}

		if m.left == 0 && len(m.rest) == 0 {
			if err := m.writer.Close(); err != nil {
				return written, err
			}
		}
	}
	return written, nil
}
