package manifest

import (
	"iter"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Limits on the attributes of one file or dataset.
const (
	MaxAttrs     = 256
	MaxAttrValue = 4096
	MaxAttrBytes = 256 << 10
)

// Attrs holds the attributes of a file or dataset, packed into a string: name, NUL, value, NUL and so on, sorted by
// name. In this form the attributes of a million files can be searched without building a map for each.
type Attrs string

// PackAttrs validates and packs attributes. If they are valid but over the limit on their number or total size, it
// returns the packed attributes together with the error.
func PackAttrs(attrs map[string]string) (Attrs, error) {
	var packed strings.Builder
	for _, name := range slices.Sorted(maps.Keys(attrs)) {
		if err := checkAttr(name, attrs[name]); err != nil {
			return "", err
		}
		packed.WriteString(name + "\x00" + attrs[name] + "\x00")
	}
	return Attrs(packed.String()), checkAttrsSize(len(attrs), packed.Len())
}

func checkAttr(name, value string) error {
	if err := trust.CheckName("attribute name", name); err != nil {
		return err
	}
	if len(value) > MaxAttrValue || !utf8.ValidString(value) || strings.IndexByte(value, 0) >= 0 {
		return errkind.Invalid(
			"the value of attribute %s must be UTF-8 with no NUL, within the limit of %d bytes", name, MaxAttrValue)
	}
	return nil
}

func checkAttrsSize(count, bytes int) error {
	if count > MaxAttrs || bytes > MaxAttrBytes {
		return errkind.Invalid(
			"%d attributes of %d bytes are over the limit of %d, or of 256 KiB together", count, bytes, MaxAttrs)
	}
	return nil
}

// Check validates attributes that arrived already packed.
func (a Attrs) Check() error {
	var count, size int
	var previous string
	for name, value := range a.All() {
		if err := checkAttr(name, value); err != nil {
			return err
		}
		if name <= previous {
			break // the names are out of order, and the check of the size below fails
		}
		count++
		size += len(name) + len(value) + 2
		previous = name
	}

	if size != len(a) {
		return errkind.Invalid("the attributes are malformed")
	}
	return checkAttrsSize(count, size)
}

// All yields each name with its value.
func (a Attrs) All() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		rest := string(a)
		for rest != "" {
			var name, value string
			name, rest, _ = strings.Cut(rest, "\x00")
			value, rest, _ = strings.Cut(rest, "\x00")
			if !yield(name, value) {
				return
			}
		}
	}
}

// Get returns the value of an attribute. It ignores the letter case of the name.
func (a Attrs) Get(name string) (string, bool) {
	for own, value := range a.All() {
		if len(own) == len(name) && strings.EqualFold(own, name) {
			return value, true
		}
	}
	return "", false
}

// Map returns the attributes as a new map, which is never nil.
func (a Attrs) Map() map[string]string { return maps.Collect(a.All()) }

// With returns a copy of the attributes without the names in unset, and with the values in set. It ignores the letter
// case of names.
func (a Attrs) With(set map[string]string, unset []string) (Attrs, error) {
	if len(set)+len(unset) == 0 {
		return a, nil
	}

	all := a.Map()
	changed := slices.AppendSeq(slices.Clip(unset), maps.Keys(set))
	maps.DeleteFunc(all, func(name, _ string) bool {
		return slices.ContainsFunc(changed, func(other string) bool { return strings.EqualFold(name, other) })
	})
	maps.Copy(all, set)
	return PackAttrs(all)
}
