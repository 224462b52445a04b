package node

import (
	"context"
	"io"
	"iter"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/node/internal/gateway"
	"github.com/ferrymesh/ferry/transfer"
)

// gatewayBackend implements [gateway.Library] with a node's own methods, so the gateway checks the same rights.
type gatewayBackend struct{ node *Node }

func (b gatewayBackend) Scopes(ctx context.Context) ([]string, error) { return b.node.Scopes(ctx) }

// Datasets lists only the datasets that the caller may read. Otherwise a client that copies a whole scope would end in
// errors.
func (b gatewayBackend) Datasets(ctx context.Context, scope string) iter.Seq2[catalog.Dataset, error] {
	return func(yield func(catalog.Dataset, error) bool) {
		for dataset, err := range b.node.Datasets(ctx, DatasetQuery{Pattern: catalog.Pattern(scope + ":*")}) {
			if err == nil && b.node.access.MayServe(ctx, dataset.Name) != nil {
				continue
			}
			if !yield(dataset, err) {
				return
			}
		}
	}
}

func (b gatewayBackend) Stat(ctx context.Context, name catalog.Name, path string) (gateway.Entry, error) {
	entry, err := b.node.Stat(ctx, name, Path(path))
	return entry.forGateway(), err
}

func (b gatewayBackend) List(ctx context.Context, name catalog.Name, folder string) iter.Seq2[gateway.Entry, error] {
	return convertSeq(b.node.Folder(ctx, name, Path(folder), ""), Entry.forGateway)
}

func (e Entry) forGateway() gateway.Entry {
	return gateway.Entry{
		Path:    strings.TrimSuffix(string(e.Path), "/"),
		Folder:  e.Folder,
		Size:    e.Size,
		ModTime: e.ModTime,
		BLAKE3:  e.BLAKE3,
		Adler32: e.Adler32,
	}
}

func (b gatewayBackend) Read(
	ctx context.Context, w io.Writer, name catalog.Name, file gateway.Entry, bytes []ranges.Range,
) error {
	n := b.node
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	hash, err := parseHash(file.BLAKE3)
	if err != nil {
		return err
	}
	if err := n.access.MayServe(ctx, name); err != nil {
		return err
	}

	return n.transfer.Read(ctx, w, transfer.ReadRequest{
		Dataset:   name,
		Hash:      hash,
		Path:      file.Path,
		Ranges:    bytes,
		Remember:  true,
		Requester: transfer.Requester{Group: n.access.DefaultGroup(name)},
	})
}

// Mirrors returns the gateways of the sites that have a file on disk, or the whole dataset if file is empty.
func (b gatewayBackend) Mirrors(ctx context.Context, name catalog.Name, file string) (urls []string, _ error) {
	n := b.node
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	var paths []string
	if file != "" {
		paths = []string{file}
	}

	holdings, err := n.transfer.Locate(ctx, name, paths)
	for _, h := range holdings {
		member, _ := n.ledger.Member(h.Member)
		if h.Complete && h.OnDisk == h.Files && member.IsSite() && member.Gateway != "" {
			urls = append(urls, member.Gateway)
		}
	}
	slices.Sort(urls)
	return urls, err
}
