package route

import (
	"context"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// LookUpFile returns the file at a path in a version of the dataset, and fetches the lists of files if needed. An empty
// version means the present one.
func (s *Search) LookUpFile(ctx context.Context, path string, version catalog.Version) (manifest.Item, error) {
	var item manifest.Item
	var found bool
	var err error
	if version == "" {
		item, found, err = s.lookUpPresent(ctx, path)
	} else {
		item, found, err = s.lookUpPast(ctx, path, version)
	}

	if err != nil {
		return manifest.Item{}, err
	}
	if !found || item.Kind == manifest.Folder {
		return manifest.Item{}, errkind.NotFound("it has no file %q; `ferry files` lists them", path)
	}
	return item, nil
}

func (s *Search) lookUpPresent(ctx context.Context, path string) (manifest.Item, bool, error) {
	// Without all the lists, the lookup might return an entry that has been replaced.
	if err := s.options.Catalog.Resolve(ctx, s.name, s.FetchBlobs); err != nil {
		return manifest.Item{}, false, err
	}
	return s.options.Catalog.Lookup(s.name, path)
}

func (s *Search) lookUpPast(ctx context.Context, path string, version catalog.Version) (manifest.Item, bool, error) {
	snapshot, err := s.options.Catalog.At(ctx, s.name, version, s.FetchBlobs)
	if err != nil {
		return manifest.Item{}, false, err
	}
	for item, err := range s.options.Catalog.WithinAll(s.name, snapshot.Parts) {
		if err != nil {
			return manifest.Item{}, false, err
		}
		if item.Path == path {
			return item, true, nil
		}
	}
	return manifest.Item{}, false, nil
}
