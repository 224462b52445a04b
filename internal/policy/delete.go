package policy

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ferrymesh/ferry/internal/trust"
)

// ErrLastCopy is the refusal to delete what nobody else keeps.
var ErrLastCopy = errors.New("no other site vouches for it")

// A Keeper is a site that has checked its copy of some files, and promised to keep it.
type Keeper struct {
	trust.Member
	Disk, Tape bool
}

// A Deletion is a site's wish to delete some files from its disk.
type Deletion struct {
	Site trust.Member
	// Rules are those in force for the dataset. One that counts the copy must hold without it.
	Rules []Rule
	// Awaited must hold too, whether or not they count it.
	Awaited []Rule
}

// Check returns nil if the files may go, given who keeps them. The site itself is a keeper if its own tape does.
func (d Deletion) Check(keepers []Keeper) error {
	if len(keepers) == 0 {
		return ErrLastCopy
	}
	counting := slices.DeleteFunc(slices.Clone(d.Rules), func(r Rule) bool { return r.Tape || !r.Covers(d.Site) })
	for _, rule := range slices.Concat(counting, d.Awaited) {
		groups := map[string]bool{}
		for _, k := range keepers {
			if rule.Covers(k.Member) && (rule.Tape && k.Tape || !rule.Tape && k.Disk) {
				groups[rule.group(k.Member)] = true
			}
		}
		if len(groups) < rule.Copies {
			return fmt.Errorf("rule %s needs %s, and would have %d", rule.ID, rule.Asks(), len(groups))
		}
	}
	return nil
}
