// Package gateway serves the catalog as a read-only tree over HTTP and WebDAV, at /data/SCOPE/NAME/PATH.
//
// A [Handler] answers the requests, and gets names and bytes from a [Library], which the node implements. It serves
// files (file.go), and lists folders as HTML, WebDAV or Metalink (list.go). The handler checks no credentials: the
// library shows only what the caller, who is identified in the request's context, may see.
//
// The package does not use x/net/webdav, which lists a folder by reading all of it into memory and opening each file.
package gateway

import (
	"context"
	"errors"
	"io"
	"iter"
	"net/http"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// Prefix is the URL path of the top of the tree.
const Prefix = "/data/"

const allowedMethods = "OPTIONS, GET, HEAD, PROPFIND"

// An Entry is a file or a folder of a dataset.
type Entry struct {
	Path            string
	Folder          bool
	Size            int64
	ModTime         time.Time
	BLAKE3, Adler32 string
}

// A Library is the gateway's back end. Each method shows only what the caller in the context is allowed to see.
type Library interface {
	// Scopes returns the scopes at the top of the tree.
	Scopes(context.Context) ([]string, error)
	// Datasets yields the datasets in a scope.
	Datasets(ctx context.Context, scope string) iter.Seq2[catalog.Dataset, error]
	// Stat describes a file or folder of a dataset. The empty path is the dataset's top folder.
	Stat(ctx context.Context, name catalog.Name, path string) (Entry, error)
	// List yields a folder's direct children.
	List(ctx context.Context, name catalog.Name, folder string) iter.Seq2[Entry, error]
	// Read writes the given ranges of a file to w, in order. It writes only bytes that it has verified.
	Read(ctx context.Context, w io.Writer, name catalog.Name, file Entry, bytes []ranges.Range) error
	// Mirrors returns the gateway URLs of the sites that have a file on disk. If file is empty, it returns the URLs of
	// the sites that have the whole dataset on disk.
	Mirrors(ctx context.Context, name catalog.Name, file string) ([]string, error)
}

// A Handler is the [http.Handler] that serves a library.
type Handler struct{ Library }

func (h Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch r.Method {
	case http.MethodGet, http.MethodHead, "PROPFIND":
		if err := h.serve(w, r); err != nil {
			writeError(w, err)
		}
	case http.MethodOptions:
		w.Header().Set("Allow", allowedMethods)
		w.Header().Set("Dav", "1")
	default:
		w.Header().Set("Allow", allowedMethods)
		http.Error(w, "this gateway is read-only; `ferry publish` adds files", http.StatusMethodNotAllowed)
	}
}

// serve finds the resource that a request names, and answers in the form that the request asks for.
func (h Handler) serve(w http.ResponseWriter, r *http.Request) error {
	at, err := h.resolve(r.Context(), r.URL.EscapedPath())
	if err != nil {
		return err
	}

	switch {
	case r.Method == "PROPFIND":
		return h.servePropfind(w, r, at)
	case wantsMetalink(r):
		return h.serveMetalink(w, r, at)
	case at.Folder:
		return h.serveIndex(w, r, at)
	default:
		return h.serveFile(w, r, at)
	}
}

// errResponseBegun marks a failure that happened after the status had been sent.
var errResponseBegun = errors.New("the response had already begun")

// writeError answers a request with an error. If the response has begun, it breaks the connection instead, so that the
// client cannot mistake a part of the response for the whole.
func writeError(w http.ResponseWriter, err error) {
	if errors.Is(err, errResponseBegun) {
		panic(http.ErrAbortHandler)
	}

	_, status := api.Describe(err)
	if status == http.StatusInternalServerError {
		// The cause is nearly always that no holder can be reached, so the client should try again.
		status = http.StatusServiceUnavailable
		w.Header().Set("Retry-After", "30")
	}

	for _, header := range []string{"Content-Range", "Digest", "Etag", "Last-Modified"} {
		w.Header().Del(header)
	}
	http.Error(w, err.Error(), status)
}

// A responseBody sends the status only when the first byte of the body is written. A failure before that byte can
// therefore still be reported with an error status.
type responseBody struct {
	w      http.ResponseWriter
	status int
	begun  bool
}

// writeTimeout is how long a client may go without accepting any bytes before its response is abandoned.
const writeTimeout = 2 * time.Minute

func (b *responseBody) Write(p []byte) (int, error) {
	_ = http.NewResponseController(b.w).SetWriteDeadline(time.Now().Add(writeTimeout))
	if !b.begun {
		b.begun = true
		b.w.WriteHeader(b.status)
	}
	return b.w.Write(p)
}

// end finishes the response, given the outcome of writing it. It returns the error that the handler must report.
func (b *responseBody) end(err error) error {
	if err != nil && b.begun {
		return errors.Join(errResponseBegun, err)
	}
	if err == nil && !b.begun {
		b.w.WriteHeader(b.status)
	}
	return err
}
