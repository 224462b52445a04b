package store

import (
	"context"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"sync/atomic"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// An Incoming is a file being put together. Each chunk is written once, by any goroutine, and with
// the last one the file goes to be placed.
type Incoming struct {
	folder *Folder
	placement
	leftover int64 // bytes that an earlier attempt left
	missing  atomic.Int64
	exists   atomic.Bool
}

func stagedName(item manifest.Item) string {
	sum := chunk.Sum(append([]byte(item.Path), item.Hash[:]...))
	return hex.EncodeToString(sum[:16])
}

// Begin starts a file. Only if replace is set may it take the place of one that is there.
func (f *Folder) Begin(item manifest.Item, replace bool) (*Incoming, error) {
	in := &Incoming{folder: f, placement: placement{item, stagedName(item), replace}}
	in.missing.Store(chunk.Count(item.Size))
	if !f.resumed {
		return in, nil
	}
	info, err := f.stage.Lstat(in.staged)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = nil
	case err != nil:
	case !info.Mode.IsRegular() || (info.Mode&0o100 != 0) != (item.Kind == manifest.Executable):
		err = f.stage.Remove(in.staged)
	default:
		in.exists.Store(true)
		if in.leftover = min(info.Size, item.Size); info.Size > item.Size {
			err = in.truncate()
		}
	}
	if err != nil {
		return nil, f.blame(err)
	}
	return in, nil
}

func (in *Incoming) truncate() error {
	file, err := in.open()
	if err != nil {
		return err
	}
	return errors.Join(file.Truncate(in.Size), file.Close())
}

func (in *Incoming) open() (disk.File, error) {
	flag, perm := os.O_WRONLY, fs.FileMode(0o666)
	// Were the file deleted meanwhile, creating it again would leave holes where chunks were.
	if !in.exists.Load() {
		flag |= os.O_CREATE
	}
	if in.Kind == manifest.Executable {
		perm = 0o777
	}
	file, err := in.folder.stage.Open(in.staged, flag, perm)
	if err == nil {
		in.exists.Store(true)
	}
	return file, err
}

// Salvage returns which of the chunks from first, whose values are given, an earlier attempt
// left intact. They count as written.
func (in *Incoming) Salvage(ctx context.Context, first int64, values []chunk.Hash) (intact ranges.Set, err error) {
	if first*chunk.Size >= in.leftover {
		return nil, nil
	}
	file, err := in.folder.stage.Open(in.staged, os.O_RDONLY, 0)
	if err != nil {
		return nil, in.folder.blame(err)
	}
	defer file.Close()
	buffer := chunk.NewBuffer()
	defer buffer.Release()
	for i, value := range values {
		index := first + int64(i)
		if ctx.Err() != nil || index*chunk.Size >= in.leftover {
			break
		}
		if data, err := chunk.Read(file, in.Size, index, buffer); err == nil && chunk.Value(data, in.Size, index) == value {
			intact = intact.Append(ranges.New(index, index+1))
		}
	}
	return intact, in.written(intact.Len())
}

func (in *Incoming) written(chunks int64) error {
	if chunks == 0 || in.missing.Add(-chunks) > 0 {
		return nil
	}
	if err := in.folder.stage.SetModTime(in.staged, in.ModTime); err != nil {
		return in.folder.blame(err)
	}
	return in.folder.placer.add(in.placement)
}

// A Writer writes chunks of one file for one goroutine. The file is open only as long as that.
type Writer struct {
	in     *Incoming
	file   disk.File
	chunks int64
}

// Writer returns a writer that must be closed.
func (in *Incoming) Writer() *Writer { return &Writer{in: in} }

// Write stores a chunk that has been verified.
func (w *Writer) Write(index int64, data []byte) error {
	err := w.in.folder.reserve(int64(len(data)))
	if err == nil && w.file == nil {
		w.file, err = w.in.open()
	}
	if err == nil {
		_, err = w.file.WriteAt(data, index*chunk.Size)
	}
	if err != nil {
		return w.in.folder.blame(err)
	}
	if len(data) == chunk.Size {
		w.file.WriteBack(index*chunk.Size, chunk.Size)
	}
	w.chunks++
	return nil
}

// Close counts the chunks as written. Network file systems report failed writes only now.
func (w *Writer) Close() error {
	if w.file == nil {
		return nil
	}
	if err := w.file.Close(); err != nil {
		return w.in.folder.blame(err)
	}
	return w.in.written(w.chunks)
}
