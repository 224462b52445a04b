package tabular

import (
	"slices"
	"strings"
)

// An Index finds what a table says of a file, though the table may have more folders before each path
// than the dataset has.
type Index[T any] struct {
	exact  map[string][]T
	byTail map[string][]indexEntry[T] // by the last element, and by the last two
}

type indexEntry[T any] struct {
	path  string
	value T
}

// lastElements returns up to so many of a path's last elements.
func lastElements(path string, elements int) string {
	start := len(path)
	for ; elements > 0 && start >= 0; elements-- {
		start = strings.LastIndexByte(path[:start], '/')
	}
	return path[start+1:]
}

// Add lists a path. One that is loose also stands for a file of that name in any folder.
func (x *Index[T]) Add(path string, loose bool, value T) {
	if x.exact == nil {
		x.exact, x.byTail = map[string][]T{}, map[string][]indexEntry[T]{}
	}
	path = Spelling(path)
	x.exact[path] = append(x.exact[path], value)
	for _, end := range slices.Compact([]string{lastElements(path, 1), lastElements(path, 2)}) {
		if end != path {
			x.byTail[end] = append(x.byTail[end], indexEntry[T]{path, value})
		}
	}
	if loose {
		x.exact["\x00"+lastElements(path, 1)] = append(x.exact["\x00"+lastElements(path, 1)], value)
	}
}

// Find returns what is listed under a path, or else under those that may mean it.
func (x *Index[T]) Find(path string) (found []T, exact bool) {
	path = Spelling(path)
	if found = x.exact[path]; found != nil {
		return found, true
	}
	for _, l := range x.byTail[lastElements(path, 2)] {
		if strings.HasSuffix(l.path, "/"+path) {
			found = append(found, l.value)
		}
	}
	if found == nil {
		found = x.exact["\x00"+lastElements(path, 1)]
	}
	return found, false
}
