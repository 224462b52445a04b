package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/cmd/ferry/internal/mount"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node"
)

func (a *app) mountCommand() *cobra.Command {
	o := mount.Options{Cache: 128 << 20}
	c := a.remote("mount DIR", "Show the catalog as a read-only folder, DIR/SCOPE/NAME/PATH, until interrupted\n\n"+
		"Only the chunks that are read are fetched, and each is verified. It needs FUSE.", func(ctx context.Context, c *client, args []string) error {
		o.Source, o.Warn = mountSource{c}, func(err error) { a.note("warning: %v", err) }
		o.Ready = func() { fmt.Fprintln(a.stdout, "ready: the catalog is at", text.Show(args[0])) }
		return mount.Serve(ctx, args[0], o)
	})
	c.Flags().Var(sizeFlag(func(n int64) { o.Cache = n }), "cache", "the most memory for chunks that have been read (default 128MiB)")
	return c
}

// mounted is the [mount.Source] of a node.
type mountSource struct{ *client }

func (m mountSource) Scopes(ctx context.Context) ([]string, error) {
	return collect[string](ctx, m.client, "/v1/scopes")
}

func (m mountSource) Datasets(ctx context.Context, scope string, after catalog.Name, limit int) ([]catalog.Dataset, error) {
	return collect[catalog.Dataset](ctx, m.client, query("/v1/datasets", "pattern", scope+":*", "after", string(after), "limit", strconv.Itoa(limit)))
}

func (m mountSource) Stat(ctx context.Context, name catalog.Name, path node.Path) (node.Entry, error) {
	return get[node.Entry](ctx, m.client, query("/v1/entry", "dataset", string(name), "path", string(path)))
}

func (m mountSource) Folder(ctx context.Context, name catalog.Name, folder, after node.Path, limit int) ([]node.Entry, error) {
	return collect[node.Entry](ctx, m.client, query("/v1/folder", "dataset", string(name), "path", string(folder), "after", string(after), "limit", strconv.Itoa(limit)))
}

func (m mountSource) Open(ctx context.Context, name catalog.Name, file node.File, offset, length int64) (io.ReadCloser, error) {
	return m.open(ctx, query("/v1/content", "dataset", string(name), "path", string(file.Path), "blake3", file.BLAKE3,
		"offset", strconv.FormatInt(offset, 10), "length", strconv.FormatInt(length, 10)))
}

func collect[T any](ctx context.Context, c *client, route string) (all []T, _ error) {
	err := stream(ctx, c, http.MethodGet, route, nil, nil, func(each T) error { all = append(all, each); return nil })
	return all, err
}
