package posix

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/text"
)

// A scope, a dataset or a folder in a dataset may be a separate disk. When that disk is unmounted it leaves an empty
// folder, which must not be mistaken for lost data or for free space. A dataset's folder may hold only the dataset, so
// it cannot have a marker. Instead the root keeps a record of each such disk, and the datasets on a recorded disk are
// offline while it is not mounted.

// mountsName is the folder of mount records. It exists only in a root that has had a disk mounted inside it.
const mountsName = ".ferry-mounts"

const (
	mountRecordVersion = 1
	maxMountRecord     = 64 << 10
)

// An attachment says how a folder is attached to its parent. A greater value is stronger evidence of a separate disk.
type attachment int

const (
	// sameMount is an ordinary folder.
	sameMount attachment = iota
	// linkedMount is a symbolic link to a folder somewhere on another mount.
	linkedMount
	// mountPoint is the top of a mount, or a link to one.
	mountPoint
)

// A mountRecord says that a folder of the root was on another disk.
type mountRecord struct {
	Version int `json:"version"`
	// Path starts from the root, and uses slashes.
	Path       text.Path  `json:"path"`
	Attachment attachment `json:"attachment"`
	// Owner is the node that saw the mount. A node that shares the root over a network may see none.
	Owner string `json:"owner"`
}

// fileName returns the name of the record's file in the mountsName folder.
func (m mountRecord) fileName() string { return chunk.Sum([]byte(m.Path)).String()[:32] }

// attachmentOf finds out whether a folder is on the same mount as its parent and, if not, how it is attached.
// A folder that cannot be opened counts as being on the same mount.
func attachmentOf(d disk.Disk, folder string) attachment {
	if !differentMounts(d, folder, filepath.Dir(folder)) {
		return sameMount
	}
	resolved, err := d.Resolve(folder)
	if err == nil && differentMounts(d, resolved, filepath.Dir(resolved)) {
		return mountPoint
	}
	return linkedMount
}

// differentMounts reports whether two folders are known to be on different mounts.
func differentMounts(d disk.Disk, a, b string) bool {
	first, err := d.Open(a)
	if err != nil {
		return false
	}
	defer first.Close()
	firstID, known := mountID(first)
	if !known {
		return false
	}

	second, err := d.Open(b)
	if err != nil {
		return false
	}
	defer second.Close()
	secondID, known := mountID(second)
	return known && firstID != secondID
}

// RecordMounts writes a mount record for a dataset's folder and for its scope's folder, if either is a separate disk.
func (r Root) RecordMounts(dataset string) error {
	folder := r.Folder(dataset)
	return errors.Join(r.recordMount(filepath.Dir(folder)), r.recordMount(folder))
}

// recordMount writes a mount record for a folder in the root, if the folder is a separate disk and has no record yet.
func (r Root) recordMount(folder string) error {
	attached := attachmentOf(r.Disk, folder)
	if attached == sameMount {
		return nil
	}
	if err := r.Online(); err != nil {
		return err
	}
	dir, err := r.Disk.Make(filepath.Join(r.Path, mountsName), 0o777)
	if err != nil {
		return err
	}
	defer dir.Close()

	record := mountRecord{Version: mountRecordVersion, Path: r.relative(folder), Attachment: attached, Owner: r.Owner}
	if _, err := dir.Lstat(record.fileName()); err == nil {
		return nil
	}

	data, err := json.Marshal(record)
	if err != nil {
		return err
	}

	// Several datasets of one scope may get here at once, so each call uses its own temporary name.
	temporary := record.fileName() + "." + rand.Text()
	if err := disk.WriteFile(dir, temporary, append(data, '\n'), 0o666); err != nil {
		return err
	}
	if err := dir.Move(temporary, dir, record.fileName(), true); err != nil {
		return err
	}
	return dir.Sync(".")
}

// relative returns a folder's path relative to the root, with slashes.
func (r Root) relative(folder string) text.Path {
	relative, _ := filepath.Rel(r.Path, folder) // Both are absolute.
	return text.Path(filepath.ToSlash(relative))
}

// readMounts returns all mount records. It fails if any record cannot be read, since that record might be about a
// missing disk.
func (r Root) readMounts() ([]mountRecord, error) {
	dir, err := r.Disk.Open(filepath.Join(r.Path, mountsName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, r.mountRecordError("", err)
	}
	defer dir.Close()

	var records []mountRecord
	for entry, err := range dir.List() {
		if err != nil {
			return nil, r.mountRecordError("", err)
		}
		if strings.Contains(entry.Name, ".") { // This is the temporary file of a record that is being written.
			continue
		}

		record, err := readMountRecord(dir, entry.Name)
		if err != nil {
			return nil, r.mountRecordError(entry.Name, err)
		}
		records = append(records, record)
	}
	return records, nil
}

func readMountRecord(dir disk.Dir, name string) (record mountRecord, _ error) {
	data, err := disk.ReadFile(dir, name, maxMountRecord)
	if err != nil {
		return record, err
	}

	err = json.Unmarshal(data, &record)
	if record.Version > mountRecordVersion {
		return record, errkind.Newer("the file", record.Version, mountRecordVersion)
	}
	if err != nil || !filepath.IsLocal(string(record.Path)) {
		return record, errors.New("it is damaged; check that all disks in the root are mounted, and then remove it")
	}
	return record, nil
}

// mountRecordError wraps an error in reading the named mount record or, if name is empty, the folder of records.
func (r Root) mountRecordError(name string, err error) error {
	return fmt.Errorf("cannot tell whether the disks in the storage root are mounted: %s: %w",
		filepath.Join(r.Path, mountsName, name), disk.Cause(err))
}

// checkMounted returns an error unless the disk that a record describes is mounted.
func (r Root) checkMounted(record mountRecord) error {
	folder := filepath.Join(r.Path, string(record.Path))
	if attachmentOf(r.Disk, folder) >= record.Attachment {
		return nil
	}

	// A node that shares the root over a network may not see the mount that another node recorded. For that node, a
	// folder that is not empty counts as mounted.
	if record.Owner != r.Owner && InPlace(r.Disk, folder).Online() == nil {
		return nil
	}
	return fmt.Errorf("%s is offline: it was a disk of its own; is that disk mounted?", folder)
}

// datasetOnline returns an error unless the root is online, and every disk that holds part of a dataset's replica is
// mounted.
func (r Root) datasetOnline(dataset string) error {
	if err := r.Online(); err != nil {
		return err
	}
	records, err := r.readMounts()
	if err != nil {
		return err
	}

	folder := string(r.relative(r.Folder(dataset))) + "/"
	for _, record := range records {
		mounted := string(record.Path) + "/"
		if !strings.HasPrefix(folder, mounted) && !strings.HasPrefix(mounted, folder) {
			continue
		}
		if err := r.checkMounted(record); err != nil {
			return err
		}
	}
	return nil
}

// MissingDisks returns an error for each disk inside the root that is not mounted.
func (r Root) MissingDisks() (missing []error) {
	records, err := r.readMounts()
	if err != nil {
		return []error{err}
	}
	for _, record := range records {
		if err := r.checkMounted(record); err != nil {
			missing = append(missing, err)
		}
	}
	return missing
}

// ForgetMissingDisks removes the records of disks that are not mounted. Their mount points then count as ordinary
// folders.
func (r Root) ForgetMissingDisks() error {
	records, err := r.readMounts()
	if err != nil {
		return err
	}

	var names []string
	for _, record := range records {
		if r.checkMounted(record) != nil {
			names = append(names, record.fileName())
		}
	}
	return InPlace(r.Disk, filepath.Join(r.Path, mountsName)).Remove(names...)
}
