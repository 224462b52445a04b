package gateway

import (
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// MaxRanges is the most byte ranges that one request may ask for.
const MaxRanges = 4096

const octetStream = "application/octet-stream"

// etag returns the file's HTTP entity tag, which is its hash in quotes.
func (e Entry) etag() string { return `"` + e.BLAKE3 + `"` }

// serveFile answers GET or HEAD for a file, or for byte ranges of the file.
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
	wanted := []ranges.Range{ranges.New(0, at.Size)}
	if status == http.StatusPartialContent {
		wanted = parseRanges(r.Header.Get("Range"), at.Size)
	}

	out := &responseBody{w: w, status: status}
	var to io.Writer = out
	if len(wanted) > 1 {
		to = newMultipartBody(out, wanted, at.Size)
	}
	if r.Method == http.MethodHead || status >= http.StatusMultipleChoices {
		return out.end(nil)
	}
	return out.end(h.Read(r.Context(), to, at.dataset, at.Entry, wanted))
}

// wantsAdler32 reports whether a request's Want-Digest headers ask for an Adler-32 checksum.
func wantsAdler32(headers []string) bool {
	for choice := range strings.SplitSeq(strings.ToLower(strings.Join(headers, ",")), ",") {
		algorithm, weight, _ := strings.Cut(strings.ReplaceAll(choice, " ", ""), ";q=")
		if algorithm != "adler32" {
			continue
		}
		if q, err := strconv.ParseFloat(weight, 64); err != nil || q > 0 {
			return true
		}
	}
	return false
}

// evaluateRequest returns the status for a file's response, and sets the response's headers. It gets both from
// [http.ServeContent], which checks the request's conditions and ranges, by passing the request off as a HEAD request.
// ServeContent must not send the body: it would read one range at a time, and the gateway fetches all ranges together.
func evaluateRequest(w http.ResponseWriter, r *http.Request, at resource) int {
	head := r.WithContext(r.Context())
	head.Method = http.MethodHead
	sizeOnly := io.NewSectionReader(strings.NewReader(""), 0, at.Size)

	recorder := &statusRecorder{header: w.Header()}
	http.ServeContent(recorder, head, "", at.ModTime, sizeOnly)
	return recorder.status
}

// A statusRecorder is an [http.ResponseWriter] that remembers the status, and discards the body.
type statusRecorder struct {
	header http.Header
	status int
}

func (s *statusRecorder) Header() http.Header       { return s.header }
func (s *statusRecorder) WriteHeader(status int)    { s.status = status }
func (*statusRecorder) Write(p []byte) (int, error) { return len(p), nil }

// parseRanges parses a Range header that net/http has found valid. Like net/http, it leaves out the ranges that start
// beyond the end of the file.
func parseRanges(header string, size int64) (all []ranges.Range) {
	for spec := range strings.SplitSeq(strings.TrimPrefix(header, "bytes="), ",") {
		first, last, found := strings.Cut(spec, "-")
		lo, loErr := strconv.ParseInt(strings.TrimSpace(first), 10, 64)
		hi, hiErr := strconv.ParseInt(strings.TrimSpace(last), 10, 64)
		switch {
		case !found || lo >= size && loErr == nil:
			continue
		case loErr != nil: // "-N" means the last N bytes.
			all = append(all, ranges.New(max(size-hi, 0), size))
		case hiErr != nil: // "N-" means from N to the end.
			all = append(all, ranges.New(lo, size))
		default:
			all = append(all, ranges.New(lo, min(hi, size-1)+1))
		}
	}
	return all
}
