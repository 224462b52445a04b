package node

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
)

// fetched returns how many bytes of files the gateway site has fetched from other sites.
func (f *webMesh) fetched() int64 { return f.gateway.links.All().In.Load().Moved }

// rangeParts returns the parts of a response to a range request, as alternating Content-Range headers and contents.
func rangeParts(t check.T, header http.Header, body string) (all []string) {
	kind, params, _ := mime.ParseMediaType(header.Get("Content-Type"))
	if kind != "multipart/byteranges" {
		return []string{header.Get("Content-Range"), body}
	}

	parts := multipart.NewReader(strings.NewReader(body), params["boundary"])
	for {
		part, err := parts.NextPart()
		if errors.Is(err, io.EOF) {
			return all
		}
		check.OK(t, err)

		// A part that starts at the end of the file is empty, and is left out of the comparison.
		contentRange := part.Header.Get("Content-Range")
		if !strings.Contains(contentRange, fmt.Sprint("bytes ", bigSize)) {
			all = append(all, contentRange, string(check.Must(io.ReadAll(part))))
		}
	}
}

func TestRangesAreAnsweredAsTheStandardLibraryWould(t *testing.T) {
	f := newWebMesh(t, plainPort)
	urls := []string{f.url, f.origin.Status().Gateway}
	check.Must(f.origin.Sites(t.Context()))

	// Offsets lie close to the boundaries of chunks, and may be beyond the end of the file.
	offset := rapid.Custom(func(t *rapid.T) int {
		return max(rapid.IntRange(0, 10).Draw(t, "chunk")*chunk.Size+rapid.IntRange(-6, 6).Draw(t, "by"), 0)
	})
	spec := rapid.Custom(func(t *rapid.T) string {
		lo := offset.Draw(t, "lo")
		forms := []string{
			fmt.Sprint(lo, "-", lo+9),
			fmt.Sprint(lo, "-", lo),
			fmt.Sprint(" ", lo, "-", offset.Draw(t, "hi")),
			fmt.Sprint(lo, "-"),
			fmt.Sprint("-", lo%100+1),
			"",
		}
		return rapid.SampledFrom(forms).Draw(t, "form")
	})

	check.Property(t, func(t *rapid.T) {
		header := "bytes=" + strings.Join(rapid.SliceOfN(spec, 1, 5).Draw(t, "ranges"), ",")
		r := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)
		r.Header.Set("Range", header)
		want := httptest.NewRecorder()
		http.ServeContent(want, r, "", time.Time{}, bytes.NewReader(f.big))

		f.url = rapid.SampledFrom(urls).Draw(t, "at")
		got := f.call(f.token, "GET "+oddURL+"big", "", "Range: "+header)
		check.Equal(t, got.status, want.Code)
		if got.status < 400 {
			wantParts := rangeParts(t, want.Header(), want.Body.String())
			check.That(t, slices.Equal(rangeParts(t, got.header, got.body), wantParts), "the parts differ")
		}
	})
}

func TestOnlyTheChunksOfTheRangesMove(t *testing.T) {
	f := newWebMesh(t, plainPort)
	f.expect(200, "", f.token, "HEAD "+oddURL+"big")
	check.Equal(t, f.fetched(), 0)

	// The ranges lie in two chunks. The second request is served from the cache.
	header := fmt.Sprintf("Range: bytes=0-9,20-29,%d-%d", 7*chunk.Size, 7*chunk.Size+3)
	for range 2 {
		f.expect(206, string(f.big[7*chunk.Size:][:4]), f.token, "GET "+oddURL+"big", header)
		check.Equal(t, f.fetched(), 2*chunk.Size)
	}

	many := func(n int) string { return "Range: bytes=" + strings.Repeat("0-0,", n-1) + "0-0" }
	f.expect(206, "", f.token, "GET "+oddURL+"big", many(4096))
	f.expect(400, "limit of 4096 ranges", f.token, "GET "+oddURL+"big", many(4097))
}

func TestHeadersConditionsAndRefusals(t *testing.T) {
	f := newWebMesh(t, plainPort)
	const nul = oddURL + "d/e/nul"
	etag := `"` + chunk.Sum(make([]byte, 4)).String() + `"`

	// Headers and digests.
	head := f.expect(200, "", f.token, "HEAD "+nul, "Want-Digest: MD5;q=1, ADLER32;q=0.5").header
	check.Equal(t, head.Get("Digest"), "adler32=00040001")
	check.Equal(t, head.Get("Content-Length"), "4")
	check.Equal(t, head.Get("Etag"), etag)
	empty := f.expect(200, "", f.token, "GET "+oddURL+"empty", "Want-Digest: adler32")
	check.Equal(t, empty.header.Get("Digest"), "adler32=00000001")
	check.Equal(t, f.expect(200, "", f.token, "HEAD "+nul, "Want-Digest: adler32;q=0").header.Get("Digest"), "")

	// Conditional requests.
	f.expect(304, "", f.token, "GET "+nul, "If-None-Match: "+etag)
	f.expect(304, "", f.token, "GET "+nul, "If-Modified-Since: "+head.Get("Last-Modified"))
	f.expect(412, "", f.token, "GET "+nul, `If-Match: "other"`)
	f.expect(206, "\x00", f.token, "GET "+nul, "Range: bytes=3-", "If-Range: "+etag)
	f.expect(200, "\x00\x00\x00\x00", f.token, "GET "+nul, "Range: bytes=3-", `If-Range: "other"`)
	f.expect(416, "", f.token, "GET "+nul, "Range: bytes=4-")

	// A folder's listing escapes names.
	f.expect(200, "a&amp;b &lt;c&gt;", f.token, "GET "+oddURL+"d/")

	// Refusals.
	missing := []string{
		"/data/none",
		"/data/cms/none",
		oddURL + "none",
		oddURL + "big/below",
		oddURL + "../closed",
		oddURL + "%2e%2e/%2e%2e/key.pem",
	}
	for _, path := range missing {
		f.expect(404, "", f.token, "GET "+path)
	}
	for _, method := range []string{"PUT", "DELETE", "MKCOL", "MOVE", "COPY", "PROPPATCH", "LOCK", "POST"} {
		f.expect(405, "read-only", f.token, method+" "+nul)
	}
	f.expect(403, "finite-depth", f.token, "PROPFIND "+oddURL)
}

func TestTheGatewayNeverServesARottenByte(t *testing.T) {
	f := newWebMesh(t, plainPort)
	job := check.Must(f.gateway.Replicate(t.Context(), ReplicateOptions{Dataset: "cms:/A/B#1"}))
	check.Must(f.gateway.WaitJob(t.Context(), job.ID, nil))

	// Change one byte of the replica, and keep the file's size and time.
	folder := f.gateway.root.Folder("cms:/A/B#1")
	before := check.Must(os.Stat(folder + "/big")).ModTime()
	rotten := slices.Clone(f.big)
	rotten[5*chunk.Size]++
	check.OK(t, os.Chtimes(writeFile(t, folder, "big", string(rotten)), before, before))

	check.That(t, f.expect(200, "", f.token, "GET "+oddURL+"big").body == string(f.big), "the file differs")
	await(t, "the replica is repaired", func() bool {
		data, _ := os.ReadFile(folder + "/big")
		return bytes.Equal(data, f.big)
	})
}

func TestRealClientsReadTheGateway(t *testing.T) {
	f := newWebMesh(t, plainPort)
	bearer := "Authorization: Bearer " + f.token
	top := f.url + oddURL

	t.Run("curl", func(t *testing.T) {
		check.Equal(t, check.Tool(t, "curl", "-fsS", "-u", "any:"+f.token, top+"d/"+url.PathEscape(oddName)), "odd")

		// Resume a partial download.
		part := writeFile(t, t.TempDir(), "big", string(f.big[:chunk.Size+7]))
		check.Tool(t, "curl", "-fsS", "--oauth2-bearer", f.token, "-C", "-", "-o", part, top+"big")
		check.Tool(t, "cmp", part, f.source+"/big")
	})

	for backend, flags := range map[string][]string{
		"webdav": {"--webdav-url", f.url + "/data", "--webdav-bearer-token", f.token},
		"http":   {"--http-url", f.url + "/data/", "--http-headers", "Authorization,Bearer " + f.token},
	} {
		t.Run("rclone "+backend, func(t *testing.T) {
			dir := t.TempDir()
			args := []string{"copy", "--create-empty-src-dirs", "--multi-thread-cutoff", "1M", ":" + backend + ":", dir}
			check.Tool(t, "rclone", slices.Concat(flags, args)...)
			check.Tool(t, "diff", "-r", f.source, dir+"/cms/%2FA%2FB#1")
		})
	}

	t.Run("davix", func(t *testing.T) {
		dav := strings.Replace(top, "http", "dav", 1)
		listing := strings.Fields(check.Tool(t, "davix-ls", "-H", bearer, dav))
		check.Equal(t, listing, []string{"big", "d.txt", "d", "empty", "hollow"})
		check.That(t, check.Tool(t, "davix-get", "-H", bearer, dav+"big") == string(f.big), "the file differs")
		check.Equal(t, check.Tool(t, "davix-get", "-H", bearer, dav+"d/"+url.PathEscape(oddName)), "odd")
	})

	t.Run("aria2", func(t *testing.T) {
		check.Must(f.origin.Sites(t.Context()))
		metalink := f.expect(200, f.origin.Status().Gateway+"/data/", f.token, "GET "+oddURL+"?metalink").body
		metalinkFile := writeFile(t, t.TempDir(), "all.meta4", metalink)
		dir := t.TempDir()
		check.Tool(t, "aria2c", "--header", bearer, "-d", dir, "-k", "1M", "-M", metalinkFile)
		check.Tool(t, "diff", "-r", "-x", "hollow", "-x", "a&*", f.source, dir)

		// aria2 saves an & as &#38;, so check that file's name in the Metalink document itself.
		var parsed struct {
			Files []struct {
				Name string `xml:"name,attr"`
			} `xml:"file"`
		}
		check.OK(t, xml.Unmarshal([]byte(metalink), &parsed))
		check.Equal(t, parsed.Files[2].Name, "d/"+oddName)
	})
}
