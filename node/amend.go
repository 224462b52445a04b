package node

import (
	"context"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/publisher"
)

// FileAttrs are the ways of giving attributes to files. Where they disagree, a later field wins.
type FileAttrs struct {
	// EachFile is set on all the files.
	EachFile map[string]string `json:"each_file,omitempty"`
	// Patterns are regular expressions whose named groups become attributes. Each is tried on a file's name, and then
	// on its path.
	Patterns []string   `json:"patterns,omitempty"`
	Table    []AttrsRow `json:"table,omitempty"`
}

// An AttrsRow has the attributes of one file.
type AttrsRow struct {
	// Path may have more leading folders than the file has in the dataset. If no row has a folder, a row applies to a
	// file of its name in any folder.
	Path  Path              `json:"path"`
	Attrs map[string]string `json:"attrs"`
}

func (a FileAttrs) internal() publisher.FileAttrs {
	table := convertEach(a.Table, func(row AttrsRow) publisher.AttrsRow {
		return publisher.AttrsRow{Path: string(row.Path), Attrs: row.Attrs}
	})
	return publisher.FileAttrs{EachFile: a.EachFile, Patterns: a.Patterns, Table: table}
}

// AttrOptions correct the attributes of a dataset, of some of its files, or of both.
type AttrOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Attrs are set on the dataset, and the keys in Unset are removed from it.
	Attrs map[string]string `json:"attrs,omitempty"`
	Unset []string          `json:"unset,omitempty"`
	// The chosen files lose the keys in FileUnset, and get FileAttrs.
	Choice
	FileAttrs
	FileUnset []string `json:"file_unset,omitempty"`
	Message   string   `json:"message,omitempty"`
}

// SetAttrs publishes new attributes. It reads no file, and no site has to fetch any file again.
func (n *Node) SetAttrs(ctx context.Context, o AttrOptions) (PublishResult, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	selection, err := o.selection()
	if err != nil {
		return PublishResult{}, err
	}

	fileAttrs := o.FileAttrs.internal()
	fileAttrs.Unset = o.FileUnset
	intent := catalogdb.Intent{Attrs: o.Attrs, Unset: o.Unset, Message: o.Message}
	result, err := n.publisher.SetAttrs(ctx, o.Dataset, intent, selection, fileAttrs)
	return describePublishing(result), err
}

// WithdrawOptions say which files leave a dataset.
type WithdrawOptions struct {
	Dataset catalog.Name `json:"dataset"`
	Choice
	// All withdraws the dataset as a whole. It must be set if, and only if, no files are chosen.
	All     bool   `json:"all,omitempty"`
	Message string `json:"message,omitempty"`
}

// Withdraw takes files out of a dataset. Each site sets its copies aside, and earlier versions still list the files.
func (n *Node) Withdraw(ctx context.Context, o WithdrawOptions) (PublishResult, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	selection, err := o.selection()
	if err != nil {
		return PublishResult{}, err
	}
	if o.All != selection.PassesAll() {
		return PublishResult{}, errkind.Invalid("choose some files, or else give --all for the whole dataset")
	}

	result, err := n.publisher.Withdraw(ctx, o.Dataset, selection, o.Message)
	return describePublishing(result), err
}

// CloseOptions name a dataset that is to change no more.
type CloseOptions struct {
	Dataset catalog.Name `json:"dataset"`
	Message string       `json:"message,omitempty"`
	// Force closes the dataset even if sites that may know of other publications do not answer.
	Force bool `json:"force,omitempty"`
}

// CloseDataset ends a dataset for good. Any publication that this node has not heard of becomes void. So CloseDataset
// first asks the sites that may publish into the dataset or that hold it. Unless it is forced, it refuses if one of
// those sites does not answer.
func (n *Node) CloseDataset(ctx context.Context, o CloseOptions) (PublishResult, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	result, err := n.publisher.Close(ctx, n.witnesses, o.Dataset, o.Message, o.Force)
	return describePublishing(result), err
}
