package node

import (
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node/internal/choice"
)

// A Choice narrows a dataset to some of its files. A file is chosen if it passes every test that is set.
type Choice struct {
	// Include and Exclude are globs. A glob without a slash matches a name at any depth.
	Include []string `json:"include,omitempty"`
	Exclude []string `json:"exclude,omitempty"`
	// Files lists files one by one.
	Files []Path `json:"files,omitempty"`
	// Where is a filter on attributes, size, path and date, such as "type=R,10<run<=20".
	Where string `json:"where,omitempty"`
}

func (c Choice) internal() choice.Files {
	paths := convertEach(c.Files, func(path Path) text.Path { return text.Path(path) })
	return choice.Files{Include: c.Include, Exclude: c.Exclude, Paths: paths, Where: c.Where}
}

func (c Choice) selection() (query.Selection, error) { return c.internal().Selection() }
