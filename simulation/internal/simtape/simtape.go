// Package simtape is a tape library behind the commands that a site's ferry.toml names. It must be used inside a
// testing/synctest bubble.
package simtape

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"hash/adler32"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
)

// Command is the name under which a site runs [Library.Run].
const Command = "tape"

// Config describes a library.
type Config struct {
	Drives int
	// Mount is the time to change a drive's volume, and Seek the time to reach a file that is not the next.
	Mount, Seek time.Duration
	// Rate is in bytes a second, and Volume in bytes.
	Rate   float64
	Volume int64
	// Checksums makes the status command report an Adler-32 that the library computed from what it holds.
	Checksums bool
	// ID, if set, is given to the sites as the id of their archive.
	ID string
}

// TOML returns what a site's ferry.toml needs to use the library.
func (c Config) TOML() string {
	return fmt.Sprintf(`
[archive]
id = %q
archive = ["tape", "archive"]
recall = ["tape", "recall"]
status = ["tape", "status"]
remove = ["tape", "remove"]
drives = %d
wait = "%s"
timeout = "30d"
`, c.ID, c.Drives, max(c.Mount+c.Seek, time.Second))
}

type file struct {
	contents         simdisk.Contents
	dataset          catalog.Name
	path             string
	adler32          uint32
	volume, position int
}

type drive struct {
	volume, position int // the volume is zero if there is none
	busy             bool
}

// A Library outlasts its site's crashes.
type Library struct {
	Config
	disk *simdisk.Disk
	free chan struct{}
	// Archived, if set, is told of each file that has been written.
	Archived func(dataset catalog.Name, path string)

	mu     sync.Mutex
	files  map[string]file
	drives []drive
	end    file // where the next is written
	filled int64
	mounts int
	reads  int
	// So many of the next files that are recalled come back short, or with other bytes.
	short, garbled int
}

// New returns an empty library beside a disk.
func New(config Config, disk *simdisk.Disk) *Library {
	return &Library{Config: config, disk: disk, free: make(chan struct{}, config.Drives), files: map[string]file{}, drives: make([]drive, config.Drives), end: file{volume: 1}}
}

// Mounts returns how many there have been.
func (l *Library) Mounts() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.mounts
}

// Len returns how many files it has.
func (l *Library) Len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.files)
}

// Spoil replaces the contents of every file, or loses them all if there are none.
func (l *Library) Spoil(contents *simdisk.Contents) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for key, f := range l.files {
		delete(l.files, key)
		if contents != nil {
			l.files[key] = f.holding(*contents, key)
		}
	}
}

// Rot changes the bytes, but not the size, of the file that was archived from a path. It reports whether there is one.
func (l *Library) Rot(dataset catalog.Name, path string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for key, f := range l.files {
		if f.dataset == dataset && f.path == path {
			l.files[key] = f.holding(garble(f.contents), key)
			return true
		}
	}
	return false
}

// CutShort makes so many of the next recalled files come back with half of their bytes, though the command succeeds.
func (l *Library) CutShort(files int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.short = files
}

// Garble makes so many of the next recalled files come back with other bytes, though the tape is sound.
func (l *Library) Garble(files int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.garbled = files
}

// Reads returns how many files have been recalled.
func (l *Library) Reads() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.reads
}

// holding returns the file under a key with other contents, and their checksum.
func (f file) holding(contents simdisk.Contents, key string) file {
	f.contents = contents
	f.adler32 = adler32.Checksum(contents.Bytes())
	// A file with only a size has the checksum of no bytes while it is sound.
	if contents.Bytes() == nil && !strings.HasSuffix(key, contents.Hash().String()) {
		f.adler32++
	}
	return f
}

func garble(contents simdisk.Contents) simdisk.Contents {
	if contents.Bytes() == nil {
		hash := contents.Hash()
		return simdisk.Hollow(chunk.Sum(hash[:]), contents.Size())
	}
	data := slices.Clone(contents.Bytes())
	data[0]++
	return simdisk.Real(data)
}

func halve(contents simdisk.Contents) simdisk.Contents {
	if contents.Bytes() == nil {
		return simdisk.Hollow(contents.Hash(), contents.Size()/2)
	}
	return simdisk.Real(contents.Bytes()[:contents.Size()/2])
}

type request struct {
	Key, Path, Location, BLAKE3 string
	Dataset                     catalog.Name
}

// Run is the command. Its one argument is archive, recall, status or remove.
func (l *Library) Run(ctx context.Context, args []string, input []byte) ([]byte, error) {
	return l.run(ctx, l.disk, args, input)
}

// CommandFor returns the command for a site with another disk, which then shares the library.
func (l *Library) CommandFor(disk *simdisk.Disk) func(context.Context, []string, []byte) ([]byte, error) {
	return func(ctx context.Context, args []string, input []byte) ([]byte, error) {
		return l.run(ctx, disk, args, input)
	}
}

func (l *Library) run(ctx context.Context, disk *simdisk.Disk, args []string, input []byte) ([]byte, error) {
	var output []byte
	for decoder := json.NewDecoder(bytes.NewReader(input)); decoder.More(); {
		var r request
		err := decoder.Decode(&r)
		l.mu.Lock()
		f, there := l.files[r.Key]
		if args[0] == "remove" {
			delete(l.files, r.Key)
		}
		l.mu.Unlock()
		switch key, _ := json.Marshal(r.Key); {
		case err != nil:
		case args[0] == "archive":
			err = l.write(ctx, disk, r)
		case args[0] == "recall" && there:
			if err = l.wind(ctx, f); err == nil {
				err = disk.Plant(r.Location, l.read(f))
			}
		case args[0] == "status" && there:
			output = fmt.Appendf(output, `{"key":%s,"state":"archived","volume":"V%d","position":%d`, key, f.volume, f.position)
			if l.Checksums {
				output = fmt.Appendf(output, `,"adler32":"%08x"`, f.adler32)
			}
			output = append(output, "}\n"...)
		case args[0] == "status":
			output = fmt.Appendf(output, `{"key":%s,"state":"missing"}`+"\n", key)
		}
		if err != nil {
			return nil, err
		}
	}
	return output, nil
}

// read returns the contents that a recall of a file brings.
func (l *Library) read(f file) simdisk.Contents {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reads++
	switch {
	case l.short > 0:
		l.short--
		return halve(f.contents)
	case l.garbled > 0:
		l.garbled--
		return garble(f.contents)
	default:
		return f.contents
	}
}

func (l *Library) write(ctx context.Context, disk *simdisk.Disk, r request) error {
	contents, there := disk.Files(r.Location, false)[""]
	if !there || contents.Hash().String() != r.BLAKE3 {
		return fmt.Errorf("%s is not there, or is not as it was published", r.Location)
	}
	l.mu.Lock()
	l.filled += contents.Size()
	if l.filled > l.Volume && l.end.position > 0 {
		l.end, l.filled = file{volume: l.end.volume + 1}, contents.Size()
	}
	f := file{dataset: r.Dataset, path: r.Path, volume: l.end.volume, position: l.end.position}.holding(contents, r.Key)
	l.end.position++
	l.mu.Unlock()
	if err := l.wind(ctx, f); err != nil {
		return err
	}
	if l.Archived != nil {
		l.Archived(r.Dataset, r.Path)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.files[r.Key] = f
	return nil
}

// wind takes the time to read or write a file, on the drive that has its volume if that is free.
func (l *Library) wind(ctx context.Context, f file) error {
	select {
	case l.free <- struct{}{}:
		defer func() { <-l.free }()
	case <-ctx.Done():
		return ctx.Err()
	}
	l.mu.Lock()
	took := time.Duration(float64(f.contents.Size()) / l.Rate * float64(time.Second))
	i := slices.IndexFunc(l.drives, func(d drive) bool { return !d.busy && d.volume == f.volume })
	if i < 0 {
		i = slices.IndexFunc(l.drives, func(d drive) bool { return !d.busy && d.volume == 0 })
		if i < 0 {
			i = slices.IndexFunc(l.drives, func(d drive) bool { return !d.busy })
		}
		l.drives[i], l.mounts, took = drive{volume: f.volume}, l.mounts+1, took+l.Mount
	}
	if l.drives[i].position != f.position {
		took += l.Seek
	}
	l.drives[i] = drive{f.volume, f.position + 1, true}
	l.mu.Unlock()
	wake.Sleep(ctx, took)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.drives[i].busy = false
	return ctx.Err()
}
