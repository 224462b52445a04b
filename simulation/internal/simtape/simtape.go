// Package simtape is a tape library behind the commands that a site's ferry.toml names. It must be used inside a
// testing/synctest bubble.
package simtape

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/bell"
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
}

// TOML returns what a site's ferry.toml needs to use the library.
func (c Config) TOML() string {
	return fmt.Sprintf(`
[archive]
archive = ["tape", "archive"]
recall = ["tape", "recall"]
status = ["tape", "status"]
remove = ["tape", "remove"]
drives = %d
wait = "%s"
timeout = "30d"
`, c.Drives, max(c.Mount+c.Seek, time.Second))
}

type file struct {
	contents         simdisk.Contents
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
		if delete(l.files, key); contents != nil {
			l.files[key] = file{*contents, f.volume, f.position}
		}
	}
}

type request struct {
	Key, Path, Location, BLAKE3 string
	Dataset                     catalog.Name
}

// Run is the command. Its one argument is archive, recall, status or remove.
func (l *Library) Run(ctx context.Context, args []string, input []byte) ([]byte, error) {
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
			err = l.write(ctx, r)
		case args[0] == "recall" && there:
			if err = l.wind(ctx, f); err == nil {
				err = l.disk.Plant(r.Location, f.contents)
			}
		case args[0] == "status" && there:
			output = fmt.Appendf(output, `{"key":%s,"state":"archived","volume":"V%d","position":%d}`+"\n", key, f.volume, f.position)
		case args[0] == "status":
			output = fmt.Appendf(output, `{"key":%s,"state":"missing"}`+"\n", key)
		}
		if err != nil {
			return nil, err
		}
	}
	return output, nil
}

func (l *Library) write(ctx context.Context, r request) error {
	contents, there := l.disk.Files(r.Location, false)[""]
	if !there || contents.Hash().String() != r.BLAKE3 {
		return fmt.Errorf("%s is not there, or is not as it was published", r.Location)
	}
	l.mu.Lock()
	if l.filled += contents.Size(); l.filled > l.Volume && l.end.position > 0 {
		l.end, l.filled = file{volume: l.end.volume + 1}, contents.Size()
	}
	f := file{contents, l.end.volume, l.end.position}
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
		if i = slices.IndexFunc(l.drives, func(d drive) bool { return !d.busy && d.volume == 0 }); i < 0 {
			i = slices.IndexFunc(l.drives, func(d drive) bool { return !d.busy })
		}
		l.drives[i], l.mounts, took = drive{volume: f.volume}, l.mounts+1, took+l.Mount
	}
	if l.drives[i].position != f.position {
		took += l.Seek
	}
	l.drives[i] = drive{f.volume, f.position + 1, true}
	l.mu.Unlock()
	bell.Sleep(ctx, took)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.drives[i].busy = false
	return ctx.Err()
}
