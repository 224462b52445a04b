// Package simtape simulates a tape library. It must be used inside a testing/synctest bubble.
//
// A node reaches its archive through the four external commands that its ferry.toml names. A [Library] implements those
// commands, and takes the virtual time that mounting, seeking and streaming would take. Tests can also damage the files
// in a library, and count them.
package simtape

import (
	"context"
	"fmt"
	"hash/adler32"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
)

// Command is the name under which a site runs [Library.Run].
const Command = "tape"

// Config describes a library.
type Config struct {
	Drives int
	// Mount is the time that it takes to put another volume into a drive.
	Mount time.Duration
	// Seek is the time that it takes to reach a file that is not the next on the volume.
	Seek time.Duration
	// Rate is a drive's speed, in bytes a second.
	Rate float64
	// Volume is the capacity of one tape, in bytes.
	Volume int64
	// Checksums makes the status command report an Adler-32 that the library computed from what it holds.
	Checksums bool
	// ID, if set, is given to the sites as the id of their archive.
	ID string
}

// TOML returns the table that a site's ferry.toml needs in order to use the library.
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

// A location is a place on tape. Volumes are numbered from 1, and a volume's files from 0.
type location struct{ volume, position int }

// A file is one file on tape.
type file struct {
	location
	dataset  catalog.Name
	path     string
	contents simdisk.Contents
	adler32  uint32 // the checksum that the library reports
}

// withContents returns the file with new contents and their checksum. The key is the file's key in the library.
func (f file) withContents(contents simdisk.Contents, key string) file {
	f.contents = contents
	f.adler32 = adler32.Checksum(contents.Bytes())
	// A size-only file has the checksum of no bytes while it is sound, that is, while its hash is the one in its key.
	if contents.Bytes() == nil && !strings.HasSuffix(key, contents.Hash().String()) {
		f.adler32++
	}
	return f
}

type drive struct {
	location // where the drive's head is; the volume is zero if the drive is empty
	busy     bool
}

// A Library is a tape library. It keeps its files when its site crashes.
type Library struct {
	Config
	// Archived, if set, is called for each file that has been written to tape.
	Archived func(dataset catalog.Name, path string)

	disk *simdisk.Disk
	// drivesInUse is a semaphore, with room for one token for each drive.
	drivesInUse chan struct{}

	mu         sync.Mutex
	files      map[string]file // by key
	drives     []drive
	next       location // where the next file is written
	volumeUsed int64    // the bytes written to next.volume so far
	mounts     int
	reads      int
	// toCutShort and toGarble count the coming recalls that will return half a file, or wrong bytes.
	toCutShort, toGarble int
}

// New returns an empty library, which archives files from a disk and recalls them to that disk.
func New(config Config, disk *simdisk.Disk) *Library {
	return &Library{
		Config:      config,
		disk:        disk,
		drivesInUse: make(chan struct{}, config.Drives),
		files:       map[string]file{},
		drives:      make([]drive, config.Drives),
		next:        location{volume: 1},
	}
}

// Mounts returns how many times a volume has been put into a drive.
func (l *Library) Mounts() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.mounts
}

// Len returns how many files the library holds.
func (l *Library) Len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.files)
}

// Reads returns how many files have been recalled.
func (l *Library) Reads() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.reads
}

// Copies returns how many of the library's files hold exactly these contents.
func (l *Library) Copies(contents simdisk.Contents) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	count := 0
	for _, f := range l.files {
		if f.contents.Equal(contents) {
			count++
		}
	}
	return count
}

// Contents returns the contents of the library's files, by key.
func (l *Library) Contents() map[string]simdisk.Contents {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := make(map[string]simdisk.Contents, len(l.files))
	for key, f := range l.files {
		all[key] = f.contents
	}
	return all
}

// useDrive waits for a free drive, and then for as long as that drive takes to read or write a file.
func (l *Library) useDrive(ctx context.Context, f file) error {
	select {
	case l.drivesInUse <- struct{}{}:
		defer func() { <-l.drivesInUse }()
	case <-ctx.Done():
		return ctx.Err()
	}

	d, took := l.reserveDrive(f)
	wake.Sleep(ctx, took)

	l.mu.Lock()
	defer l.mu.Unlock()
	d.busy = false
	return ctx.Err()
}

// reserveDrive marks a free drive as busy with a file. It returns that drive, and the time that the drive will take.
func (l *Library) reserveDrive(f file) (*drive, time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()

	d := l.bestFreeDrive(f.volume)
	took := time.Duration(float64(f.contents.Size()) / l.Rate * float64(time.Second))
	if d.volume != f.volume {
		d.location = location{volume: f.volume}
		l.mounts++
		took += l.Mount
	}
	if d.position != f.position {
		took += l.Seek
	}

	d.position = f.position + 1
	d.busy = true
	return d, took
}

// bestFreeDrive returns a free drive. It prefers a drive that has the volume, and then an empty drive. The caller holds
// the lock and a token of drivesInUse, so some drive is free.
func (l *Library) bestFreeDrive(volume int) *drive {
	i := slices.IndexFunc(l.drives, func(d drive) bool { return !d.busy && d.volume == volume })
	if i < 0 {
		i = slices.IndexFunc(l.drives, func(d drive) bool { return !d.busy && d.volume == 0 })
	}
	if i < 0 {
		i = slices.IndexFunc(l.drives, func(d drive) bool { return !d.busy })
	}
	return &l.drives[i]
}
