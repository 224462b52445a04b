package node

import (
	"context"
	"errors"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/replica"
)

// CloseOptions name a dataset that is to change no more.
type CloseOptions struct {
	Dataset catalog.Name `json:"dataset"`
	Message string       `json:"message,omitempty"`
	// Force closes the dataset even if sites that may know of other publications do not answer.
	Force bool `json:"force,omitempty"`
}

// CloseDataset ends a dataset for good. Any publication that this node has not heard of becomes void. So it first asks
// the sites that may publish into the dataset or that hold it, and refuses if one does not answer, unless it is forced.
func (n *Node) CloseDataset(ctx context.Context, o CloseOptions) (PublishResult, error) {
	ctx, leave := n.enter(ctx)
	defer leave()

	if err := n.mayPublish(o.Dataset); err != nil {
		return PublishResult{}, err
	}
	if _, err := n.learnReadable(ctx, o.Dataset); err != nil {
		return PublishResult{}, err
	}
	intent := catalogdb.Intent{Message: o.Message, Closes: true}
	if _, err := n.catalog.Draft(o.Dataset, intent); err != nil { // nobody need be asked about what cannot be done
		return PublishResult{}, err
	}

	if err := n.transfer.Resolve(ctx, o.Dataset); err != nil { // not even forcing helps while a list of files is missing
		return PublishResult{}, err
	}

	hearing, err := n.witnesses.BeforeClosing(ctx, o.Dataset)
	if err != nil {
		return PublishResult{}, err
	}
	warnings, err := hearing.Verdict(o.Force, "any publication that this site has not heard of becomes void")
	if err != nil {
		return PublishResult{}, err
	}

	refuseConflicts := func(context.Context, *replica.Draft) error {
		dataset, err := n.catalog.Dataset(o.Dataset)
		if err == nil && dataset.Conflicts > 0 {
			return errors.New("it has conflicts, which could then never be settled; `ferry conflicts` lists them")
		}
		return err
	}
	result, err := n.draft(ctx, o.Dataset, intent, nil, true, refuseConflicts, func() error { return nil })
	result.Warnings = append(result.Warnings, warnings...)
	return result, err
}
