package node

import (
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/node/internal/description"
)

// newDescriber returns what keeps the storage root's copy of the catalog.
func (n *Node) newDescriber(self peer.ID) *description.Describer {
	d := description.New(description.Options{
		Mesh: n.mesh, Self: self, Site: descriptionView{n}, Pool: n.root,
		DB: n.db, Catalog: n.catalog, Records: n.ledger.Log, Log: n.options.Logger,
	})
	n.catalog.OnFolded = d.Folded
	return d
}

// openDescription recovers what the database lacks from the storage root, and starts to keep the root's copy of the
// catalog up to date. It comes before the node answers any call or peer, which might otherwise miss a revocation or a
// dataset's readers.
func (n *Node) openDescription() {
	if !n.ledger.Self().Holds() {
		return
	}
	if err := n.description.Open(n.life); err != nil && n.root.Online() == nil {
		n.options.Logger.Warn("cannot read the storage root's copy of the catalog", "reason", err)
	}
	for _, alarm := range n.recoveryAlarms() {
		n.options.Logger.Warn(alarm.Message)
	}

	n.background(func(ctx context.Context) { n.description.Run(ctx, !n.options.Transient) })
	n.closers = append(n.closers, func() error {
		if err := n.description.Close(); err != nil && n.root.Online() == nil {
			n.options.Logger.Warn("the storage root's copy of the catalog is out of date until ferry next runs", "reason", err)
		}
		return nil
	})
}

// describePatience is how long a call waits for the storage root's copy of the catalog, which may be busy with a large
// dataset. The work then goes on in the background.
const describePatience = 10 * time.Second

// describeNow brings the storage root's copy of a dataset's records up to date before a call returns. The call has
// succeeded even if this fails, so a failure is left to the alarms.
func (n *Node) describeNow(ctx context.Context, name catalog.Name) {
	if !n.ledger.Self().Holds() {
		return
	}
	ctx, leave := n.enter(ctx)
	defer leave()
	ctx, cancel := context.WithTimeout(ctx, describePatience)
	defer cancel()
	if ctx.Err() == nil {
		_ = n.description.Describe(ctx, name)
	}
}

// descriptionAlarms says what is amiss with the storage root's copy of the catalog, and how far a recovery has got.
func (n *Node) descriptionAlarms() []Alarm {
	alarms := n.recoveryAlarms()
	if err := n.description.Failure(); err != nil {
		alarms = append(alarms, Alarm{AlarmStorage, err.Error(), "description"})
	}
	return alarms
}

func withheldAlarm(name catalog.Name) Alarm {
	message := fmt.Sprintf("the storage root's copy of the catalog lacks a record that may restrict %s, "+
		"so the dataset is not recovered until that record can be read or another site supplies it; "+
		"`ferry verify --repair %[1]s` recovers it without, and `ferry readers` should then be checked", name)
	return Alarm{AlarmStorage, message, "withheld " + string(name)}
}

// descriptionView is the [description.Site] of a node.
type descriptionView struct{ n *Node }

func (v descriptionView) Holds(name catalog.Name) (bool, error) {
	held, err := v.n.copies.HoldsAnything(name)
	if held || err != nil {
		return held, err
	}
	doom, err := v.n.catalog.DestroyOrder(name)
	if doom.Done || err != nil {
		return false, err
	}
	damaged, err := kv.Any(v.n.copies.BadCopies(name))
	if damaged || err != nil {
		return damaged, err
	}
	return v.n.archive.Has(name), nil
}

func (v descriptionView) HeldNames() iter.Seq2[catalog.Name, error] { return v.n.copies.HeldNames() }

func (v descriptionView) FolderOf(name catalog.Name, path string) string {
	if path == "" {
		return v.n.copies.Folder(name)
	}
	held, _, _ := v.n.copies.Copy(name, path) // the folder is only a hint
	return held.Folder
}

func (v descriptionView) Accept(records []record.Record) error {
	if _, _, err := v.n.ledger.Accept(records); err != nil {
		return err
	}
	for _, r := range records {
		if v.n.ledger.Log.Has(r.Position()) {
			continue
		}
		if err := v.n.ledger.AcceptVoided(r); err != nil {
			return err
		}
	}
	return nil
}

func (v descriptionView) Revoked() (revoked []peer.ID) {
	for _, member := range v.n.ledger.Members() {
		if member.Revoked {
			revoked = append(revoked, member.Subject)
		}
	}
	return revoked
}

func (v descriptionView) Recovered() { v.n.recount.Notify() }
