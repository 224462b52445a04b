package pooltest_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/internal/replica/pooltest"
)

// The pool interfaces must ask for nothing that an object store lacks. This test runs the conformance suite on an
// in-memory pool that has only whole objects and multipart uploads: no folders, no rename, no inodes, and no writes
// into an object.
func TestAnObjectStoreCanBeAPool(t *testing.T) {
	pooltest.Run(t, func(*testing.T) pool.Pool {
		return &bucket{objects: map[string][]byte{}, uploads: map[string]parts{}, receiving: map[string]bool{}}
	})
}

// bucket implements [pool.Pool]. It is not safe for concurrent use, which the suite does not need.
type bucket struct {
	objects   map[string][]byte
	uploads   map[string]parts // Unfinished uploads, by the key of the object that each will become.
	receiving map[string]bool  // The key prefixes of the replicas that have an open receiver.
}

// parts are the chunks of an upload, by index.
type parts map[int64][]byte

func (p parts) WriteAt(data []byte, offset int64) (int, error) {
	p[offset/chunk.Size] = bytes.Clone(data)
	return len(data), nil
}

func (*bucket) Online() error        { return nil }
func (*bucket) Free() (int64, error) { return 1 << 40, nil }

func (b *bucket) Replica(dataset string) pool.Replica { return prefix{b, "data/" + dataset + "/"} }

func (b *bucket) WriteNote(name string, data []byte) error {
	b.objects["notes/"+name] = data
	return nil
}

func (b *bucket) ReadNote(name string, limit int64) ([]byte, error) {
	data, found := b.objects["notes/"+name]
	switch {
	case !found:
		return nil, fs.ErrNotExist
	case int64(len(data)) > limit:
		return nil, fmt.Errorf("%s is over the limit", name)
	default:
		return data, nil
	}
}

func (b *bucket) ListNotes(folder string) iter.Seq2[string, error] {
	return prefix{b, "notes/"}.below(folder)
}

func (b *bucket) RemoveNote(name string) error { return prefix{b, "notes/"}.Remove(name) }

// prefix implements [pool.Replica] with the objects whose keys begin with start.
type prefix struct {
	*bucket
	start string
}

// below yields the paths of the objects below a folder, or of all the prefix's objects if the folder is ".".
func (p prefix) below(folder string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for key := range p.objects {
			path, ours := strings.CutPrefix(key, p.start)
			if ours && (folder == "." || strings.HasPrefix(path, folder+"/")) && !yield(path, nil) {
				return
			}
		}
	}
}

func (p prefix) List() iter.Seq2[string, error] { return p.below(".") }
func (p prefix) Location(path string) string    { return "bucket://" + p.start + path }
func (p prefix) Aside() pool.Files              { return prefix{p.bucket, "aside/" + p.start} }
func (prefix) Enclosed() bool                   { return true }
func (prefix) Sync(...string) error             { return nil }
func (prefix) Restrict() error                  { return nil }
func (prefix) Prune()                           {}
func (prefix) Close()                           {}

func (p prefix) HasFolder(path string) bool {
	for _, err := range p.below(path) {
		return err == nil
	}
	return false
}

func (p prefix) Stat(path string) (disk.Info, error) {
	data, found := p.objects[p.start+path]
	if !found {
		return disk.Info{}, fs.ErrNotExist
	}
	return disk.Info{Stamp: disk.Stamp{Size: int64(len(data))}}, nil
}

func (p prefix) Open(path string, accept func(disk.Stamp) bool) (disk.File, error) {
	info, err := p.Stat(path)
	if err != nil {
		return nil, err
	}
	if !accept(info.Stamp) {
		return nil, pool.ErrChanged
	}
	return object{info: info, data: bytes.NewReader(p.objects[p.start+path])}, nil
}

func (p prefix) CreateEmpty(path string) error {
	p.objects[p.start+path] = nil
	return nil
}

func (p prefix) Move(moves []pool.Move) ([]error, error) {
	each := make([]error, len(moves))
	for i, move := range moves {
		data, found := p.objects[p.start+move.From]
		_, taken := p.objects[p.start+move.To]
		switch {
		case taken:
			each[i] = fs.ErrExist
		case !found:
			each[i] = fs.ErrNotExist
		default:
			p.objects[p.start+move.To] = bytes.Clone(data)
			delete(p.objects, p.start+move.From)
		}
	}
	return each, nil
}

func (p prefix) Remove(paths ...string) error {
	for _, path := range paths {
		delete(p.objects, p.start+path)
	}
	return nil
}

func (p prefix) Unfinished() (size int64, found bool) {
	for key, upload := range p.uploads {
		if strings.HasPrefix(key, p.start) {
			size += int64(len(upload)) * chunk.Size
			found = true
		}
	}
	return size, found
}

func (p prefix) Receive(options pool.ReceiveOptions) (pool.Receiver, error) {
	if p.receiving[p.start] {
		return nil, disk.ErrLocked
	}
	p.receiving[p.start] = true
	return receiver{p, options}, nil
}

// object implements the reading methods of [disk.File]. The embedded interface is nil, so any other method panics.
type object struct {
	disk.File
	info disk.Info
	data io.ReaderAt
}

func (o object) ReadAt(p []byte, offset int64) (int, error) { return o.data.ReadAt(p, offset) }
func (o object) Stat() (disk.Info, error)                   { return o.info, nil }
func (object) Close() error                                 { return nil }

// receiver implements [pool.Receiver].
type receiver struct {
	prefix
	options pool.ReceiveOptions
}

func (receiver) Peek(manifest.Item) (disk.File, error)    { return nil, errors.ErrUnsupported }
func (receiver) MatchMode(manifest.Item, disk.Info) error { return nil }
func (receiver) Flush() error                             { return nil }

func (r receiver) Adopt(item manifest.Item) error {
	return r.options.Report([]pool.Outcome{{Item: item}})
}

func (r receiver) Lookup(path string) (disk.Info, bool, error) {
	info, err := r.Stat(path)
	return info, err == nil, nil
}

func (r receiver) Stamps(outcomes []pool.Outcome) []disk.Stamp {
	stamps := make([]disk.Stamp, len(outcomes))
	for i, outcome := range outcomes {
		if outcome.Err == nil {
			info, err := r.Stat(outcome.Path)
			stamps[i] = info.Stamp
			outcomes[i].Err = err
		}
	}
	return stamps
}

func (r receiver) copyAside(path string, hash chunk.Hash) error {
	if err := r.options.BeforeSetAside(); err != nil {
		return err
	}
	r.objects["aside/"+r.start+hash.String()] = bytes.Clone(r.objects[r.start+path])
	return nil
}

func (r receiver) SetAside(items []manifest.Item, stamps []disk.Stamp) ([]error, error) {
	for i, item := range items {
		if info, err := r.Stat(item.Path); err != nil || !info.SameSizeAndTime(stamps[i]) {
			continue
		}
		if err := r.copyAside(item.Path, item.Hash); err != nil {
			return nil, err
		}
		delete(r.objects, r.start+item.Path)
	}
	return make([]error, len(items)), nil
}

func (r receiver) Begin(item manifest.Item, replace bool) (pool.Incoming, error) {
	key := r.start + item.Path
	if r.uploads[key] == nil {
		r.uploads[key] = parts{}
	}
	return &upload{receiver: r, item: item, parts: r.uploads[key], replace: replace}, nil
}

func (r receiver) Close(nothingLeft bool) error {
	if nothingLeft {
		maps.DeleteFunc(r.uploads, func(key string, _ parts) bool { return strings.HasPrefix(key, r.start) })
	}
	delete(r.receiving, r.start)
	return nil
}

// upload implements both [pool.Incoming] and [pool.ChunkWriter].
type upload struct {
	receiver  receiver
	item      manifest.Item
	parts     parts
	replace   bool
	displaced *chunk.Hash
}

func (u *upload) Displace(old chunk.Hash)  { u.displaced = &old }
func (u *upload) Writer() pool.ChunkWriter { return u }
func (u *upload) FinishEmpty() error       { return u.complete() }

// Salvage returns the chunks that the upload has stored already. It does not hash them: a bucket cannot read back an
// unfinished upload, and each chunk was verified before it was stored.
func (u *upload) Salvage(_ context.Context, _ content.Proof, chunks ranges.Range) (ranges.Set, error) {
	var stored ranges.Set
	for _, index := range slices.Sorted(maps.Keys(u.parts)) {
		stored = stored.Append(ranges.One(index).Clip(chunks))
	}
	return stored, nil
}

func (u *upload) Write(piece content.Piece, chunks ranges.Range) error {
	return piece.Store(u.parts, chunks)
}

func (u *upload) Close() error {
	if int64(len(u.parts)) < chunk.Count(u.item.Size) {
		return nil
	}
	return u.complete()
}

// complete joins the parts into an object, and reports the outcome.
func (u *upload) complete() error {
	r := u.receiver
	key := r.start + u.item.Path
	delete(r.uploads, key)

	if _, taken := r.objects[key]; taken && !u.replace {
		return r.options.Report([]pool.Outcome{{Item: u.item, Err: pool.ErrDiffers}})
	}
	if u.displaced != nil {
		if err := r.copyAside(u.item.Path, *u.displaced); err != nil {
			return err
		}
	}

	var data []byte
	for index := range int64(len(u.parts)) {
		data = append(data, u.parts[index]...)
	}
	r.objects[key] = data
	return r.Adopt(u.item)
}
