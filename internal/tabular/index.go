package tabular

import (
	"slices"
	"strings"
)

// An Index finds the rows of a table that refer to a file. The table's paths may start with folders that are not part
// of the file's path in its dataset. The zero value is an empty index.
type Index[T any] struct {
	exact  map[string][]T             // by the whole path
	byTail map[string][]indexEntry[T] // by the last element of the path, and by its last two elements
	loose  map[string][]T             // by the last element, for the paths that were added as loose
}

type indexEntry[T any] struct {
	path  string
	value T
}

// lastElements returns the last n elements of a path, or the whole path if it has fewer.
func lastElements(path string, n int) string {
	start := len(path)
	for range n {
		start = strings.LastIndexByte(path[:start], '/')
		if start < 0 {
			break
		}
	}
	return path[start+1:]
}

// Add adds a value under a path. If loose is set, the path also matches a file with the same name in any folder.
func (x *Index[T]) Add(path string, loose bool, value T) {
	if x.exact == nil {
		x.exact = map[string][]T{}
		x.byTail = map[string][]indexEntry[T]{}
		x.loose = map[string][]T{}
	}

	path = CanonicalPath(path)
	name := lastElements(path, 1)
	x.exact[path] = append(x.exact[path], value)
	for _, tail := range slices.Compact([]string{name, lastElements(path, 2)}) {
		if tail != path {
			x.byTail[tail] = append(x.byTail[tail], indexEntry[T]{path, value})
		}
	}
	if loose {
		x.loose[name] = append(x.loose[name], value)
	}
}

// Find returns the values that were added under exactly this path. If there are none, it returns the values of longer
// paths that end with this path or, failing that, the values of loose paths with the same file name.
func (x *Index[T]) Find(path string) (found []T, exact bool) {
	path = CanonicalPath(path)
	if values := x.exact[path]; values != nil {
		return values, true
	}

	for _, entry := range x.byTail[lastElements(path, 2)] {
		if strings.HasSuffix(entry.path, "/"+path) {
			found = append(found, entry.value)
		}
	}
	if found == nil {
		found = x.loose[lastElements(path, 1)]
	}
	return found, false
}
