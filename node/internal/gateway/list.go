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

// list writes a document that may be long, as its entries come.
func streamDocument(w http.ResponseWriter, r *http.Request, status int, contentType string, write func(*bufio.Writer) error) error {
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
	_ = xml.EscapeText(&escaped, []byte(text)) // a builder never fails
	return escaped.String()
}

// propfind answers with the same few properties whichever were asked for, as clients allow.
func (h Handler) servePropfind(w http.ResponseWriter, r *http.Request, at resource) error {
	depth := r.Header.Get("Depth")
	if depth != "0" && depth != "1" && at.Folder {
		return streamDocument(w, r, http.StatusForbidden, "application/xml; charset=utf-8", func(out *bufio.Writer) error {
			_, err := out.WriteString(xml.Header + `<D:error xmlns:D="DAV:"><D:propfind-finite-depth/></D:error>` + "\n")
			return err
		})
	}
	return streamDocument(w, r, http.StatusMultiStatus, "application/xml; charset=utf-8", func(out *bufio.Writer) error {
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

// relative is its href from its folder, however the client has spelled that.
func (r resource) relativeHref() string {
	if r.Folder {
		return url.PathEscape(r.name()) + "/"
	}
	return url.PathEscape(r.name())
}

func writeProperties(out io.Writer, href string, r resource) {
	properties := "<D:resourcetype><D:collection/></D:resourcetype>"
	if !r.Folder {
		properties = fmt.Sprintf("<D:resourcetype/><D:getcontentlength>%d</D:getcontentlength><D:getcontenttype>%s</D:getcontenttype><D:getetag>%s</D:getetag>", r.Size, octetStream, r.etag())
	}
	fmt.Fprintf(out, "<D:response><D:href>%s</D:href><D:propstat><D:prop>%s<D:getlastmodified>%s</D:getlastmodified></D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>\n",
		escapeXML(href), properties, cmp.Or(r.ModTime, time.Unix(0, 0)).UTC().Format(http.TimeFormat))
}

// index is a folder for browsers, and for tools that follow links.
func (h Handler) serveIndex(w http.ResponseWriter, r *http.Request, at resource) error {
	if !strings.HasSuffix(r.URL.EscapedPath(), "/") {
		w.Header().Set("Location", at.href())
		w.WriteHeader(http.StatusMovedPermanently)
		return nil
	}
	return streamDocument(w, r, http.StatusOK, "text/html; charset=utf-8", func(out *bufio.Writer) error {
		fmt.Fprintf(out, "<!doctype html>\n<meta name=\"viewport\" content=\"width=device-width\"><meta name=\"color-scheme\" content=\"light dark\"><title>%[1]s</title><h1>%[1]s</h1>\n<table>\n",
			html.EscapeString(text.Show(strings.TrimSuffix(cmp.Or(string(at.dataset), at.scope, "ferry")+"/"+at.Path, "/"))))
		for child, err := range h.children(r.Context(), at) {
			if err != nil {
				return err
			}
			size := units.Size(child.Size)
			if child.Folder {
				size = "folder"
			}
			fmt.Fprintf(out, "<tr><td><a href=\"./%s\">%s</a><td>%s\n", html.EscapeString(child.relativeHref()), html.EscapeString(text.Show(child.name())), size)
		}
		_, err := fmt.Fprintln(out, "</table>")
		return err
	})
}

const metalinkType = "application/metalink4+xml"

// wantsMetalink leaves out the clients that would take the file itself too.
func wantsMetalink(r *http.Request) bool {
	accept := r.Header.Get("Accept")
	return r.URL.Query().Has("metalink") || strings.Contains(accept, metalinkType) && !strings.Contains(accept, "*/*")
}

// metalink lists a file, or all below a folder, with the holders' gateways and then this one.
func (h Handler) serveMetalink(w http.ResponseWriter, r *http.Request, at resource) error {
	if at.dataset == "" {
		return errkind.Invalid("a Metalink is of a dataset, or of something in one")
	}
	file, above := "", at.Path
	if !at.Folder {
		file, above = at.Path, strings.TrimSuffix(at.Path, at.name())
	}
	mirrors, err := h.Mirrors(r.Context(), at.dataset, file)
	if err != nil {
		return err
	}
	own := "http://" + r.Host
	if r.TLS != nil {
		own = "https://" + r.Host
	}
	return streamDocument(w, r, http.StatusOK, metalinkType, func(out *bufio.Writer) error {
		fmt.Fprintln(out, xml.Header+`<metalink xmlns="urn:ietf:params:xml:ns:metalink">`)
		err := h.walk(r.Context(), at, func(file resource) {
			name := strings.TrimPrefix(strings.TrimPrefix(file.Path, above), "/")
			if strings.ContainsRune(escapeXML(name), utf8.RuneError) {
				fmt.Fprintf(out, "<!-- XML cannot hold the name of %s -->\n", strings.ReplaceAll(file.href(), "-", "%2D"))
				return
			}
			fmt.Fprintf(out, "<file name=\"%s\"><size>%d</size><hash type=\"adler32\">%s</hash>", escapeXML(name), file.Size, file.Adler32)
			for _, mirror := range mirrors {
				fmt.Fprintf(out, "<url priority=\"1\">%s</url>", escapeXML(mirror+file.href()))
			}
			if !slices.Contains(mirrors, own) {
				fmt.Fprintf(out, "<url priority=\"2\">%s</url>", escapeXML(own+file.href()))
			}
			fmt.Fprintln(out, "</file>")
		})
		fmt.Fprintln(out, "</metalink>")
		return err
	})
}

func (h Handler) walk(ctx context.Context, at resource, visit func(resource)) error {
	if !at.Folder {
		visit(at)
		return nil
	}
	for child, err := range h.children(ctx, at) {
		if err == nil {
			err = h.walk(ctx, child, visit)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
