package gateway

import (
	"bufio"
	"cmp"
	"context"
	"encoding/xml"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
)

const xmlType = "application/xml; charset=utf-8"

// streamDocument answers with the document that write produces. The document may be long, so it is sent as it is made.
func streamDocument(
	w http.ResponseWriter, r *http.Request, status int, contentType string, write func(*bufio.Writer) error,
) error {
	w.Header().Set("Content-Type", contentType)
	out := &responseBody{w: w, status: status}
	if r.Method == http.MethodHead {
		return out.end(nil)
	}

	buffered := bufio.NewWriterSize(out, 64<<10)
	if err := write(buffered); err != nil {
		return out.end(err)
	}
	return out.end(buffered.Flush())
}

func escapeXML(text string) string {
	var escaped strings.Builder
	_ = xml.EscapeText(&escaped, []byte(text)) // Writing to a builder never fails.
	return escaped.String()
}

// servePropfind answers WebDAV's PROPFIND. It ignores which properties were asked for and always sends the same few,
// which clients accept. It refuses to list a folder to unlimited depth.
func (h Handler) servePropfind(w http.ResponseWriter, r *http.Request, at resource) error {
	depth := r.Header.Get("Depth")
	if depth != "0" && depth != "1" && at.Folder {
		const refusal = xml.Header + `<D:error xmlns:D="DAV:"><D:propfind-finite-depth/></D:error>` + "\n"
		return streamDocument(w, r, http.StatusForbidden, xmlType, func(out *bufio.Writer) error {
			_, err := out.WriteString(refusal)
			return err
		})
	}

	return streamDocument(w, r, http.StatusMultiStatus, xmlType, func(out *bufio.Writer) error {
		fmt.Fprintln(out, xml.Header+`<D:multistatus xmlns:D="DAV:">`)
		self := r.URL.EscapedPath()
		if at.Folder {
			self = strings.TrimSuffix(self, "/") + "/"
		}
		writeProperties(out, self, at)

		if depth == "1" && at.Folder {
			for child, err := range h.children(r.Context(), at) {
				if err != nil {
					return err
				}
				writeProperties(out, self+child.relativeHref(), child)
			}
		}
		_, err := fmt.Fprintln(out, "</D:multistatus>")
		return err
	})
}

// relativeHref returns the resource's URL relative to its folder. It stays right however the client spelled the
// folder's URL.
func (r resource) relativeHref() string {
	if r.Folder {
		return url.PathEscape(r.name()) + "/"
	}
	return url.PathEscape(r.name())
}

// writeProperties writes one resource's element of a PROPFIND response.
func writeProperties(out io.Writer, href string, r resource) {
	fmt.Fprintf(out, "<D:response><D:href>%s</D:href><D:propstat><D:prop>", escapeXML(href))

	if r.Folder {
		fmt.Fprint(out, "<D:resourcetype><D:collection/></D:resourcetype>")
	} else {
		fmt.Fprintf(out, "<D:resourcetype/><D:getcontentlength>%d</D:getcontentlength>", r.Size)
		fmt.Fprintf(out, "<D:getcontenttype>%s</D:getcontenttype><D:getetag>%s</D:getetag>", octetStream, r.etag())
	}
	modified := cmp.Or(r.ModTime, time.Unix(0, 0))
	fmt.Fprintf(out, "<D:getlastmodified>%s</D:getlastmodified>", modified.UTC().Format(http.TimeFormat))

	fmt.Fprintln(out, "</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>")
}

// indexHead is the start of a folder's HTML page. Its one argument is the page's title.
const indexHead = `<!doctype html>
<meta name="viewport" content="width=device-width"><meta name="color-scheme" content="light dark">` +
	"<title>%[1]s</title><h1>%[1]s</h1>\n<table>\n"

// serveIndex lists a folder as an HTML page, for browsers and for tools that follow links.
func (h Handler) serveIndex(w http.ResponseWriter, r *http.Request, at resource) error {
	if !strings.HasSuffix(r.URL.EscapedPath(), "/") {
		w.Header().Set("Location", at.href())
		w.WriteHeader(http.StatusMovedPermanently)
		return nil
	}

	title := cmp.Or(string(at.dataset), at.scope, "ferry") + "/" + at.Path
	title = strings.TrimSuffix(title, "/")
	return streamDocument(w, r, http.StatusOK, "text/html; charset=utf-8", func(out *bufio.Writer) error {
		fmt.Fprintf(out, indexHead, html.EscapeString(text.Show(title)))
		for child, err := range h.children(r.Context(), at) {
			if err != nil {
				return err
			}
			size := units.Size(child.Size)
			if child.Folder {
				size = "folder"
			}
			href := html.EscapeString(child.relativeHref())
			name := html.EscapeString(text.Show(child.name()))
			fmt.Fprintf(out, "<tr><td><a href=\"./%s\">%s</a><td>%s\n", href, name, size)
		}
		_, err := fmt.Fprintln(out, "</table>")
		return err
	})
}

const metalinkType = "application/metalink4+xml"

// wantsMetalink reports whether a request asks for a Metalink. A client that accepts anything (*/*) as well as
// Metalinks gets the file itself.
func wantsMetalink(r *http.Request) bool {
	accept := r.Header.Get("Accept")
	onlyMetalink := strings.Contains(accept, metalinkType) && !strings.Contains(accept, "*/*")
	return onlyMetalink || r.URL.Query().Has("metalink")
}

// serveMetalink answers with a Metalink (RFC 5854) for a file, or for all files below a folder.
func (h Handler) serveMetalink(w http.ResponseWriter, r *http.Request, at resource) error {
	if at.dataset == "" {
		return errkind.Invalid("a Metalink is of a dataset, or of something in one")
	}

	var singleFile string
	folder := at.Path // The Metalink gives names relative to this folder.
	if !at.Folder {
		singleFile = at.Path
		folder = strings.TrimSuffix(at.Path, at.name())
	}
	mirrors, err := h.Mirrors(r.Context(), at.dataset, singleFile)
	if err != nil {
		return err
	}
	ownURL := "http://" + r.Host
	if r.TLS != nil {
		ownURL = "https://" + r.Host
	}

	return streamDocument(w, r, http.StatusOK, metalinkType, func(out *bufio.Writer) error {
		fmt.Fprintln(out, xml.Header+`<metalink xmlns="urn:ietf:params:xml:ns:metalink">`)
		err := h.walk(r.Context(), at, func(file resource) {
			name := strings.TrimPrefix(strings.TrimPrefix(file.Path, folder), "/")
			writeMetalinkFile(out, file, name, mirrors, ownURL)
		})
		fmt.Fprintln(out, "</metalink>")
		return err
	})
}

// writeMetalinkFile writes one file's element of a Metalink. The holders' gateways take priority over this gateway.
func writeMetalinkFile(out io.Writer, file resource, name string, mirrors []string, ownURL string) {
	name = escapeXML(name)
	if strings.ContainsRune(name, utf8.RuneError) {
		href := strings.ReplaceAll(file.href(), "-", "%2D") // An XML comment must not contain "--".
		fmt.Fprintf(out, "<!-- XML cannot hold the name of %s -->\n", href)
		return
	}

	fmt.Fprintf(out, `<file name="%s"><size>%d</size><hash type="adler32">%s</hash>`, name, file.Size, file.Adler32)
	for _, mirror := range mirrors {
		fmt.Fprintf(out, `<url priority="1">%s</url>`, escapeXML(mirror+file.href()))
	}
	if !slices.Contains(mirrors, ownURL) {
		fmt.Fprintf(out, `<url priority="2">%s</url>`, escapeXML(ownURL+file.href()))
	}
	fmt.Fprintln(out, "</file>")
}

// walk calls visit with each file below a folder or, if the resource is a file, with that file.
func (h Handler) walk(ctx context.Context, at resource, visit func(resource)) error {
	if !at.Folder {
		visit(at)
		return nil
	}

	for child, err := range h.children(ctx, at) {
		if err != nil {
			return err
		}
		if err := h.walk(ctx, child, visit); err != nil {
			return err
		}
	}
	return nil
}
