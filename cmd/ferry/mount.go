package main

import (
	"context"
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/cmd/ferry/internal/mount"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node"
)

const mountHelp = `Mount the mesh's datasets as a read-only folder

Each file appears as DIR/SCOPE/NAME/PATH. When a program reads a file, ferry fetches and verifies only
the chunks that are read. The folder stays mounted until you interrupt the command. This needs FUSE.`

func (a *app) mountCommand() *cobra.Command {
	o := mount.Options{Cache: 128 << 20}
	c := a.remote("mount DIR", mountHelp, func(ctx context.Context, c *client, args []string) error {
		o.Source = mountSource{c}
		o.Warn = func(err error) { a.note("warning: %v", err) }
		o.Ready = func() { fmt.Fprintln(a.stdout, "ready: the catalog is at", text.Show(args[0])) }
		return mount.Serve(ctx, args[0], o)
	})
	c.Flags().Var(sizeFlag(func(n int64) { o.Cache = n }), "cache",
		"keep at most N bytes of recently read data in memory (default 128MiB)")
	return c
}

// mountSource implements [mount.Source] with calls to the node's API.
type mountSource struct{ *client }

func (m mountSource) Scopes(ctx context.Context) ([]string, error) {
	return collect[string](ctx, m.client, "/v1/scopes")
}

func (m mountSource) Datasets(
	ctx context.Context, scope string, after catalog.Name, limit int,
) ([]catalog.Dataset, error) {
	route := query("/v1/datasets", "pattern", scope+":*", "after", string(after), "limit", strconv.Itoa(limit))
	return collect[catalog.Dataset](ctx, m.client, route)
}

func (m mountSource) Stat(ctx context.Context, name catalog.Name, path node.Path) (node.Entry, error) {
	return get[node.Entry](ctx, m.client, query("/v1/entry", "dataset", string(name), "path", string(path)))
}

func (m mountSource) Folder(
	ctx context.Context, name catalog.Name, folder, after node.Path, limit int,
) ([]node.Entry, error) {
	route := query("/v1/folder",
		"dataset", string(name), "path", string(folder), "after", string(after), "limit", strconv.Itoa(limit))
	return collect[node.Entry](ctx, m.client, route)
}

func (m mountSource) Open(
	ctx context.Context, name catalog.Name, file node.File, offset, length int64,
) (io.ReadCloser, error) {
	route := query("/v1/content", "dataset", string(name), "path", string(file.Path), "blake3", file.BLAKE3,
		"offset", strconv.FormatInt(offset, 10), "length", strconv.FormatInt(length, 10))
	return m.open(ctx, route)
}
