// Package gateway serves the catalog as a read-only tree over HTTP and WebDAV, at /data/SCOPE/NAME/PATH.
//
// It does not build on x/net/webdav, which reads a whole folder into memory and opens each file in it to list it.
package gateway

import (
	"context"
	"errors"
	"io"
	"iter"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Prefix is the top of the tree.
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

// A Library is the catalog as the caller in the context may see it.
type Library interface {
	Scopes(context.Context) ([]string, error)
	Datasets(ctx context.Context, scope string) iter.Seq2[catalog.Dataset, error]
	Stat(ctx context.Context, name catalog.Name, path string) (Entry, error)
	List(ctx context.Context, name catalog.Name, folder string) iter.Seq2[Entry, error]
	// Read writes verified bytes, one range after another.
	Read(ctx context.Context, w io.Writer, name catalog.Name, file Entry, bytes []ranges.Range) error
	// Mirrors returns the gateways of the sites that have a file on disk, or all of a dataset if that is empty.
	Mirrors(ctx context.Context, name catalog.Name, file string) ([]string, error)
}

// A Handler serves a library.
type Handler struct{ Library }

// A resource is a place in the tree. Above a dataset, it is a folder with at most a scope.
type resource struct {
	scope   string
	dataset catalog.Name
	Entry
}

// name is how a listing shows it. That of a dataset is the one of its replicas' folders, since to most clients
// even an escaped slash is a slash.
func (r resource) name() string {
	switch _, rest, _ := strings.Cut(string(r.dataset), ":"); {
	case r.Path != "":
		return path.Base(r.Path)
	case r.dataset != "":
		return posix.FolderName(rest)
	default:
		return r.scope
	}
}

func (r resource) href() string {
	elements := []string{r.scope, resource{dataset: r.dataset}.name()}
	href := strings.TrimSuffix(Prefix, "/")
	for _, element := range append(elements, strings.Split(r.Path, "/")...) {
		if element != "" {
			href += "/" + url.PathEscape(element)
		}
	}
	if r.Folder {
		href += "/"
	}
	return href
}

func (h Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Allow", allowedMethods)
	switch r.Method {
	case http.MethodOptions:
		w.Header().Set("Dav", "1")
		return
	case http.MethodGet, http.MethodHead, "PROPFIND":
	default:
		http.Error(w, "this gateway is read-only; `ferry publish` adds files", http.StatusMethodNotAllowed)
		return
	}
	w.Header().Del("Allow")
	at, err := h.resolve(r.Context(), r.URL.EscapedPath())
	switch {
	case err != nil:
	case r.Method == "PROPFIND":
		err = h.servePropfind(w, r, at)
	case wantsMetalink(r):
		err = h.serveMetalink(w, r, at)
	case at.Folder:
		err = h.serveIndex(w, r, at)
	default:
		err = h.serveFile(w, r, at)
	}
	if err != nil {
		writeError(w, err)
	}
}

// errResponseBegun is a failure after the status has been sent.
var errResponseBegun = errors.New("the answer had begun")

func writeError(w http.ResponseWriter, err error) {
	if errors.Is(err, errResponseBegun) {
		panic(http.ErrAbortHandler) // or the client might take a part for the whole
	}
	_, status := api.Describe(err)
	if status == http.StatusInternalServerError { // which is nearly always that no holder is in reach
		status = http.StatusServiceUnavailable
		w.Header().Set("Retry-After", "30")
	}
	for _, header := range []string{"Content-Range", "Digest", "Etag", "Last-Modified"} {
		w.Header().Del(header)
	}
	http.Error(w, err.Error(), status)
}

func (h Handler) resolve(ctx context.Context, escaped string) (at resource, err error) {
	elements := strings.Split(strings.Trim(strings.TrimPrefix(escaped+"/", Prefix), "/"), "/")
	for i := 0; i < len(elements) && err == nil; i++ {
		elements[i], err = url.PathUnescape(elements[i])
	}
	at.scope, at.Folder = elements[0], true
	if err != nil || at.scope == "" {
		return at, err
	} else if trust.CheckName("scope", at.scope) != nil {
		return at, errkind.NotFound("there is no scope %.80q; a file is at /data/SCOPE/NAME/PATH", at.scope)
	}
	if len(elements) == 1 {
		scopes, err := h.Scopes(ctx)
		if err == nil && !slices.Contains(scopes, at.scope) {
			err = errkind.NotFound("there is no scope %q", at.scope)
		}
		return at, err
	}
	for _, at.dataset = range h.candidateDatasets(ctx, at.scope, elements[1]) {
		if _, err = h.Stat(ctx, at.dataset, ""); !errors.Is(err, errkind.ErrNotFound) {
			break
		}
	}
	if err == nil {
		at.Entry, err = h.Stat(ctx, at.dataset, strings.Join(elements[2:], "/"))
	}
	return at, err
}

// meanings returns the datasets that an element of a URL may stand for: by its folder's name, or by its own.
func (h Handler) candidateDatasets(ctx context.Context, scope, element string) []catalog.Name {
	literal := catalog.Name(scope + ":" + element)
	if name, exact := posix.NameOfFolder(element); exact && name != element {
		return []catalog.Name{literal, catalog.Name(scope + ":" + name)}
	} else if strings.Contains(element, "%~") {
		for dataset, err := range h.Datasets(ctx, scope) {
			if err == nil && (resource{dataset: dataset.Name}).name() == element {
				return []catalog.Name{dataset.Name}
			}
		}
	}
	return []catalog.Name{literal}
}

func (h Handler) children(ctx context.Context, at resource) iter.Seq2[resource, error] {
	return func(yield func(resource, error) bool) {
		switch {
		case at.dataset != "":
			h.List(ctx, at.dataset, at.Path)(func(e Entry, err error) bool { return yield(resource{at.scope, at.dataset, e}, err) })
		case at.scope != "":
			h.Datasets(ctx, at.scope)(func(d catalog.Dataset, err error) bool {
				return yield(resource{at.scope, d.Name, Entry{Folder: true, ModTime: d.Updated}}, err)
			})
		default:
			scopes, err := h.Scopes(ctx)
			for i := 0; i < len(scopes) && err == nil && yield(resource{scope: scopes[i], Entry: Entry{Folder: true}}, nil); {
				i++
			}
			if err != nil {
				yield(resource{}, err)
			}
		}
	}
}

// A body holds the status back until its first byte, so that a failure before that can have its own.
type responseBody struct {
	w      http.ResponseWriter
	status int
	begun  bool
}

// writeTimeout is how long a client may take no bytes.
const writeTimeout = 2 * time.Minute

func (b *responseBody) Write(p []byte) (int, error) {
	_ = http.NewResponseController(b.w).SetWriteDeadline(time.Now().Add(writeTimeout))
	if !b.begun {
		b.begun = true
		b.w.WriteHeader(b.status)
	}
	return b.w.Write(p)
}

func (b *responseBody) end(err error) error {
	if err != nil && b.begun {
		return errors.Join(errResponseBegun, err)
	} else if err == nil && !b.begun {
		b.w.WriteHeader(b.status)
	}
	return err
}
