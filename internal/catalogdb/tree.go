package catalogdb

import (
	"iter"
	"strings"

	"github.com/ferrymesh/ferry/internal/manifest"
)

// Children yields the direct children of a folder, sorted by name. The folder "" is the top of the dataset. A subfolder
// that is not empty is yielded with a slash at the end of its path. To continue a listing, pass the last child's name,
// with any such slash, as after. Children skips over the contents of subfolders without reading them all.
func (c *Catalog) Children(name Name, folder, after string) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		subfolder := c.yieldUpToSubfolder(name, folder, after, yield)
		for subfolder != "" {
			subfolder = c.yieldUpToSubfolder(name, folder, subfolder, yield)
		}
	}
}

// yieldUpToSubfolder yields the children that follow after, up to and including the first subfolder that is not empty.
// It returns that subfolder's name with its slash, or "" if the listing has ended.
func (c *Catalog) yieldUpToSubfolder(name Name, folder, after string, yield func(manifest.Item, error) bool) string {
	from := after + "\x00"
	if subfolder, isFolder := strings.CutSuffix(after, "/"); isFolder {
		from = subfolder + "0" // "0" is the character after the slash, so this skips the subfolder's contents
	}

	for row, err := range winners.From(c.db, strings.TrimSuffix(folderOf(name)+"/"+folder, "/"), from) {
		if err != nil {
			yield(manifest.Item{}, err)
			return ""
		}
		if !row.Value.live() {
			continue
		}

		if child, _, deeper := strings.Cut(row.Key, "/"); deeper {
			path := strings.TrimPrefix(folder+"/", "/") + child + "/"
			if !yield(impliedFolder(path), nil) {
				return ""
			}
			return child + "/"
		}

		item := row.Value.item()
		if item.Kind == manifest.Folder && c.hasEntriesBelow(name, item.Path) {
			continue // the folder is yielded when the scan reaches its contents
		}
		if !yield(item, nil) {
			return ""
		}
	}
	return ""
}

// impliedFolder returns an item for a folder that has no entry of its own, but exists because paths lie below it.
func impliedFolder(path string) manifest.Item {
	return manifest.Item{Entry: &manifest.Entry{Path: path, Kind: manifest.Folder}}
}

// hasEntriesBelow reports whether a folder contains anything. It returns false if the index cannot be read.
func (c *Catalog) hasEntriesBelow(name Name, folder string) bool {
	for row, err := range winners.From(c.db, folderOf(name)+"/"+folder, "") {
		if err != nil || row.Value.live() {
			return err == nil
		}
	}
	return false
}

// Stat is like [Catalog.Lookup], but also finds the dataset's top folder, and folders that exist only because paths lie
// below them.
func (c *Catalog) Stat(name Name, path string) (manifest.Item, bool, error) {
	item, found, err := c.Lookup(name, path)
	if err != nil || found {
		return item, found, err
	}
	if path == "" || manifest.CheckPath(path) == nil && c.hasEntriesBelow(name, path) {
		return impliedFolder(path), true, nil
	}
	return item, false, nil
}
