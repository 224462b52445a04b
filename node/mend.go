package node

import (
	"context"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
)

// MendOptions name a dataset that lacks a publication, or lacks a publication's list of files.
type MendOptions struct {
	Dataset catalog.Name `json:"dataset"`
	Message string       `json:"message,omitempty"`
	// DryRun only says what would be done.
	DryRun bool `json:"dry_run,omitempty"`
}

// A LostPublication is a publication that a mending has written off or restored.
type LostPublication struct {
	Version catalog.Version `json:"version"`
	// By is the name of the publication's author. It is empty, like the remaining fields, if the publication's record
	// has not arrived either.
	By   string    `json:"by,omitempty"`
	Time time.Time `json:"time,omitzero"`
	catalog.Changes
}

// A MendResult describes the dataset after a mending, and names up to a thousand publications of each kind.
type MendResult struct {
	catalog.Dataset
	WrittenOff []LostPublication `json:"written_off"`
	Restored   []LostPublication `json:"restored"`
	Warnings   []string          `json:"warnings,omitempty"`
}

// Mend makes a dataset whole again. It writes off each publication whose list of files, or whose record, no site in
// reach has. It deletes nothing, and a publication that turns up later is restored. Mend fails if nothing is missing.
// This member must have the right to publish in the dataset's scope.
func (n *Node) Mend(ctx context.Context, o MendOptions) (MendResult, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	if err := n.publisher.CheckOwner(ctx, o.Dataset); err != nil {
		return MendResult{}, err
	}

	warnings := n.publisher.CatchUpBeforeMending(ctx, o.Dataset)
	plan, err := n.mender.Mend(ctx, o.Dataset, o.Message, o.DryRun)
	if err != nil {
		return MendResult{}, err
	}

	result := MendResult{
		WrittenOff: n.describeLost(plan.Lost),
		Restored:   n.describeLost(plan.Found),
		Warnings:   warnings,
	}
	result.Dataset, err = n.catalog.Dataset(o.Dataset)
	result.Restricted = n.access.Restricted(o.Dataset)
	return result, err
}

func (n *Node) describeLost(publications []catalogdb.MissingPublication) []LostPublication {
	described := []LostPublication{}
	for _, p := range firstOf(publications, maxNamed) {
		lost := LostPublication{Version: catalogdb.VersionAfter(p.ID), Time: p.Time, Changes: p.Changes}
		if p.Author != "" {
			lost.By = n.ledger.Name(p.Author)
		}
		described = append(described, lost)
	}
	return described
}
