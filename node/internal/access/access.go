// Package access answers the question "may this member, or this HTTP caller, do that here?".
//
// The rules themselves are pure functions in package decide. A [Checker] gives them the facts: the dataset's readers
// from the catalog, the member's certificate from the ledger, and the site's list of denied members.
//
// A request that arrives over TCP carries a caller in its context (see [WithCaller]), and may do only what both the
// caller and this node may do. A call from Go, or over the home's socket, has no caller and has all of the node's
// rights.
package access

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/transfer"
)

// A Checker checks rights against the records that the node has now. It keeps no state, so a change of rights takes
// effect as soon as its record arrives.
type Checker struct {
	Catalog *catalogdb.Catalog
	Ledger  *ledger.Ledger
	Links   *link.Table
}

// Readers returns who may read a dataset. If the database cannot be read, only admins may.
func (c *Checker) Readers(name catalog.Name) catalogdb.Access {
	readers, _ := c.readers(name)
	return readers
}

func (c *Checker) readers(name catalog.Name) (catalogdb.Access, error) {
	statements, err := c.Catalog.Statements(name)
	if err != nil {
		return catalogdb.Access{}, err
	}
	return decide.Readers(statements, c.Ledger.MemberOrGuest), nil
}

// Restricted reports whether only some members may read a dataset. It returns true if the database cannot be read.
func (c *Checker) Restricted(name catalog.Name) bool { return !c.Readers(name).Open }

// CheckRestricted is [Checker.Restricted] for a caller that must not act on a guess.
func (c *Checker) CheckRestricted(name catalog.Name) (bool, error) {
	readers, err := c.readers(name)
	return err == nil && !readers.Open, err
}

// ReaderTest returns a function that reports whether a member is among a dataset's readers. The function goes on using
// the readers that the dataset has now.
func (c *Checker) ReaderTest(name catalog.Name) func(peer.ID) bool {
	readers := c.Readers(name)
	return func(id peer.ID) bool {
		return readers.Open || decide.Reads(readers, c.Ledger.MemberOrGuest(id).Certificate)
	}
}

// IsReader reports whether a member is among a dataset's readers.
func (c *Checker) IsReader(id peer.ID, name catalog.Name) bool { return c.ReaderTest(name)(id) }

// Denies reports whether this site's settings deny another member all service.
func (c *Checker) Denies(id peer.ID) bool { return id != c.Ledger.SelfID() && c.Links.Denies(id) }

// MayRead returns nil if this site lets a member, which may be itself, have a dataset's files and their list.
func (c *Checker) MayRead(id peer.ID, name catalog.Name) error {
	order, err := c.Catalog.DestroyOrder(name)
	switch {
	case err != nil:
		return err
	case c.Denies(id):
		return errkind.Denied("it denies %s", c.Ledger.Name(id))
	case order.Done:
		return errkind.NotFound("the dataset has been destroyed")
	case !c.Catalog.Has(name):
		return transfer.ErrUnknownDataset
	case !c.IsReader(id, name):
		return errkind.Denied("%s is not among the dataset's readers; `ferry readers` lists them", c.Ledger.Name(id))
	default:
		return nil
	}
}

// SelfMayRead is [Checker.MayRead] for this node.
func (c *Checker) SelfMayRead(name catalog.Name) error { return c.MayRead(c.Ledger.SelfID(), name) }

// MayServe returns nil if both this node and the caller in ctx, if there is one, may read a dataset.
func (c *Checker) MayServe(ctx context.Context, name catalog.Name) error {
	if caller, remote := CallerOf(ctx); remote {
		if caller.Only != "" && !caller.Only.Match(name) {
			return errkind.Denied("this token is only for %s", caller.Only)
		}
		if !decide.Reads(c.Readers(name), caller.Certificate) {
			return errkind.Denied("%.200s is not among the dataset's readers", caller.Name)
		}
	}
	return c.SelfMayRead(name)
}

// MayPublish returns nil if a dataset's name is well formed, and this node may publish in its scope.
func (c *Checker) MayPublish(name catalog.Name) error {
	if _, err := catalog.ParseName(string(name)); err != nil {
		return err
	}
	self := c.Ledger.Self()
	if err := self.CheckActive(time.Now()); err != nil {
		return err
	}
	return decide.MayPublish(self.Certificate, name.Scope())
}

// MayHold returns nil if this node may keep replicas, which a guest may not.
func (c *Checker) MayHold() error {
	if self := c.Ledger.Self(); !self.IsSite() {
		return errkind.Denied("%s is a guest, and keeps no replicas; `ferry get` makes a plain copy", self.Name)
	}
	return nil
}

// DefaultGroup returns the group whose share of the links this node's transfers of a dataset use, unless the user
// names another group.
func (c *Checker) DefaultGroup(name catalog.Name) string {
	group, _ := decide.ShareGroup(c.Ledger.Self().Certificate, name.Scope(), "") // Only a named group can be refused.
	return group
}
