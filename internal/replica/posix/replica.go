package posix

import (
	"path"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// rootFiles are files of one dataset inside a storage root. Unlike plain [files], they use the root's marker and mount
// records to tell whether they are online.
type rootFiles struct {
	files
	root    Root
	dataset string
}

func (r Root) filesIn(folder, dataset string) rootFiles {
	return rootFiles{files: files{disk: r.Disk, folder: folder}, root: r, dataset: dataset}
}

func (f *rootFiles) Online() error { return f.root.datasetOnline(f.dataset) }

// A replica is the folder of one dataset in a storage root.
type replica struct{ rootFiles }

// Replica implements [pool.Pool].
func (r Root) Replica(dataset string) pool.Replica {
	return &replica{r.filesIn(r.Folder(dataset), dataset)}
}

func (r *replica) Aside() pool.Files {
	return new(r.root.filesIn(r.root.Aside(r.dataset), r.dataset))
}

func (r *replica) Receive(options pool.ReceiveOptions) (pool.Receiver, error) {
	if err := r.Online(); err != nil {
		return nil, err
	}

	to := Destination{Disk: r.disk, Path: r.folder, Dataset: r.dataset, Owner: r.root.Owner}
	folder, err := openFolder(to, options, r.setUp)
	if err != nil {
		return nil, err
	}
	return folder, nil
}

// setUp adds the features that a replica's receiver has and a plain copy's lacks: mount records, an aside folder, and
// the site's permissions.
func (r *replica) setUp(f *Folder) error {
	if err := r.root.RecordMounts(r.dataset); err != nil {
		return err
	}
	f.onMount = func(mountPoint string) error { return r.root.recordMount(r.Location(mountPoint)) }

	aside := asideDir{disk: r.disk, path: r.root.Aside(r.dataset), prepare: f.options.BeforeSetAside}
	if err := f.useAsideDir(aside); err != nil {
		return err
	}
	if err := f.usePerms(r.root.Perms); err != nil {
		return err
	}

	if f.options.Restricted {
		return r.Restrict()
	}
	return nil
}

func (r *replica) Restrict() error {
	for _, folder := range []string{r.folder, r.root.Aside(r.dataset)} {
		dir, err := r.disk.Open(folder)
		if isAbsent(err) {
			continue
		}
		if err != nil {
			return err
		}

		err = r.root.Perms.restrictFolder(dir)
		_ = dir.Close()
		if err != nil {
			return err
		}
	}
	return nil
}

// Free returns the free space on the disk of the dataset's folder. If the folder does not exist yet, it uses the disk
// on which the folder will be created.
func (r *replica) Free() (int64, error) {
	if err := r.Online(); err != nil {
		return 0, err
	}
	for _, folder := range []string{r.folder, filepath.Dir(r.folder)} {
		if free, err := freeIn(r.disk, folder); !isAbsent(err) {
			return free, err
		}
	}
	return r.root.Free()
}

func (r *replica) Unfinished() (bytes int64, found bool) {
	main, err := r.disk.Open(r.Location(stageName(r.dataset)))
	if err != nil {
		return 0, false
	}
	defer main.Close()

	bytes = bytesIn(main)
	for _, mountPoint := range readPointers(main) {
		if inner, err := r.disk.Open(r.Location(path.Join(mountPoint, stageName(r.dataset)))); err == nil {
			bytes += bytesIn(inner)
			_ = inner.Close()
		}
	}
	return bytes, true
}

// bytesIn returns the total size of the entries directly in a folder.
func bytesIn(dir disk.Dir) (bytes int64) {
	for entry, err := range dir.List() {
		if err != nil {
			break
		}
		if info, err := dir.Lstat(entry.Name); err == nil {
			bytes += info.Size
		}
	}
	return bytes
}

func (r *replica) Prune() {
	r.Close()
	if r.Online() == nil { // Never remove the empty mount point of an unmounted disk.
		r.root.prune(r.folder)
	}
}
