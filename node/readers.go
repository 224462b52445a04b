package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer"
)

// Everyone stands for all members in a list of readers.
const Everyone = "*"

// Readers are who may have a dataset's files and their list, beside the admins.
type Readers struct {
	Dataset  catalog.Name `json:"dataset"`
	Everyone bool         `json:"everyone"`
	Groups   []string     `json:"groups"`
	Members  []string     `json:"members"`
	Warnings []string     `json:"warnings,omitempty"`
}

// ReaderOptions change them. Each list has names of groups and members, or [Everyone].
type ReaderOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Set, unless it is nil, replaces them before the others are applied.
	Set    *[]string `json:"set,omitempty"`
	Add    []string  `json:"add,omitempty"`
	Remove []string  `json:"remove,omitempty"`
}

// access returns who may read a dataset. If that cannot be found out, only admins may.
func (n *Node) access(name catalog.Name) catalogdb.Access {
	said, err := n.catalog.Statements(name)
	if err != nil {
		return catalogdb.Access{}
	}
	return decide.Readers(said, meshView{n}.Member)
}

// readers returns what tells whether a member is one of a dataset's.
func (n *Node) readers(name catalog.Name) func(peer.ID) bool {
	access := n.access(name)
	return func(id peer.ID) bool { return access.Open || decide.Reads(access, meshView{n}.Member(id).Certificate) }
}

// mayRead returns nil if this site lets a member, or itself, have a dataset's files and their list.
func (n *Node) mayRead(id peer.ID, name catalog.Name) error {
	doom, err := n.catalog.DestroyOrder(name)
	switch {
	case err != nil:
		return err
	case id != n.host.ID() && n.links.Denies(id):
		return errkind.Denied("it denies %s", n.ledger.Name(id))
	case doom.Done:
		return errkind.NotFound("the dataset has been destroyed")
	case !n.catalog.Has(name):
		return transfer.ErrUnheard
	case !n.readers(name)(id):
		return errkind.Denied("%s is not among the dataset's readers; `ferry readers` lists them", n.ledger.Name(id))
	default:
		return nil
	}
}

// Readers returns a dataset's.
func (n *Node) Readers(ctx context.Context, name catalog.Name) (Readers, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	_, err := n.learn(ctx, name)
	return n.describeReaders(name, n.access(name)), err
}

func (n *Node) describeReaders(name catalog.Name, a catalogdb.Access) Readers {
	r := Readers{Dataset: name, Everyone: a.Open, Groups: append([]string{}, a.Groups...), Members: []string{}}
	for _, id := range a.Members {
		r.Members = append(r.Members, n.ledger.Name(id))
	}
	slices.Sort(r.Members)
	for _, group := range a.Groups {
		if !n.isGroup(group) {
			r.Warnings = append(r.Warnings, fmt.Sprintf("%s is taken for a group, and no member is in it yet", group))
		}
	}
	return r
}

func (n *Node) isGroup(name string) bool {
	return slices.ContainsFunc(n.ledger.Members(), func(m trust.Member) bool { return slices.Contains(m.Groups, name) })
}

// SetReaders widens or narrows a dataset's, even after it has been closed. That takes a reader who may publish in
// its scope, and who remains a reader.
func (n *Node) SetReaders(ctx context.Context, o ReaderOptions) (Readers, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	err := n.mayPublish(o.Dataset)
	if err == nil {
		_, err = n.learnReadable(ctx, o.Dataset)
	}
	if err != nil {
		return Readers{}, err
	}
	done, err := n.publishing.take(ctx, o.Dataset)
	if err != nil {
		return Readers{}, err
	}
	defer done()
	_, err = n.changeReaders(ctx, o)
	return n.describeReaders(o.Dataset, n.access(o.Dataset)), err
}

// changeReaders is called in the dataset's turn, and returns what its next publication must say. A dataset that
// exists is narrowed at once, before any new file is taken in.
func (n *Node) changeReaders(ctx context.Context, o ReaderOptions) (*catalogdb.Access, error) {
	old := n.access(o.Dataset)
	next, err := n.amendAccess(old, o)
	switch {
	case err != nil:
		return nil, err
	case next.Same(old) && old.Serial == 0:
		return nil, nil
	case next.Same(old):
		return &old, nil
	case n.catalog.Has(o.Dataset):
		err = n.decree(ctx, o.Dataset, catalogdb.ControlRecord{Access: &next})
	}
	return &next, err
}

func (n *Node) amendAccess(old catalogdb.Access, o ReaderOptions) (a catalogdb.Access, err error) {
	if o.Set == nil && len(o.Add)+len(o.Remove) == 0 {
		return old, nil
	} else if o.Set == nil {
		a = catalogdb.Access{Open: old.Open, Groups: slices.Clone(old.Groups), Members: slices.Clone(old.Members)}
	}
	a.Serial = old.Serial + 1
	if a.Open && len(o.Remove) > 0 {
		return a, errors.New("every member may read it, so none can be taken out; name those who may with --set")
	}
	for _, name := range slices.Concat(*cmp.Or(o.Set, new([]string)), o.Add) {
		if member, memberErr := n.findKnown(name); name == Everyone {
			a.Open = true
		} else if memberErr == nil && !n.isGroup(name) {
			a.Members = append(a.Members, member.Subject)
		} else {
			a.Groups, err = append(a.Groups, name), cmp.Or(err, trust.CheckName("reader", name))
		}
	}
	for _, name := range o.Remove {
		before := len(a.Groups) + len(a.Members)
		a.Groups = slices.DeleteFunc(a.Groups, func(group string) bool { return group == name })
		a.Members = slices.DeleteFunc(a.Members, func(id peer.ID) bool { return strings.EqualFold(n.ledger.Name(id), name) })
		if len(a.Groups)+len(a.Members) == before {
			err = cmp.Or(err, errkind.NotFound("%.80q is not in the list of readers; `ferry readers` shows it", name))
		}
	}
	if self := n.ledger.Self(); a.Open {
		a.Groups, a.Members = nil, nil
	} else if !decide.Reads(a, self.Certificate) {
		a.Members = append(a.Members, self.Subject)
	}
	a.Groups, a.Members = slices.Compact(slices.Sorted(slices.Values(a.Groups))), slices.Compact(slices.Sorted(slices.Values(a.Members)))
	return a, err
}

func (n *Node) decree(ctx context.Context, name catalog.Name, d catalogdb.ControlRecord) error {
	r, err := n.ledger.Sign(record.Decree, catalogdb.Topic(name), wire.Encode(d))
	if err == nil {
		n.describeNow(ctx, name)
		n.neighbours.tell(ctx, r)
	}
	return err
}

// accessFor is changeReaders for a publication, which leaves them as they are unless it names some.
func (n *Node) accessFor(ctx context.Context, name catalog.Name, readers []string) (*catalogdb.Access, error) {
	if err := n.mayRead(n.host.ID(), name); err != nil && !errors.Is(err, transfer.ErrUnheard) {
		return nil, err
	}
	o := ReaderOptions{Dataset: name}
	if len(readers) > 0 {
		o.Set = &readers
	}
	return n.changeReaders(ctx, o)
}
