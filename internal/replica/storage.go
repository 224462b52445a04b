package replica

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

// maxFoldersExamined is the most folders in place that Storage looks at. With more, the storage counts as unclear.
const maxFoldersExamined = 16

// inPlaceFolders has a row, by dataset, for each folder in which the site has copies in place.
var inPlaceFolders = kv.Table[inPlaceFolder]("in-place-folder")

type inPlaceFolder struct {
	Folder string `cbor:"1,keyasint"`
	Files  int64  `cbor:"2,keyasint"`
}

func folderKey(name catalog.Name, folder string) string {
	return rowKey(name, contentKey(chunk.Sum([]byte(folder))))
}

// folderCounts gathers the changes that one transaction makes to inPlaceFolders.
type folderCounts map[string]int64

func (c folderCounts) add(place Place, files int64) {
	if !place.Managed() {
		c[place.Folder] += files
	}
}

// apply writes the changes, and removes the row of each folder that has no copies left.
func (c folderCounts) apply(tx *kv.Tx, name catalog.Name) error {
	for folder, change := range c {
		key := folderKey(name, folder)
		row, _, err := inPlaceFolders.Get(tx, key)
		if err != nil {
			return err
		}
		if files := row.Files + change; files > 0 {
			inPlaceFolders.Put(tx, key, inPlaceFolder{Folder: folder, Files: files})
		} else {
			inPlaceFolders.Delete(tx, key)
		}
	}
	return nil
}

// foldersInPlace returns the folders in which this site has copies of a dataset in place.
func (s *Store) foldersInPlace(name catalog.Name) ([]string, error) {
	var folders []string
	for row, err := range inPlaceFolders.Values(s.db, catalogdb.FolderOf(name)) {
		if err != nil {
			return nil, err
		}
		folders = append(folders, row.Folder)
	}
	return folders, nil
}

// A StorageKind says how much a site can tell, without a probe, about whether another site may see the same files.
type StorageKind uint8

// The kinds of storage, from the most certain to the least.
const (
	// UnstatedStorage is the zero value. A site of the first release does not describe its storage.
	UnstatedStorage StorageKind = iota
	// OwnPool means that all the copies lie in a pool that is marked as this site's.
	OwnPool
	// OutsidePools means that some copies lie in place, in folders that are certainly no site's replica.
	OutsidePools
	// UnclearStorage means that a link or a mount leads to the copies, and may lead into any other site's storage.
	UnclearStorage
)

// Storage describes where a site's copies of a dataset lie, without naming any folder.
type Storage struct {
	Kind StorageKind `cbor:"1,keyasint,omitempty"`
	// ID changes when the copies come to lie in other folders. It is zero for OwnPool.
	ID uint64 `cbor:"2,keyasint,omitempty"`
}

// Storage describes where this site's copies of a dataset lie.
func (s *Store) Storage(name catalog.Name) Storage {
	folders, err := s.foldersInPlace(name)
	if err != nil {
		return Storage{Kind: UnclearStorage}
	}
	usage, err := s.Usage(name)
	if err != nil {
		return Storage{Kind: UnclearStorage}
	}

	mayBeReplica := func(folder string) bool { return posix.MayBeReplica(s.disk, folder) }
	var kind StorageKind
	switch {
	case usage.Replica > 0 && !s.replica(name).Enclosed():
		kind = UnclearStorage
	case len(folders) == 0:
		return Storage{Kind: OwnPool}
	case len(folders) > maxFoldersExamined || slices.ContainsFunc(folders, mayBeReplica):
		kind = UnclearStorage
	default:
		kind = OutsidePools
	}

	if usage.Replica > 0 {
		folders = append(folders, "")
	}
	sum := chunk.Sum([]byte(strings.Join(folders, "\x00")))
	return Storage{Kind: kind, ID: binary.BigEndian.Uint64(sum[:])}
}

// InPlaceStamps returns, for each part, the stamp of the part's first file that lies in place, or the zero stamp if
// there is none. Two sites that get the same stamp have the same physical file, on a shared file system.
func (s *Store) InPlaceStamps(name catalog.Name, parts []catalogdb.Part) []disk.Stamp {
	r := s.Reader(name)
	defer r.Close()

	stamps := make([]disk.Stamp, len(parts))
	folders, err := s.foldersInPlace(name)
	if err == nil && len(folders) == 0 {
		return stamps // Every copy is managed, so the search below would read every row in vain.
	}

	for i, part := range parts {
		for item, err := range s.catalog.Within(name, part) {
			if err != nil {
				break
			}
			held, err := r.copyAt(item.Path, item.Hash)
			if err == nil && !held.Managed() && item.Kind != manifest.Folder {
				info, _ := r.filesAt(held.Place).Stat(item.Path) // A file that cannot be found has no stamp.
				stamps[i] = info.Stamp
				break
			}
		}
	}
	return stamps
}
