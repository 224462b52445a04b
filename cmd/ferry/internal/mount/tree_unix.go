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

// pageLen is how many names of a folder are asked for at once.
const pageLen = 2000

type tree struct {
	Options
	cache *cache
}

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

// A place is a file or a folder. Above a dataset, it has at most a scope.
type place struct {
	scope   string
	dataset catalog.Name
	node.Entry
}

func (p place) String() string { return path.Join(cmp.Or(string(p.dataset), p.scope), string(p.Path)) }

func (p place) name() string {
	if _, rest, _ := strings.Cut(string(p.dataset), ":"); p.Path == "" {
		return cmp.Or(posix.FolderName(releaseIfIdle), p.scope)
	}
	return path.Base(string(p.Path))
}

// identity changes with a file's content, so that the kernel never mixes the pages of two versions.
func (p place) stableAttr() fs.StableAttr {
	sum := chunk.Sum(fmt.Appendf(nil, "%q %q %q %s %t", p.scope, p.dataset, strings.TrimSuffix(string(p.Path), "/"), p.BLAKE3, p.Executable))
	id := fs.StableAttr{Mode: syscall.S_IFREG, Ino: binary.LittleEndian.Uint64(sum[:])>>1 | 2}
	if p.Folder {
		id.Mode = syscall.S_IFDIR
	}
	return id
}

func (p place) fillAttr(a *fuse.Attr) {
	a.Mode, a.Size, a.Nlink, a.Blocks, a.Blksize = 0o444, uint64(p.Size), 1, uint64(p.Size+511)/512, chunk.Size
	if p.Folder || p.Executable {
		a.Mode = 0o555
	}
	if !p.ModTime.IsZero() {
		a.SetTimes(&p.ModTime, &p.ModTime, &p.ModTime)
	}
}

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

func (f *folder) find(ctx context.Context, name string) (child place, err error) {
	child = f.at
	switch {
	case child.scope == "":
		var some []catalog.Dataset
		if err = trust.CheckName("scope", name); err == nil {
			some, err = f.Source.Datasets(ctx, name, "", 1)
		}
		if err == nil && len(some) == 0 {
			err = node.ErrNotFound
		}
		return place{scope: name, Entry: node.Entry{Folder: true}}, err
	case child.dataset != "":
		child.Entry, err = f.Source.Stat(ctx, child.dataset, node.Path(path.Join(string(child.Path), name)))
		return child, err
	}
	if rest, exact := posix.NameOfFolder(name); exact {
		child.dataset = catalog.Name(child.scope + ":" + releaseIfIdle)
		child.Entry, err = f.Source.Stat(ctx, child.dataset, "")
		return child, err
	}
	for l := (&listing{folder: f}); strings.Contains(name, "%~") && l.HasNext(); l.page = l.page[1:] { // the name has been cut short
		if l.err != nil || l.page[0].name() == name {
			return append(l.page, place{})[0], l.err
		}
	}
	return child, node.ErrNotFound
}

func (f *folder) Readdir(context.Context) (fs.DirStream, syscall.Errno) {
	return &listing{folder: f}, 0
}

// children returns a page of them.
func (f *folder) children(ctx context.Context, after place) (page []place, _ error) {
	switch at := f.at; {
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

// A listing outlives the call that has opened it.
type listing struct {
	*folder
	page  []place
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
	child := l.page[0]
	l.page = l.page[1:]
	return fuse.DirEntry{Name: child.name(), Mode: child.stableAttr().Mode, Ino: child.stableAttr().Ino}, 0
}

func (*listing) Close() {}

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

type handle struct {
	file   *file
	reader *reader
}

func (h *handle) Read(ctx context.Context, to []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	n, err := h.reader.readAt(ctx, to, offset)
	if errors.Is(err, node.ErrNotFound) { // it has been replaced or withdrawn since it was opened
		return nil, syscall.ESTALE
	}
	return fuse.ReadResultData(to[:n]), h.file.errno(ctx, h.file.at.String(), err)
}

func (h *handle) Release(context.Context) syscall.Errno {
	h.reader.close()
	return 0
}
