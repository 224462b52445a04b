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

// A scope, a dataset or a folder in a dataset may be a disk of its own. When that disk is unmounted it leaves an empty
// folder, which must be taken neither for lost data nor for room to fill. A dataset's folder can hold no marker, so the
// root keeps a record of each such disk, and the datasets on it are offline until it is back.

// mountsName is the folder of those records. It exists only in a root that has had a disk inside it.
const mountsName = ".ferry-mounts"

const (
	mountRecordVersion = 1
	maxMountRecord     = 64 << 10
)

// An attachment says how a folder is joined to its parent. A greater one is stronger evidence of another disk.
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

// NoteMounts records whether a dataset's folder, or the folder of its scope, is a disk of its own.
func (r Root) NoteMounts(dataset string) error {
	folder := r.Folder(dataset)
	return errors.Join(r.noteMount(filepath.Dir(folder)), r.noteMount(folder))
}

// noteMount records a folder of the root, if it is a disk of its own.
func (r Root) noteMount(folder string) error {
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

	// Several datasets of one scope may get here at once, so each writes under a name of its own.
	temporary := record.fileName() + "." + rand.Text()
	if err := disk.WriteFile(dir, temporary, append(data, '\n'), 0o666); err != nil {
		return err
	}
	if err := dir.Move(temporary, dir, record.fileName(), true); err != nil {
		return err
	}
	return dir.Sync(".")
}

func (r Root) relative(folder string) text.Path {
	relative, _ := filepath.Rel(r.Path, folder) // Both are absolute.
	return text.Path(filepath.ToSlash(relative))
}

// readMounts returns the records. It fails if any cannot be read, since that one might be of a missing disk.
func (r Root) readMounts() ([]mountRecord, error) {
	dir, err := r.Disk.Open(filepath.Join(r.Path, mountsName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, r.blameMounts("", err)
	}
	defer dir.Close()

	var records []mountRecord
	for entry, err := range dir.List() {
		if err != nil {
			return nil, r.blameMounts("", err)
		}
		if strings.Contains(entry.Name, ".") { // It is still being written.
			continue
		}

		record, err := readMountRecord(dir, entry.Name)
		if err != nil {
			return nil, r.blameMounts(entry.Name, err)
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
		return record, errors.New("it is damaged; see that all disks in the root are mounted, and remove it")
	}
	return record, nil
}

func (r Root) blameMounts(name string, err error) error {
	return fmt.Errorf("cannot tell whether the disks in the storage root are mounted: %s: %w",
		filepath.Join(r.Path, mountsName, name), disk.Cause(err))
}

// checkMounted returns an error unless the disk of a record is there.
func (r Root) checkMounted(record mountRecord) error {
	folder := filepath.Join(r.Path, string(record.Path))
	if attachmentOf(r.Disk, folder) >= record.Attachment {
		return nil
	}
	if record.Owner != r.Owner && (&files{disk: r.Disk, folder: folder}).Online() == nil {
		return nil
	}
	return fmt.Errorf("%s is offline: it was a disk of its own; is that disk mounted?", folder)
}

// datasetOnline returns an error unless the root, and every disk that a part of a dataset's replica lies on, is there.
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

// ForgetMissingDisks takes the folders of the disks that are not mounted for ordinary folders from now on.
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
	return (&files{disk: r.Disk, folder: filepath.Join(r.Path, mountsName)}).Remove(names...)
}
