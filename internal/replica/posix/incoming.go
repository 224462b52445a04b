package posix

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"sync/atomic"

	"github.com/ferrymesh/ferry/internal/cargo"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// An incoming is a file being put together. Each chunk is written once, by any goroutine, and with
// the last one the file goes to be placed.
type incoming struct {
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
func (f *Folder) Begin(item manifest.Item, replace bool) (pool.Incoming, error) {
	in := &incoming{folder: f, placement: placement{Item: item, staged: stagedName(item), replace: replace}}
	in.missing.Store(chunk.Count(item.Size))
	if !f.resumed {
		return in, nil
	}
	info, err := f.stage.Lstat(in.staged)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = nil
	case err != nil:
	case !info.Mode.IsRegular() || info.Mode&0o200 == 0 || (info.Mode&0o100 != 0) != (item.Kind == manifest.Executable):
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

func (in *incoming) truncate() error {
	file, err := in.open()
	if err != nil {
		return err
	}
	return errors.Join(file.Truncate(in.Size), file.Close())
}

func (in *incoming) open() (disk.File, error) {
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

// Salvage returns which of some chunks an earlier attempt left intact. They count as written.
func (in *incoming) Salvage(ctx context.Context, proof cargo.Proof, chunks ranges.Range) (ranges.Set, error) {
	if chunks.Lo*chunk.Size >= in.leftover {
		return nil, nil
	}
	file, err := in.folder.stage.Open(in.staged, os.O_RDONLY, 0)
	if err != nil {
		return nil, in.folder.blame(err)
	}
	defer file.Close()
	var intact ranges.Set
	_ = proof.Reuse(ctx, file, ranges.New(chunks.Lo, min(chunks.Hi, chunk.Count(in.leftover))), func(piece cargo.Piece) error {
		intact = intact.Append(piece.Chunks())
		return nil
	})
	return intact, in.written(intact.Len())
}

// Touch finishes a file of no bytes.
func (in *incoming) Touch() error {
	w := &chunkWriter{in: in}
	if err := w.prepare(0); err != nil {
		return in.folder.blame(err)
	}
	w.chunks = 1
	return w.Close()
}

func (in *incoming) written(chunks int64) error {
	if chunks == 0 || in.missing.Add(-chunks) > 0 {
		return nil
	}
	stage := in.folder.stage
	if err := cmp.Or(stage.SetModTime(in.staged, in.ModTime), in.folder.perms.apply(stage, in.staged, in.Kind == manifest.Executable, false)); err != nil {
		return in.folder.blame(err)
	}
	return in.folder.placer.add(in.placement)
}

// The disk is set to work on each writeBack bytes, so that little is left for the sync. Less at a time is slower.
const writeBack = 32 << 20

// A chunkWriter writes chunks of one file for one goroutine. The file is open only as long as that.
type chunkWriter struct {
	in     *incoming
	file   disk.File
	chunks int64
}

// Writer returns a writer that must be closed.
func (in *incoming) Writer() pool.ChunkWriter { return &chunkWriter{in: in} }

func (w *chunkWriter) prepare(bytes int64) error {
	err := w.in.folder.reserve(bytes)
	if err == nil && w.file == nil {
		w.file, err = w.in.open()
	}
	return err
}

// Write stores some chunks of a piece.
func (w *chunkWriter) Write(piece cargo.Piece, chunks ranges.Range) error {
	offset, length := cargo.Extent(w.in.Size, chunks)
	err := w.prepare(length)
	if err == nil {
		err = piece.Store(w.file, chunks)
	}
	if err != nil {
		return w.in.folder.blame(err)
	}
	if end := offset + length; end >= chunk.Size && (end == w.in.Size || end/writeBack > offset/writeBack) {
		w.file.WriteBack(max(end-writeBack, 0), min(end, writeBack))
	}
	w.chunks += chunks.Len()
	return nil
}

// Close counts the chunks as written. Network file systems report failed writes only now.
func (w *chunkWriter) Close() error {
	if w.file == nil {
		return nil
	}
	if err := w.file.Close(); err != nil {
		return w.in.folder.blame(err)
	}
	return w.in.written(w.chunks)
}
