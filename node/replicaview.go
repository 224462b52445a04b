package node

import (
	"context"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
)

// replicaView is the [replica.Site] of a node.
type replicaView struct{ n *Node }

func (v replicaView) Reserve(ctx context.Context, name catalog.Name, bytes int64) (func(), error) {
	_, release, err := v.n.quota.Reserve(ctx, name, bytes, false)
	return release, err
}

func (v replicaView) Fetch(name catalog.Name) catalogdb.Fetch { return v.n.transfer.Fetch(name) }

func (v replicaView) Arrived(ctx context.Context, name catalog.Name, items []manifest.Item) []error {
	objections := v.n.hooks.GateAll(ctx, name, items)
	var passed []manifest.Item
	for i, item := range items {
		if objections == nil || objections[i] == nil {
			passed = append(passed, item)
		}
	}
	if err := v.n.oweReceipts(name, passed); err != nil {
		return slices.Repeat([]error{err}, len(items))
	}
	return objections
}

func (v replicaView) Changed(name catalog.Name, pages ...chunk.Hash) {
	v.n.transfer.Touch(name, pages...)
	v.n.description.HoldingsChanged(name)
}

func (v replicaView) Grown(name catalog.Name) {
	v.n.announce(name)
	v.n.description.HoldingsChanged(name)
	v.n.bus.Publish(func() Event { return Event{Kind: EventFiles, Dataset: name} })
	v.n.archive.Notice(name)
	v.n.placement.Notice(name)
	v.n.risks.Notice(name)
}

func (v replicaView) Lost(bad replica.BadCopy) {
	v.n.raise([]Alarm{damageAlarm(bad)}, false)
	v.Shrunk(bad.Dataset)
}

func (v replicaView) Shrunk(name catalog.Name) {
	v.n.reconciler.notice(name)
	v.n.placement.Review(name)
	v.n.risks.NoticeLoss(name)
}

// Restricted reports whether only some members may read a dataset.
func (v replicaView) Restricted(name catalog.Name) (bool, error) {
	statements, err := v.n.catalog.Statements(name)
	if err != nil {
		return false, err
	}
	return !decide.Readers(statements, meshView(v).Member).Open, nil
}

func (v replicaView) NeedsRecovery() { v.n.deletion.NeedsRecovery() }
