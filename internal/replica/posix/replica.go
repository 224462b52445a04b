package posix

import (
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// rootFiles are files in a storage root, whose marker tells whether its disk is mounted.
type rootFiles struct {
	files
	root Root
}

func (r Root) filesIn(folder string) rootFiles {
	return rootFiles{files: files{disk: r.Disk, folder: folder}, root: r}
}

func (f *rootFiles) Online() error { return f.root.Online() }

// A replica is the folder of one dataset in a storage root.
type replica struct {
	rootFiles
	dataset string
}

// Replica implements [pool.Pool].
func (r Root) Replica(dataset string) pool.Replica {
	return &replica{rootFiles: r.filesIn(r.Folder(dataset)), dataset: dataset}
}

func (r *replica) Aside() pool.Files { return new(r.root.filesIn(r.root.Aside(r.dataset))) }

func (r *replica) Receive(options pool.ReceiveOptions) (pool.Receiver, error) {
	if err := r.Online(); err != nil {
		return nil, err
	}
	folder, err := OpenFolder(r.disk, r.folder, r.dataset, options.Report)
	if err != nil {
		return nil, err
	}

	err = folder.useAsideDir(asideDir{disk: r.disk, path: r.root.Aside(r.dataset), prepare: options.BeforeSetAside})
	if err == nil {
		err = folder.usePerms(r.root)
	}
	if err != nil {
		_ = folder.Close(false)
		return nil, err
	}
	return folder, nil
}

func (r *replica) Unfinished() (bytes int64, found bool) {
	stage, err := r.disk.Open(filepath.Join(r.folder, stageOf(r.dataset)))
	if err != nil {
		return 0, false
	}
	defer stage.Close()

	for entry, err := range stage.List() {
		if err != nil {
			break
		}
		if info, err := stage.Lstat(entry.Name); err == nil {
			bytes += info.Size
		}
	}
	return bytes, true
}

func (r *replica) Prune() {
	r.Close()
	r.root.prune(r.folder)
}
