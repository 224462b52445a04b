package node

import (
	"context"
	"iter"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/node/internal/publish"
)

// Register is like [Node.Publish], but keeps the files private until [Node.Release]. The result's Files and Bytes count
// all that is registered for the dataset so far.
func (n *Node) Register(ctx context.Context, o PublishOptions) (PublishResult, error) {
	return n.scan(ctx, o, publish.Register)
}

// ReleaseOptions name a dataset that has registered files.
type ReleaseOptions struct {
	Dataset catalog.Name `json:"dataset"`
	Message string       `json:"message,omitempty"`
	// Readers is as in [PublishOptions].
	Readers []string `json:"readers,omitempty"`
}

// Release publishes all the files that are registered for a dataset, in one publication.
func (n *Node) Release(ctx context.Context, o ReleaseOptions) (PublishResult, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	result, err := n.publisher.Release(ctx, o.Dataset, o.Message, o.Readers)
	return describePublishing(result), err
}

// Registers yields a summary for each dataset that has files registered here and not yet released.
func (n *Node) Registers() iter.Seq2[catalog.Register, error] { return n.copies.Registers() }

// Registered yields the files that are registered for one dataset, by path.
func (n *Node) Registered(name catalog.Name) iter.Seq2[File, error] {
	if _, err := n.publisher.Register(name); err != nil {
		return failedSeq[File](err)
	}
	return func(yield func(File, error) bool) {
		for file, err := range n.copies.RegisteredFiles(name) {
			if err == nil && file.Entry.Kind == manifest.Folder {
				continue
			}
			if !yield(describeFile(&file.Entry), err) {
				return
			}
		}
	}
}

// Discard forgets the files that are registered for a dataset, and returns their summary. It deletes no file.
func (n *Node) Discard(ctx context.Context, name catalog.Name) (catalog.Register, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	return n.publisher.Discard(ctx, name)
}
