package simtape

import (
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
)

// Spoil replaces the contents of every file. If contents is nil, the library loses all its files instead.
func (l *Library) Spoil(contents *simdisk.Contents) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if contents == nil {
		clear(l.files)
		return
	}
	for key, f := range l.files {
		l.files[key] = f.withContents(*contents, key)
	}
}

// Rot changes the bytes, but not the size, of a dataset's file. It returns false if the library has no such file.
func (l *Library) Rot(dataset catalog.Name, path string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for key, f := range l.files {
		if f.dataset == dataset && f.path == path {
			l.files[key] = f.withContents(garbled(f.contents), key)
			return true
		}
	}
	return false
}

// Overwrite replaces the contents of the file under a key, as a bad write would. The library does not notice, and goes
// on reporting the old checksum.
func (l *Library) Overwrite(key string, contents simdisk.Contents) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if f, found := l.files[key]; found {
		f.contents = contents
		l.files[key] = f
	}
}

// CutShort makes the next n recalls deliver only half of their file, though the command succeeds.
func (l *Library) CutShort(n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.toCutShort = n
}

// Garble makes the next n recalls deliver wrong bytes, though the tape is sound.
func (l *Library) Garble(n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.toGarble = n
}

// garbled returns contents of the same size, with another hash.
func garbled(contents simdisk.Contents) simdisk.Contents {
	if contents.Bytes() == nil {
		hash := contents.Hash()
		return simdisk.SizeOnly(chunk.Sum(hash[:]), contents.Size())
	}
	data := slices.Clone(contents.Bytes())
	data[0]++
	return simdisk.Real(data)
}

func firstHalf(contents simdisk.Contents) simdisk.Contents {
	if contents.Bytes() == nil {
		return simdisk.SizeOnly(contents.Hash(), contents.Size()/2)
	}
	return simdisk.Real(contents.Bytes()[:contents.Size()/2])
}
