package access

import (
	"errors"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Everyone stands for all members in a list of readers.
const Everyone = "*"

// A ReaderChange edits a dataset's readers. Each list has names of groups and members, or [Everyone].
type ReaderChange struct {
	// Set, unless it is nil, replaces the readers before Add and Remove are applied.
	Set    *[]string
	Add    []string
	Remove []string
}

// ApplyChange returns the readers that result from a change. This node always stays a reader, so that it cannot lock
// itself out.
func (c *Checker) ApplyChange(old catalogdb.Access, change ReaderChange) (catalogdb.Access, error) {
	if change.Set == nil && len(change.Add)+len(change.Remove) == 0 {
		return old, nil
	}

	next := catalogdb.Access{Serial: old.Serial + 1}
	added := change.Add
	if change.Set == nil {
		next.Open = old.Open
		next.Groups = slices.Clone(old.Groups)
		next.Members = slices.Clone(old.Members)
	} else {
		added = slices.Concat(*change.Set, change.Add)
	}
	if next.Open && len(change.Remove) > 0 {
		return old, errors.New("every member may read it, so none can be taken out; name those who may with --set")
	}

	for _, name := range added {
		if err := c.addReader(&next, name); err != nil {
			return old, err
		}
	}
	for _, name := range change.Remove {
		if err := c.removeReader(&next, name); err != nil {
			return old, err
		}
	}

	if next.Open {
		return catalogdb.Access{Serial: next.Serial, Open: true}, nil
	}
	if self := c.Ledger.Self(); !decide.Reads(next, self.Certificate) {
		next.Members = append(next.Members, self.Subject)
	}
	slices.Sort(next.Groups)
	slices.Sort(next.Members)
	next.Groups = slices.Compact(next.Groups)
	next.Members = slices.Compact(next.Members)
	return next, nil
}

// addReader adds a member or a group. A name that no member has is taken for a group, which may be yet to come.
func (c *Checker) addReader(readers *catalogdb.Access, name string) error {
	if name == Everyone {
		readers.Open = true
		return nil
	}
	if member, err := c.Ledger.FindActive(name); err == nil && !c.Ledger.IsGroup(name) {
		readers.Members = append(readers.Members, member.Subject)
		return nil
	}
	readers.Groups = append(readers.Groups, name)
	return trust.CheckName("reader", name)
}

func (c *Checker) removeReader(readers *catalogdb.Access, name string) error {
	before := len(readers.Groups) + len(readers.Members)
	readers.Groups = slices.DeleteFunc(readers.Groups, func(group string) bool { return group == name })
	readers.Members = slices.DeleteFunc(readers.Members, func(id peer.ID) bool {
		return strings.EqualFold(c.Ledger.Name(id), name)
	})

	if len(readers.Groups)+len(readers.Members) == before {
		return errkind.NotFound("%.80q is not in the list of readers; `ferry readers` shows it", name)
	}
	return nil
}

// WarnOfEmptyGroups returns a warning for each group of readers that has no member, since its name may be misspelt.
func (c *Checker) WarnOfEmptyGroups(readers catalogdb.Access) (warnings []string) {
	for _, group := range readers.Groups {
		if !c.Ledger.IsGroup(group) {
			warnings = append(warnings, group+" is taken for a group, and no member is in it yet")
		}
	}
	return warnings
}
