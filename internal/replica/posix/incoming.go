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

// incoming implements [pool.Incoming] with a partial file in a stage. After the last chunk has been written, the file
// is handed to the [placer].
type incoming struct {
	folder *Folder
	placement
	leftover int64        // The size of the partial file that an earlier attempt left.
	missing  atomic.Int64 // The number of chunks still to be written.
	exists   atomic.Bool  // The partial file has been created.
}

// Begin implements [pool.Receiver].
func (f *Folder) Begin(item manifest.Item, replace bool) (pool.Incoming, error) {
	stage, err := f.stageFor(item.Path)
	if err != nil {
		return nil, f.writeError(err)
	}

	in := &incoming{
		folder:    f,
		placement: placement{Item: item, stage: stage, staged: stage.nameOf(item), replace: replace},
	}
	in.missing.Store(chunk.Count(item.Size))
	if !stage.resumed {
		return in, nil
	}
	if err := in.resume(); err != nil {
		return nil, f.writeError(err)
	}
	return in, nil
}

// resume takes over the partial file that an earlier attempt left, if any. It removes a file of the wrong type or mode.
func (in *incoming) resume() error {
	info, err := in.stage.Lstat(in.staged)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}

	readOnly := info.Mode&0o200 == 0
	tooOpen := info.Mode&in.folder.withheld != 0
	isExecutable := info.Mode&0o100 != 0
	wrongMode := readOnly || tooOpen || isExecutable != in.executable()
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

// truncate cuts the partial file to the entry's size.
func (in *incoming) truncate() error {
	file, err := in.open()
	if err != nil {
		return err
	}
	return errors.Join(file.Truncate(in.Size), file.Close())
}

// open opens the partial file for writing, and creates it the first time.
func (in *incoming) open() (disk.File, error) {
	flag := os.O_WRONLY
	// Never create the file twice. If someone has deleted it, a new file would have holes in place of written chunks.
	if !in.exists.Load() {
		flag |= os.O_CREATE
	}
	file, err := in.stage.Open(in.staged, flag, in.folder.newMode(in.executable()))
	if err == nil {
		in.exists.Store(true)
	}
	return file, err
}

// Salvage implements [pool.Incoming]. It hashes the chunks of the partial file.
func (in *incoming) Salvage(ctx context.Context, proof content.Proof, chunks ranges.Range) (ranges.Set, error) {
	if chunks.Lo*chunk.Size >= in.leftover {
		return nil, nil
	}
	file, err := in.stage.Open(in.staged, os.O_RDONLY, 0)
	if err != nil {
		return nil, in.folder.writeError(err)
	}
	defer file.Close()

	var intact ranges.Set
	present := ranges.New(chunks.Lo, min(chunks.Hi, chunk.Count(in.leftover)))
	// An error only means that fewer chunks are salvaged.
	_ = proof.Reuse(ctx, file, present, func(piece content.Piece) error {
		intact = intact.Append(piece.Chunks())
		return nil
	})
	return intact, in.written(intact.Len())
}

// FinishEmpty implements [pool.Incoming].
func (in *incoming) FinishEmpty() error {
	w := &chunkWriter{in: in}
	if err := w.prepare(0); err != nil {
		return in.folder.writeError(err)
	}
	w.chunks = 1
	return w.Close()
}

// written counts chunks as written. After the last chunk, it sets the file's time and mode and queues the file for its
// final name.
func (in *incoming) written(chunks int64) error {
	if chunks == 0 || in.missing.Add(-chunks) > 0 {
		return nil
	}
	if err := in.folder.finishFile(in.stage.Dir, in.staged, in.ModTime, in.executable()); err != nil {
		return in.folder.writeError(err)
	}
	return in.folder.placer.add(in.placement)
}

// writeBack is how many bytes are written before the kernel is asked to start flushing them, which leaves little work
// for the final sync. A smaller value is slower.
const writeBack = 32 << 20

// chunkWriter implements [pool.ChunkWriter]. It keeps the partial file open from its first write until Close.
type chunkWriter struct {
	in     *incoming
	file   disk.File
	chunks int64 // The number of chunks that this writer has stored.
}

// Writer implements [pool.Incoming].
func (in *incoming) Writer() pool.ChunkWriter { return &chunkWriter{in: in} }

// prepare reserves space for a write, and opens the file if it is not open yet.
func (w *chunkWriter) prepare(bytes int64) error {
	err := w.in.stage.reserve(bytes)
	if err == nil && w.file == nil {
		w.file, err = w.in.open()
	}
	return err
}

// Write implements [pool.ChunkWriter].
func (w *chunkWriter) Write(piece content.Piece, chunks ranges.Range) error {
	offset, length := content.Extent(w.in.Size, chunks)
	err := w.prepare(length)
	if err == nil {
		err = piece.Store(w.file, chunks)
	}
	if err != nil {
		return w.in.folder.writeError(w.in.stage.explainWrite(err))
	}

	end := offset + length
	crossedBoundary := end/writeBack > offset/writeBack
	if end >= chunk.Size && (end == w.in.Size || crossedBoundary) {
		w.file.WriteBack(max(end-writeBack, 0), min(end, writeBack))
	}
	w.chunks += chunks.Len()
	return nil
}

// Close implements [pool.ChunkWriter]. Chunks count as written only after the file has closed without error, because
// network file systems may report a failed write only then.
func (w *chunkWriter) Close() error {
	if w.file == nil {
		return nil
	}
	if err := w.file.Close(); err != nil {
		return w.in.folder.writeError(err)
	}
	return w.in.written(w.chunks)
}
