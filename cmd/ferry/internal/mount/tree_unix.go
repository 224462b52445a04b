//go:build unix

package mount

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"path"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node"
)

// pageLen is how many of a folder's children are requested from the node at once.
const pageLen = 2000

// A tree is the state that all files and folders of one mount share.
type tree struct {
	Options
	cache *cache
}

// errno turns an error into the number that the kernel needs. It passes unexpected errors to Warn, with their subject.
func (t *tree) errno(ctx context.Context, subject string, err error) syscall.Errno {
	switch {
	case err == nil:
		return 0
	case ctx.Err() != nil:
		return syscall.EINTR
	case errors.Is(err, node.ErrNotFound), errors.Is(err, node.ErrInvalid):
		return syscall.ENOENT
	}
	t.Warn(fmt.Errorf("%s: %w", subject, err))
	if errors.Is(err, node.ErrDenied) {
		return syscall.EACCES
	}
	return syscall.EIO
}

// A place is a file or folder in the mount. The folder of a scope has no dataset, and the root has no scope either.
type place struct {
	scope   string
	dataset catalog.Name
	node.Entry
}

func (p place) String() string { return path.Join(cmp.Or(string(p.dataset), p.scope), string(p.Path)) }

// name returns the name under which a place is listed in its folder.
func (p place) name() string {
	if p.Path != "" {
		return path.Base(string(p.Path))
	}
	_, withoutScope, _ := strings.Cut(string(p.dataset), ":")
	return cmp.Or(posix.FolderName(withoutScope), p.scope)
}

// stableAttr returns a place's type and inode number. The number depends on a file's content, so that the kernel never
// mixes cached pages of two versions.
func (p place) stableAttr() fs.StableAttr {
	filePath := strings.TrimSuffix(string(p.Path), "/")
	sum := chunk.Sum(fmt.Appendf(nil, "%q %q %q %s %t", p.scope, p.dataset, filePath, p.BLAKE3, p.Executable))

	// FUSE reserves 0 and 1, and go-fuse uses the numbers that have the top bit set.
	id := fs.StableAttr{Mode: syscall.S_IFREG, Ino: binary.LittleEndian.Uint64(sum[:])>>1 | 2}
	if p.Folder {
		id.Mode = syscall.S_IFDIR
	}
	return id
}

// fillAttr fills in what stat reports about a place.
func (p place) fillAttr(a *fuse.Attr) {
	a.Size = uint64(p.Size)
	a.Blocks = uint64(p.Size+511) / 512
	a.Blksize = chunk.Size
	a.Nlink = 1

	a.Mode = 0o444
	if p.Folder || p.Executable {
		a.Mode = 0o555
	}
	if !p.ModTime.IsZero() {
		a.SetTimes(&p.ModTime, &p.ModTime, &p.ModTime)
	}
}

// A folder is the inode of the root, of a scope, of a dataset, or of a folder in a dataset.
type folder struct {
	fs.Inode
	*tree
	at place
}

func (f *folder) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	place{Entry: node.Entry{File: f.at.File, Folder: true}}.fillAttr(&out.Attr)
	return 0
}

func (f *folder) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	child, err := f.find(ctx, name)
	if err != nil {
		return nil, f.errno(ctx, path.Join(f.at.String(), name), err)
	}
	child.fillAttr(&out.Attr)
	if child.Folder {
		return f.NewInode(ctx, &folder{tree: f.tree, at: child}, child.stableAttr()), 0
	}
	return f.NewInode(ctx, &file{tree: f.tree, at: child}, child.stableAttr()), 0
}

// find returns the folder's child with the given name.
func (f *folder) find(ctx context.Context, name string) (child place, err error) {
	switch {
	case f.at.scope == "":
		return f.findScope(ctx, name)
	case f.at.dataset == "":
		return f.findDataset(ctx, name)
	default:
		child = f.at
		child.Entry, err = f.Source.Stat(ctx, f.at.dataset, node.Path(path.Join(string(f.at.Path), name)))
		return child, err
	}
}

// findScope returns a scope's folder. A scope exists if it has at least one dataset.
func (f *folder) findScope(ctx context.Context, name string) (place, error) {
	if err := trust.CheckName("scope", name); err != nil {
		return place{}, err
	}
	datasets, err := f.Source.Datasets(ctx, name, "", 1)
	if err != nil {
		return place{}, err
	}
	if len(datasets) == 0 {
		return place{}, node.ErrNotFound
	}
	return place{scope: name, Entry: node.Entry{Folder: true}}, nil
}

// findDataset returns the dataset, in this folder's scope, whose folder has the given name.
func (f *folder) findDataset(ctx context.Context, name string) (place, error) {
	if withoutScope, exact := posix.NameOfFolder(name); exact {
		dataset := catalog.Name(f.at.scope + ":" + withoutScope)
		entry, err := f.Source.Stat(ctx, dataset, "")
		return place{scope: f.at.scope, dataset: dataset, Entry: entry}, err
	}

	// "%~" marks a folder name that was shortened. Such a name cannot be decoded, so search the scope for it.
	if !strings.Contains(name, "%~") {
		return place{}, node.ErrNotFound
	}
	datasets := &listing{folder: f}
	for datasets.HasNext() {
		if datasets.err != nil {
			return place{}, datasets.err
		}
		if child := datasets.pop(); child.name() == name {
			return child, nil
		}
	}
	return place{}, node.ErrNotFound
}

func (f *folder) Readdir(context.Context) (fs.DirStream, syscall.Errno) {
	return &listing{folder: f}, 0
}

// children returns the next page of the folder's children. after is the last child of the previous page.
func (f *folder) children(ctx context.Context, after place) (page []place, _ error) {
	at := f.at
	switch {
	case at.dataset != "":
		entries, err := f.Source.Folder(ctx, at.dataset, at.Path, after.Path, pageLen)
		for _, e := range entries {
			page = append(page, place{at.scope, at.dataset, e})
		}
		return page, err
	case at.scope != "":
		datasets, err := f.Source.Datasets(ctx, at.scope, after.dataset, pageLen)
		for _, d := range datasets {
			page = append(page, place{at.scope, d.Name, node.Entry{File: node.File{ModTime: d.Updated}, Folder: true}})
		}
		return page, err
	default:
		scopes, err := f.Source.Scopes(ctx)
		for _, scope := range scopes {
			if scope > after.scope {
				page = append(page, place{scope: scope, Entry: node.Entry{Folder: true}})
			}
		}
		return page, err
	}
}

// A listing reads a folder's children a page at a time. It implements [fs.DirStream]. The kernel goes on reading a
// listing after Readdir has returned, so a listing cannot use Readdir's context.
type listing struct {
	*folder
	// page has the children that have been fetched and not yet returned.
	page []place
	// last is the last child that has been fetched, and ended is set if no more children follow it.
	last  place
	ended bool
	err   error
}

func (l *listing) HasNext() bool {
	if len(l.page) == 0 && !l.ended {
		l.page, l.err = l.children(context.Background(), l.last)
		l.ended = len(l.page) < pageLen
		if !l.ended {
			l.last = l.page[len(l.page)-1]
		}
	}
	return len(l.page) > 0 || l.err != nil
}

func (l *listing) Next() (fuse.DirEntry, syscall.Errno) {
	if l.err != nil {
		return fuse.DirEntry{}, l.errno(context.Background(), l.at.String(), l.err)
	}
	child := l.pop()
	id := child.stableAttr()
	return fuse.DirEntry{Name: child.name(), Mode: id.Mode, Ino: id.Ino}, 0
}

// pop removes the first child from the page, and returns it.
func (l *listing) pop() place {
	child := l.page[0]
	l.page = l.page[1:]
	return child
}

func (*listing) Close() {}

// A file is the inode of one version of a dataset's file.
type file struct {
	fs.Inode
	*tree
	at place
}

func (f *file) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	f.at.fillAttr(&out.Attr)
	return 0
}

func (f *file) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return &handle{f, newReader(f.Source, f.cache, f.at.dataset, f.at.File)}, fuse.FOPEN_KEEP_CACHE, 0
}

// A handle is an open file.
type handle struct {
	file   *file
	reader *reader
}

func (h *handle) Read(ctx context.Context, to []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	n, err := h.reader.readAt(ctx, to, offset)
	if errors.Is(err, node.ErrNotFound) { // The file has been replaced or withdrawn since it was opened.
		return nil, syscall.ESTALE
	}
	return fuse.ReadResultData(to[:n]), h.file.errno(ctx, h.file.at.String(), err)
}

func (h *handle) Release(context.Context) syscall.Errno {
	h.reader.close()
	return 0
}
