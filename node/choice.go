package node

import (
	"cmp"
	"slices"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
)

// A list of files has so many paths at most, of so many bytes together.
const maxListed, maxListBytes = 1_000_000, 64 << 20

// A Choice narrows a dataset to the files that pass all that it gives.
type Choice struct {
	// Include and Exclude are globs. One without a slash matches a name at any depth.
	Include []string `json:"include,omitempty"`
	Exclude []string `json:"exclude,omitempty"`
	Files   []Path   `json:"files,omitempty"`
	// Where is a filter on attributes, size, path and date, such as "type=R,10<run<=20".
	Where string `json:"where,omitempty"`
}

func (c Choice) selection() (query.Selection, error) {
	paths, listErr := checkList(c.Files)
	s, err := query.Select(glob.Filter{Include: c.Include, Exclude: c.Exclude, Only: paths}, c.Where)
	return s, cmp.Or(listErr, err)
}

// checkList returns a list of files in order, and without repeats.
func checkList(files []Path) ([]string, error) {
	paths, bytes := make([]string, len(files)), 0
	for i, file := range files {
		if err := manifest.CheckPath(string(file)); err != nil {
			return nil, err
		}
		paths[i], bytes = string(file), bytes+len(file)
	}
	if len(paths) > maxListed || bytes > maxListBytes {
		return nil, errkind.Invalid("a list of files is over the limit of %d paths or 64 MiB", maxListed)
	}
	slices.Sort(paths)
	return slices.Compact(paths), nil
}
