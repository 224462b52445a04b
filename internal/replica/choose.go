package replica

import (
	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// Choose returns the files of a dataset's present version of which this site has a copy, and for which pass returns
// true.
func (s *Store) Choose(name catalog.Name, pass func(*manifest.Entry, Place) bool) ([]catalogdb.Part, error) {
	var parts []catalogdb.Part
	for held, err := range s.Holdings(name) {
		if err != nil {
			return nil, err
		}
		live, err := s.catalog.Part(name, held.Page)
		if err != nil {
			return nil, err
		}
		held.Chunks = held.Chunks.Intersect(live.Chunks)

		files, err := s.ListFiles(name, held)
		if err != nil {
			return nil, err
		}

		chosen := catalogdb.Part{Page: held.Page}
		for _, file := range files {
			if file.Copy != nil && pass(file.Entry, file.Copy.Place) {
				chosen.Include(file.Item)
			}
		}
		if len(chosen.Chunks) > 0 {
			parts = append(parts, chosen)
		}
	}
	return parts, nil
}
