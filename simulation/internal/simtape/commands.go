package simtape

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
)

// A request is one line of a command's input, and names one file. docs/tape.md describes the fields.
type request struct {
	Key      string
	Dataset  catalog.Name
	Path     string
	Location string
	BLAKE3   string
}

// Run is the library's external command. Its one argument is archive, recall, status or remove.
func (l *Library) Run(ctx context.Context, args []string, input []byte) ([]byte, error) {
	return l.run(ctx, l.disk, args[0], input)
}

// CommandFor returns the external command for a site with the given disk, so that several sites can share the library.
func (l *Library) CommandFor(disk *simdisk.Disk) func(context.Context, []string, []byte) ([]byte, error) {
	return func(ctx context.Context, args []string, input []byte) ([]byte, error) {
		return l.run(ctx, disk, args[0], input)
	}
}

// run applies a verb to each request in the input, and stops at the first error.
func (l *Library) run(ctx context.Context, disk *simdisk.Disk, verb string, input []byte) ([]byte, error) {
	var output []byte
	decoder := json.NewDecoder(bytes.NewReader(input))
	for decoder.More() {
		var r request
		err := decoder.Decode(&r)
		if err != nil {
			return nil, err
		}

		switch verb {
		case "archive":
			err = l.archive(ctx, disk, r)
		case "recall":
			err = l.recall(ctx, disk, r)
		case "status":
			output = append(output, l.status(r.Key)...)
		case "remove":
			l.remove(r.Key)
		}
		if err != nil {
			return nil, err
		}
	}
	return output, nil
}

func (l *Library) find(key string) (file, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f, found := l.files[key]
	return f, found
}

// archive copies a file from a disk to tape.
func (l *Library) archive(ctx context.Context, disk *simdisk.Disk, r request) error {
	contents, found := disk.Files(r.Location, false)[""]
	if !found || contents.Hash().String() != r.BLAKE3 {
		return fmt.Errorf("%s is not there, or is not as it was published", r.Location)
	}

	f := file{location: l.allocate(contents.Size()), dataset: r.Dataset, path: r.Path}
	f = f.withContents(contents, r.Key)
	if err := l.useDrive(ctx, f); err != nil {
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

// allocate returns the place for a new file. It starts a new volume if the file does not fit the current volume.
func (l *Library) allocate(size int64) location {
	l.mu.Lock()
	defer l.mu.Unlock()

	if l.volumeUsed+size > l.Volume && l.next.position > 0 {
		l.next = location{volume: l.next.volume + 1}
		l.volumeUsed = 0
	}
	allocated := l.next
	l.next.position++
	l.volumeUsed += size
	return allocated
}

// recall copies a file from tape to a disk. It skips a file that the library does not have.
func (l *Library) recall(ctx context.Context, disk *simdisk.Disk, r request) error {
	f, found := l.find(r.Key)
	if !found {
		return nil
	}
	if err := l.useDrive(ctx, f); err != nil {
		return err
	}
	return disk.Plant(r.Location, l.read(f))
}

// read returns the contents that a recall of a file delivers, with any damage that a test has asked for.
func (l *Library) read(f file) simdisk.Contents {
	l.mu.Lock()
	defer l.mu.Unlock()

	l.reads++
	switch {
	case l.toCutShort > 0:
		l.toCutShort--
		return firstHalf(f.contents)
	case l.toGarble > 0:
		l.toGarble--
		return garbled(f.contents)
	default:
		return f.contents
	}
}

// status returns the line of JSON that the status command prints for a key.
func (l *Library) status(key string) string {
	quotedKey, _ := json.Marshal(key) // A string always encodes.
	f, found := l.find(key)
	if !found {
		return fmt.Sprintf(`{"key":%s,"state":"missing"}`+"\n", quotedKey)
	}

	line := fmt.Sprintf(`{"key":%s,"state":"archived","volume":"V%d","position":%d`, quotedKey, f.volume, f.position)
	if l.Checksums {
		line += fmt.Sprintf(`,"adler32":"%08x"`, f.adler32)
	}
	return line + "}\n"
}

func (l *Library) remove(key string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.files, key)
}
