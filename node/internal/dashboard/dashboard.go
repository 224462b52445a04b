// Package dashboard is the page that shows a mesh. It is plain files, which get all that they show from the API.
package dashboard

import (
	"embed"
	"io/fs"
	"net/http"
	"path"
)

//go:embed page
var files embed.FS

// With trusted types and no policy, the browser refuses to turn any text into markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"form-action 'none'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Handler serves the files. They need no token, since they are the same at every site.
func Handler() http.Handler {
	page, _ := fs.Sub(files, "page") // the name is valid
	serve := http.FileServerFS(page)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		if _, err := fs.Stat(page, path.Clean("."+r.URL.Path)); err != nil {
			http.Error(w, "there is no such page; a file is at /data/SCOPE/NAME/PATH", http.StatusNotFound)
		} else {
			serve.ServeHTTP(w, r)
		}
	})
}
