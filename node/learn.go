package node

import (
	"context"
	"errors"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
)

// learnPattern checks a pattern, and catches up on what it could match.
func (n *Node) learnPattern(ctx context.Context, pattern catalog.Pattern) (catalog.Pattern, error) {
	pattern, err := catalog.ParsePattern(string(pattern))
	if err != nil {
		return "", err
	}
	var topics []record.Topic
	if name, err := catalog.ParseName(string(pattern)); err == nil {
		topics = append(topics, catalogdb.Topic(name))
	} else if scope := pattern.Scope(); scope != "" {
		topics = append(topics, record.Topic{Scope: scope})
	}
	return pattern, n.neighbours.refresh(ctx, topics...)
}

// learn checks a dataset's name, and catches up on its publications.
func (n *Node) learn(ctx context.Context, name catalog.Name) (catalog.Dataset, error) {
	if _, err := catalog.ParseName(string(name)); err != nil {
		return catalog.Dataset{}, err
	}
	known := func() bool { return n.catalog.Has(name) }
	err := n.neighbours.consult(ctx, known, catalogdb.Topic(name))
	if errors.As(err, new(*unreachableError)) && !known() {
		return catalog.Dataset{}, errkind.NotFound("the dataset is not known here, and %w", err)
	}
	if err := n.neighbours.tolerate(err); err != nil {
		return catalog.Dataset{}, err
	}
	if !known() { // so that there are names to suggest
		ctx, cancel := context.WithTimeout(ctx, longGrace)
		defer cancel()
		_ = n.neighbours.refresh(ctx, record.Topic{Scope: name.Scope()})
		if !slices.Contains(n.ledger.Log.Scopes(), name.Scope()) {
			_ = n.neighbours.refresh(ctx)
		}
	}
	return n.catalog.Dataset(name)
}

// learnReadable is learn for a dataset whose files, or their list, this member wants.
func (n *Node) learnReadable(ctx context.Context, name catalog.Name) (catalog.Dataset, error) {
	dataset, err := n.learn(ctx, name)
	if err == nil {
		err = n.mayServe(ctx, name)
	}
	return dataset, err
}

// learnPresent is learnReadable for a dataset that must not have been withdrawn.
func (n *Node) learnPresent(ctx context.Context, name catalog.Name) (catalog.Dataset, error) {
	return n.learnVersion(ctx, name, "")
}

// learnVersion is learnPresent, unless a version is given.
func (n *Node) learnVersion(ctx context.Context, name catalog.Name, version catalog.Version) (catalog.Dataset, error) {
	dataset, err := n.learnReadable(ctx, name)
	if err == nil && dataset.Withdrawn && version == "" {
		err = errkind.NotFound("the dataset has been withdrawn; `ferry log` lists its versions, which `ferry get --version` may still bring")
	}
	return dataset, err
}
