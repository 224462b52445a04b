package catalogdb

import (
	"encoding/hex"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/record"
)

// These aliases shorten two types that nearly every function here uses.
type (
	// Name is [catalog.Name].
	Name = catalog.Name
	// Version is [catalog.Version].
	Version = catalog.Version
)

// Topic returns the topic under which the record log files a dataset's publications and control records.
func Topic(name Name) record.Topic { return record.Topic{Scope: name.Scope(), Subject: string(name)} }

// folderOf returns the folder in which a table keeps a dataset's rows. It is a hash of the name, because a folder must
// be a clean path and a name need not be.
func folderOf(name Name) string {
	sum := chunk.Sum([]byte(name))
	return hex.EncodeToString(sum[:16])
}

// hashKey returns the key of a dataset's row about a page, a publication or anything else that a hash identifies.
func hashKey(name Name, id chunk.Hash) string { return folderOf(name) + "/" + id.String() }

// rankKey returns the key of a publication's row in the unfolded table.
func rankKey(name Name, r rank) string { return folderOf(name) + "/" + r.key() }

// FolderOf returns the folder of a dataset's rows, for tables that other packages keep beside the catalog's.
func FolderOf(name Name) string { return folderOf(name) }
