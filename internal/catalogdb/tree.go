package catalogdb

import (
	"iter"
	"strings"

	"github.com/ferrymesh/ferry/internal/manifest"
)

// Children yields what lies directly in a folder, or at the top if that is "". They come by name, with a slash after
// that of each folder that has something in it, and from after such a name on. It reads little of what lies deeper.
func (c *Catalog) Children(name Name, folder, after string) iter.Seq2[manifest.Item, error] {
	prefix := strings.TrimPrefix(folder+"/", "/")
	return func(yield func(manifest.Item, error) bool) {
		for more := true; more; {
			from := after + "\x00"
			if below, isFolder := strings.CutSuffix(after, "/"); isFolder {
				from = below + "0" // the character after the slash
			}
			more = false
			for row, err := range winners.From(c.db, strings.TrimSuffix(folderOf(name)+"/"+folder, "/"), from) {
				if err != nil {
					yield(manifest.Item{}, err)
					return
				}
				item := row.Value.item()
				child, _, deeper := strings.Cut(row.Key, "/")
				if !row.Value.live() || item.Kind == manifest.Folder && !deeper && c.hasEntriesBelow(name, item.Path) {
					continue
				} else if deeper {
					item, after, more = manifest.Item{Entry: &manifest.Entry{Path: prefix + child + "/", Kind: manifest.Folder}}, child+"/", true
				}
				if !yield(item, nil) {
					return
				} else if deeper {
					break
				}
			}
		}
	}
}

func (c *Catalog) hasEntriesBelow(name Name, folder string) bool {
	for row, err := range winners.From(c.db, folderOf(name)+"/"+folder, "") {
		if err != nil || row.Value.live() {
			return err == nil
		}
	}
	return false
}

// Stat is Lookup that also finds the folders that paths imply.
func (c *Catalog) Stat(name Name, path string) (manifest.Item, bool, error) {
	item, found, err := c.Lookup(name, path)
	if err == nil && !found && (path == "" || manifest.CheckPath(path) == nil && c.hasEntriesBelow(name, path)) {
		return manifest.Item{Entry: &manifest.Entry{Path: path, Kind: manifest.Folder}}, true, nil
	}
	return item, found, err
}
