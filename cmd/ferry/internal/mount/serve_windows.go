package mount

import (
	"context"
	"errors"
)

// Serve fails, since Windows has no FUSE.
func Serve(context.Context, string, Options) error {
	return errors.New("there is no FUSE on Windows; " +
		"run `ferry serve --http 127.0.0.1:8080`, and use its /data/ as a WebDAV folder")
}
