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

// Attrs are names and values in the order of the names, each ended by a NUL. A million of them can be
// searched without building a map for any.
type Attrs string

// PackAttrs checks attributes, and packs them.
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
		return errkind.Invalid("the value of attribute %s must be UTF-8 with no NUL, within the limit of %d bytes", name, MaxAttrValue)
	}
	return nil
}

func checkAttrsSize(count, bytes int) error {
	if count > MaxAttrs || bytes > MaxAttrBytes {
		return errkind.Invalid("%d attributes of %d bytes are over the limit of %d, or of 256 KiB together", count, bytes, MaxAttrs)
	}
	return nil
}

// Check checks attributes that came packed.
func (a Attrs) Check() error {
	count, size, last := 0, 0, ""
	for name, value := range a.All() {
		if err := checkAttr(name, value); err != nil {
			return err
		}
		if name <= last {
			break
		}
		count, size, last = count+1, size+len(name)+len(value)+2, name
	}
	if size != len(a) {
		return errkind.Invalid("the attributes are malformed")
	}
	return checkAttrsSize(count, size)
}

// All yields each name with its value.
func (a Attrs) All() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for rest := string(a); rest != ""; {
			var name, value string
			name, rest, _ = strings.Cut(rest, "\x00")
			value, rest, _ = strings.Cut(rest, "\x00")
			if !yield(name, value) {
				return
			}
		}
	}
}

// Get finds a value by its name, in any letter case.
func (a Attrs) Get(name string) (string, bool) {
	for own, value := range a.All() {
		if len(own) == len(name) && strings.EqualFold(own, name) {
			return value, true
		}
	}
	return "", false
}

// Map is never nil.
func (a Attrs) Map() map[string]string { return maps.Collect(a.All()) }

// With returns the attributes with some removed, and then some set. Names are compared in any letter case.
func (a Attrs) With(set map[string]string, unset []string) (Attrs, error) {
	if len(set)+len(unset) == 0 {
		return a, nil
	}
	all, gone := a.Map(), slices.AppendSeq(slices.Clip(unset), maps.Keys(set))
	maps.DeleteFunc(all, func(name, _ string) bool {
		return slices.ContainsFunc(gone, func(other string) bool { return strings.EqualFold(name, other) })
	})
	maps.Copy(all, set)
	return PackAttrs(all)
}
