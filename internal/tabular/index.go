package tabular

import (
	"slices"
	"strings"
)

// An Index finds what a table says of a file, though the table may have more folders before each path
// than the dataset has.
type Index[T any] struct {
	exact  map[string][]T
	byTail map[string][]listed[T] // by the last element, and by the last two
}

type listed[T any] struct {
	path  string
	value T
}

// tail returns up to so many of a path's last elements.
func tail(path string, elements int) string {
	start := len(path)
	for ; elements > 0 && start >= 0; elements-- {
		start = strings.LastIndexByte(path[:start], '/')
	}
	return path[start+1:]
}

// Add lists a path. One that is loose also stands for a file of that name in any folder.
func (x *Index[T]) Add(path string, loose bool, value T) {
	if x.exact == nil {
		x.exact, x.byTail = map[string][]T{}, map[string][]listed[T]{}
	}
	path = Spelling(path)
	x.exact[path] = append(x.exact[path], value)
	for _, end := range slices.Compact([]string{tail(path, 1), tail(path, 2)}) {
		if end != path {
			x.byTail[end] = append(x.byTail[end], listed[T]{path, value})
		}
	}
	if loose {
		x.exact["\x00"+tail(path, 1)] = append(x.exact["\x00"+tail(path, 1)], value)
	}
}

// Find returns what is listed under a path, or else under those that may mean it.
func (x *Index[T]) Find(path string) (found []T, exact bool) {
	path = Spelling(path)
	if found = x.exact[path]; found != nil {
		return found, true
	}
	for _, l := range x.byTail[tail(path, 2)] {
		if strings.HasSuffix(l.path, "/"+path) {
			found = append(found, l.value)
		}
	}
	if found == nil {
		found = x.exact["\x00"+tail(path, 1)]
	}
	return found, false
}
