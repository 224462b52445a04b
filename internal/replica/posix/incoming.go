package posix

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"sync/atomic"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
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

// Begin starts a file. Only if replace is set may it take the place of one that is there.
func (f *Folder) Begin(item manifest.Item, replace bool) (pool.Incoming, error) {
	stage, err := f.stageFor(item.Path)
	if err != nil {
		return nil, f.blame(err)
	}

	in := &incoming{folder: f, placement: placement{Item: item, stage: stage, staged: stage.nameOf(item), replace: replace}}
	in.missing.Store(chunk.Count(item.Size))
	if !stage.resumed {
		return in, nil
	}
	if err := in.resume(); err != nil {
		return nil, f.blame(err)
	}
	return in, nil
}

// resume takes over the file that an earlier attempt left, if there is one that can be used.
func (in *incoming) resume() error {
	info, err := in.stage.Lstat(in.staged)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}

	wrongMode := info.Mode&0o200 == 0 || info.Mode&in.folder.withheld != 0 || (info.Mode&0o100 != 0) != in.executable()
	if !info.Mode.IsRegular() || wrongMode && disk.TraitsOf(in.stage.Dir).IsRealMode(info.Mode) {
		return in.stage.Remove(in.staged)
	}

	in.exists.Store(true)
	in.leftover = min(info.Size, in.Size)
	if info.Size > in.Size {
		return in.truncate()
	}
	return nil
}

func (in *incoming) executable() bool { return in.Kind == manifest.Executable }

func (in *incoming) truncate() error {
	file, err := in.open()
	if err != nil {
		return err
	}
	return errors.Join(file.Truncate(in.Size), file.Close())
}

func (in *incoming) open() (disk.File, error) {
	flag := os.O_WRONLY
	// Were the file deleted meanwhile, creating it again would leave holes where chunks were.
	if !in.exists.Load() {
		flag |= os.O_CREATE
	}
	file, err := in.stage.Open(in.staged, flag, in.folder.newMode(in.executable()))
	if err == nil {
		in.exists.Store(true)
	}
	return file, err
}

// Salvage returns which of some chunks an earlier attempt left intact. They count as written.
func (in *incoming) Salvage(ctx context.Context, proof content.Proof, chunks ranges.Range) (ranges.Set, error) {
	if chunks.Lo*chunk.Size >= in.leftover {
		return nil, nil
	}
	file, err := in.stage.Open(in.staged, os.O_RDONLY, 0)
	if err != nil {
		return nil, in.folder.blame(err)
	}
	defer file.Close()
	var intact ranges.Set
	_ = proof.Reuse(ctx, file, ranges.New(chunks.Lo, min(chunks.Hi, chunk.Count(in.leftover))), func(piece content.Piece) error {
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
	if err := in.folder.finishFile(in.stage.Dir, in.staged, in.ModTime, in.executable()); err != nil {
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
	err := w.in.stage.reserve(bytes)
	if err == nil && w.file == nil {
		w.file, err = w.in.open()
	}
	return err
}

// Write stores some chunks of a piece.
func (w *chunkWriter) Write(piece content.Piece, chunks ranges.Range) error {
	offset, length := content.Extent(w.in.Size, chunks)
	err := w.prepare(length)
	if err == nil {
		err = piece.Store(w.file, chunks)
	}
	if err != nil {
		return w.in.folder.blame(w.in.stage.explainWrite(err))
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
