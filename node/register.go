package node

import (
	"cmp"
	"context"
	"iter"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/node/internal/publish"
)

// ReleaseOptions name a dataset that has registered files.
type ReleaseOptions struct {
	Dataset catalog.Name `json:"dataset"`
	Message string       `json:"message,omitempty"`
	// Readers are as in [PublishOptions].
	Readers []string `json:"readers,omitempty"`
}

// Release publishes all the files that are registered for a dataset, in one step.
func (n *Node) Release(ctx context.Context, o ReleaseOptions) (PublishResult, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	register, err := n.register(o.Dataset)
	if err = cmp.Or(n.mayPublish(o.Dataset), err); err == nil {
		err = n.neighbours.refresh(ctx, catalogdb.Topic(o.Dataset))
	}
	if err != nil {
		return PublishResult{}, err
	}
	job := publish.Job{Disk: n.root.Disk, Catalog: n.catalog, Dataset: o.Dataset, Copies: n.copies, Replica: n.root.Folder(string(o.Dataset))}
	return n.draft(ctx, o.Dataset, catalogdb.Intent{Attrs: register.Attrs, Message: o.Message}, o.Readers, false, job.Release, func() error { return n.copies.ClearRegistered(o.Dataset) })
}

func (n *Node) register(name catalog.Name) (catalog.Register, error) {
	register, found, err := n.copies.Register(name)
	if err == nil && !found {
		err = errkind.NotFound("no files are registered for it here; `ferry registered` lists what is")
	}
	return register, err
}

// Registers yields what is registered here and not yet released, by dataset.
func (n *Node) Registers() iter.Seq2[catalog.Register, error] { return n.copies.Registers() }

// Registered yields the files of one register, by path.
func (n *Node) Registered(name catalog.Name) iter.Seq2[File, error] {
	_, err := n.register(name)
	return unless(err, func(yield func(File, error) bool) {
		for file, err := range n.copies.RegisteredFiles(name) {
			if (err != nil || file.Entry.Kind != manifest.Folder) && !yield(describeFile(&file.Entry), err) {
				return
			}
		}
	})
}

// Discard forgets the files that are registered for a dataset, and returns what they were.
func (n *Node) Discard(ctx context.Context, name catalog.Name) (catalog.Register, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	done, err := n.publishing.take(ctx, name)
	if err != nil {
		return catalog.Register{}, err
	}
	defer done()
	register, err := n.register(name)
	if err == nil {
		err = n.copies.ClearRegistered(name)
	}
	return register, err
}
