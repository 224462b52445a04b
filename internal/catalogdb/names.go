// Package catalogdb knows which datasets exist, and which files they have.
//
// Each publication points to the pages of a manifest that lists its files, and these are folded into an index. Package
// replica knows which of the files this site holds.
package catalogdb

import (
	"encoding/hex"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/record"
)

// The public words, which are in nearly every line here.
type (
	// Name is [catalog.Name].
	Name = catalog.Name
	// Version is [catalog.Version].
	Version = catalog.Version
)

// Topic returns the part of the log that holds a dataset's publications.
func Topic(name Name) record.Topic { return record.Topic{Scope: name.Scope(), Subject: string(name)} }

// folderOf stands for a name as the folder of a table, which must be a clean path.
func folderOf(name Name) string {
	sum := chunk.Sum([]byte(name))
	return hex.EncodeToString(sum[:16])
}

// FolderOf returns the folder of a dataset's rows, for tables that other packages keep beside the catalog's.
func FolderOf(name Name) string { return folderOf(name) }
