package gateway

import (
	"cmp"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/textproto"
	"slices"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// MaxRanges is the most in one request.
const MaxRanges = 4096

const octetStream = "application/octet-stream"

func (e Entry) etag() string { return `"` + e.BLAKE3 + `"` }

func (h Handler) serveFile(w http.ResponseWriter, r *http.Request, at resource) error {
	if strings.Count(r.Header.Get("Range"), ",") >= MaxRanges {
		return errkind.Invalid("a request is over the limit of %d ranges", MaxRanges)
	}
	header := w.Header()
	header.Set("Etag", at.etag())
	header.Set("Content-Type", octetStream)
	if wantsAdler32(r.Header.Values("Want-Digest")) {
		header.Set("Digest", "adler32="+at.Adler32)
	}
	status := evaluateRequest(w, r, at)
	out, wanted := &responseBody{w: w, status: status}, []ranges.Range{ranges.New(0, at.Size)}
	if status == http.StatusPartialContent {
		wanted = parseRanges(r.Header.Get("Range"), at.Size)
	}
	var to io.Writer = out
	if len(wanted) > 1 {
		to = newMultipartBody(out, wanted, at.Size)
	}
	if r.Method == http.MethodHead || status >= http.StatusMultipleChoices {
		return out.end(nil)
	}
	return out.end(h.Read(r.Context(), to, at.dataset, at.Entry, wanted))
}

func wantsAdler32(headers []string) bool {
	for wish := range strings.SplitSeq(strings.ToLower(strings.Join(headers, ",")), ",") {
		algorithm, weight, _ := strings.Cut(strings.ReplaceAll(wish, " ", ""), ";q=")
		if q, err := strconv.ParseFloat(weight, 64); algorithm == "adler32" && (err != nil || q > 0) {
			return true
		}
	}
	return false
}

// judge has net/http weigh the conditions and ranges and set the headers, as if for HEAD. The bytes are not left to it,
// since it would read one range after another, where all must be fetched together.
func evaluateRequest(w http.ResponseWriter, r *http.Request, at resource) int {
	head, v := r.WithContext(r.Context()), &statusRecorder{header: w.Header()}
	head.Method = http.MethodHead
	http.ServeContent(v, head, "", at.ModTime, io.NewSectionReader(strings.NewReader(""), 0, at.Size))
	return v.status
}

type statusRecorder struct {
	header http.Header
	status int
}

func (v *statusRecorder) Header() http.Header       { return v.header }
func (v *statusRecorder) WriteHeader(status int)    { v.status = status }
func (*statusRecorder) Write(p []byte) (int, error) { return len(p), nil }

// parseRanges reads a header that net/http has found valid, and like it leaves out those beyond the file.
func parseRanges(header string, size int64) (all []ranges.Range) {
	for spec := range strings.SplitSeq(strings.TrimPrefix(header, "bytes="), ",") {
		first, last, found := strings.Cut(spec, "-")
		lo, loErr := strconv.ParseInt(strings.TrimSpace(first), 10, 64)
		hi, hiErr := strconv.ParseInt(strings.TrimSpace(last), 10, 64)
		switch {
		case !found || lo >= size && loErr == nil:
		case loErr != nil:
			all = append(all, ranges.New(max(size-hi, 0), size))
		case hiErr != nil:
			all = append(all, ranges.New(lo, size))
		default:
			all = append(all, ranges.New(lo, min(hi, size-1)+1))
		}
	}
	return all
}

// parts frames the bytes of several ranges as they are written.
type multipartBody struct {
	frames *multipart.Writer
	rest   []ranges.Range
	size   int64
	part   io.Writer
	left   int64
}

type byteCounter int64

func (c *byteCounter) Write(p []byte) (int, error) { *c += byteCounter(len(p)); return len(p), nil }

// frame also sets the type and length of the answer.
func newMultipartBody(out *responseBody, wanted []ranges.Range, size int64) *multipartBody {
	var length byteCounter
	wanted = slices.DeleteFunc(slices.Clone(wanted), func(r ranges.Range) bool { return r.Len() == 0 })
	p, trial := &multipartBody{frames: multipart.NewWriter(out), rest: wanted, size: size}, &multipartBody{frames: multipart.NewWriter(&length), rest: wanted, size: size}
	for len(trial.rest) > 0 {
		_ = trial.next() // a counter never fails
		length += byteCounter(trial.left)
	}
	_ = trial.frames.Close()
	out.w.Header().Set("Content-Type", "multipart/byteranges; boundary="+p.frames.Boundary())
	out.w.Header().Set("Content-Length", fmt.Sprint(int64(length)))
	return p
}

func (p *multipartBody) next() (err error) {
	r := p.rest[0]
	p.rest, p.left = p.rest[1:], r.Len()
	p.part, err = p.frames.CreatePart(textproto.MIMEHeader{"Content-Type": {octetStream}, "Content-Range": {fmt.Sprintf("bytes %d-%d/%d", r.Lo, r.Hi-1, p.size)}})
	return err
}

func (p *multipartBody) Write(data []byte) (written int, err error) {
	for written < len(data) && err == nil {
		if p.left == 0 {
			err = p.next()
			continue
		}
		var n int
		n, err = p.part.Write(data[written:][:min(int64(len(data)-written), p.left)])
		written, p.left = written+n, p.left-int64(n)
		if p.left == 0 && len(p.rest) == 0 {
			err = cmp.Or(err, p.frames.Close())
		}
	}
	return written, err
}
