// Package dashboard serves the web page that shows a mesh. The page is the static files in the folder page, which are
// built into the binary. Its scripts get all their data from the node's API; main.js is the place to start reading.
package dashboard

import (
	"embed"
	"io/fs"
	"net/http"
	"path"
)

//go:embed page
var files embed.FS

// policy is the page's Content-Security-Policy. It requires Trusted Types, and the scripts define no Trusted Types
// policy, so the browser refuses to turn any string into markup. That keeps a hostile dataset name from running code.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"form-action 'none'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Handler serves the page's files. Reading them needs no token, since they are the same at every site.
func Handler() http.Handler {
	page, _ := fs.Sub(files, "page") // Sub fails only for an invalid name.
	serve := http.FileServerFS(page)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		if _, err := fs.Stat(page, path.Clean("."+r.URL.Path)); err != nil {
			http.Error(w, "there is no such page; a file is at /data/SCOPE/NAME/PATH", http.StatusNotFound)
			return
		}
		serve.ServeHTTP(w, r)
	})
}
