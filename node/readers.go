package node

import (
	"context"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/node/internal/access"
)

// Everyone stands for all members in a list of readers.
const Everyone = "*"

// Readers are the members who may have a dataset's files and their list. Admins always may.
type Readers struct {
	Dataset  catalog.Name `json:"dataset"`
	Everyone bool         `json:"everyone"`
	Groups   []string     `json:"groups"`
	Members  []string     `json:"members"`
	Warnings []string     `json:"warnings,omitempty"`
}

// ReaderOptions change a dataset's readers. Each list has names of groups and members, or [Everyone].
type ReaderOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Set, unless it is nil, replaces the readers before Add and Remove are applied.
	Set    *[]string `json:"set,omitempty"`
	Add    []string  `json:"add,omitempty"`
	Remove []string  `json:"remove,omitempty"`
}

// Readers returns who may read a dataset.
func (n *Node) Readers(ctx context.Context, name catalog.Name) (Readers, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	_, err := n.lookup.Dataset(ctx, name)
	return n.describeReaders(name, n.access.Readers(name)), err
}

// SetReaders widens or narrows a dataset's readers, even after the dataset has been closed. This member must be a
// reader and may publish in the dataset's scope. It always remains a reader.
func (n *Node) SetReaders(ctx context.Context, o ReaderOptions) (Readers, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	change := access.ReaderChange{Set: o.Set, Add: o.Add, Remove: o.Remove}
	readers, err := n.publisher.SetReaders(ctx, o.Dataset, change)
	return n.describeReaders(o.Dataset, readers), err
}

func (n *Node) describeReaders(name catalog.Name, readers catalogdb.Access) Readers {
	return Readers{
		Dataset:  name,
		Everyone: readers.Open,
		Groups:   nonNil(readers.Groups),
		Members:  n.ledger.SortedNames(readers.Members),
		Warnings: n.access.WarnOfEmptyGroups(readers),
	}
}
