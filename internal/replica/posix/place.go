package posix

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// linger is how long a complete file waits for more files, so that they can share their syncs.
	linger = 50 * time.Millisecond
	// maxBatch is the most files that wait in the queue.
	maxBatch = 4096
)

// A placement is an entry that is ready to get its final name.
type placement struct {
	manifest.Item
	stage     *stage      // The stage that holds the file, or nil for an adopted entry.
	staged    string      // The file's name in the stage.
	replace   bool        // The file may replace an existing file.
	displaces *chunk.Hash // The hash of the existing file to set aside first, or nil.
}

// A placer gives complete files their final names, in batches and on its own goroutine. For each batch it syncs the
// files, renames them, syncs their folders, and only then reports them.
type placer struct {
	folder   *Folder
	report   func([]pool.Outcome) error
	wake     wake.Signal   // The queue is no longer empty, or is closed.
	flushNow wake.Signal   // The queue is full or closed, so the placer should not linger.
	done     chan struct{} // Closed when run has returned.

	mu     sync.Mutex
	space  sync.Cond // Signalled when the queue has room again, or the placer has stopped.
	queue  []placement
	closed bool
	err    error // The error that stopped the placer.

	// parent is the folder into which the last file was moved. Only the placer's goroutine uses it.
	parent     disk.Dir
	parentName string
}

func startPlacer(f *Folder, report func([]pool.Outcome) error) *placer {
	p := &placer{folder: f, report: report, wake: wake.New(), flushNow: wake.New(), done: make(chan struct{})}
	p.space.L = &p.mu
	go p.run()
	return p
}

// add queues an entry, and blocks while the queue is full. It returns an error if the placer has failed.
func (p *placer) add(file placement) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.queue) >= maxBatch && p.err == nil {
		p.flushNow.Notify()
		p.space.Wait()
	}
	p.queue = append(p.queue, file)
	if len(p.queue) == 1 {
		p.wake.Notify()
	}
	return p.err
}

// finish closes the queue, and waits until the queued entries have been placed. It may be called more than once.
func (p *placer) finish() error {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.wake.Notify()
	p.flushNow.Notify()
	<-p.done
	return p.err
}

// run places batches until the queue is closed or a batch fails.
func (p *placer) run() {
	defer close(p.done)
	for {
		<-p.wake
		select {
		case <-p.flushNow:
		case <-time.After(linger):
		}

		p.mu.Lock()
		batch, closed := p.queue, p.closed
		p.queue = nil
		p.space.Broadcast()
		p.mu.Unlock()

		err := p.place(batch)
		if err != nil || closed {
			p.mu.Lock()
			p.err = err
			p.space.Broadcast()
			p.mu.Unlock()
			return
		}
	}
}

// place gives the entries of a batch their final names, durably, and reports their outcomes.
func (p *placer) place(batch []placement) error {
	if len(batch) == 0 {
		return nil
	}
	defer p.leave()

	if err := p.syncFiles(batch); err != nil {
		return p.folder.writeError(err)
	}
	refusals, err := p.setAsideReplaced(batch)
	if err != nil {
		return p.folder.writeError(err)
	}

	outcomes := make([]pool.Outcome, len(batch))
	folders := map[string]bool{}
	for i, file := range batch {
		err := refusals[file.Path]
		if err == nil {
			err = p.rename(file)
		}
		if disk.IsFull(err) {
			return p.folder.writeError(err)
		}
		outcomes[i] = pool.Outcome{Item: file.Item, Err: disk.Cause(err)}
		if err != nil {
			continue
		}
		for at := path.Dir(file.Path); !folders[at]; at = path.Dir(at) {
			folders[at] = true
		}
	}

	if err := p.folder.dir.Sync(slices.Collect(maps.Keys(folders))...); err != nil {
		return p.folder.writeError(err)
	}
	return p.report(outcomes)
}

// setAsideReplaced sets aside the files that a batch replaces. It returns an error, by path, for each file that it
// could not set aside.
func (p *placer) setAsideReplaced(batch []placement) (map[string]error, error) {
	var moves []asideMove
	for _, file := range batch {
		if file.displaces != nil && !p.folder.isAlias(file.Path) {
			moves = append(moves, asideMove{path: file.Path, hash: *file.displaces, replaced: true})
		}
	}

	each, err := p.folder.moveAside(moves)
	refusals := map[string]error{}
	for i, err := range each {
		if err != nil {
			refusals[moves[i].path] = fmt.Errorf("the earlier version cannot be set aside: %w", err)
		}
	}
	return refusals, err
}

// syncFiles makes the contents of a batch's staged and adopted files durable.
func (p *placer) syncFiles(batch []placement) error {
	var adopted []string
	staged := map[*stage][]string{}
	for _, file := range batch {
		if file.stage != nil {
			staged[file.stage] = append(staged[file.stage], file.staged)
		} else if file.Kind != manifest.Folder {
			adopted = append(adopted, file.Path)
		}
	}

	var failure error
	for stage, names := range staged {
		if err := stage.Sync(names...); err != nil {
			failure = err
			// After a failed sync, the page cache may hold bytes that the disk lacks. Remove the files, or a later
			// Salvage would accept those bytes.
			for _, name := range names {
				_ = stage.Remove(name)
			}
		}
	}
	if failure != nil {
		return failure
	}
	return p.folder.dir.Sync(adopted...)
}

// rename gives one entry its final name. If that fails it removes the staged file, unless the disk is merely full.
func (p *placer) rename(file placement) error {
	switch {
	case file.Kind == manifest.Folder:
		return p.folder.makeFolders(file.Path)
	case file.stage == nil:
		return nil
	}

	err := p.renameStaged(file)
	if err != nil && !disk.IsFull(err) {
		_ = file.stage.Remove(file.staged)
	}
	return err
}

// renameStaged moves a staged file to its path. If the path is taken, it fails with [pool.ErrClash] or
// [pool.ErrDiffers].
func (p *placer) renameStaged(file placement) error {
	if err := p.enter(path.Dir(file.Path)); err != nil {
		return err
	}
	if file.replace && p.folder.isAlias(file.Path) {
		return pool.ErrClash
	}

	err := p.move(file)
	if !errors.Is(err, fs.ErrExist) {
		return err
	}
	if p.folder.isAlias(file.Path) {
		return pool.ErrClash
	}
	return pool.ErrDiffers
}

// move moves a staged file into p.parent. It copies the file if the system refuses to rename it.
func (p *placer) move(file placement) error {
	name := path.Base(file.Path)
	err := file.stage.Move(file.staged, p.parent, name, file.replace)
	if !disk.IsCrossDevice(err) {
		return err
	}

	if err := p.folder.copyFile(file.stage.Dir, file.staged, p.parent, name, file.replace); err != nil {
		return err
	}
	_ = file.stage.Remove(file.staged) // If this fails, a later receiver removes the file.
	return nil
}

// enter opens a folder as p.parent, unless it is open already. It creates the folder if necessary.
func (p *placer) enter(name string) (err error) {
	if p.parent != nil && p.parentName == name {
		return nil
	}
	p.leave()

	p.parent, err = p.folder.dir.Sub(name)
	if errors.Is(err, fs.ErrNotExist) {
		err = p.folder.makeFolders(name)
		if err == nil {
			p.parent, err = p.folder.dir.Sub(name)
		}
	}
	p.parentName = name
	return err
}

// leave closes p.parent.
func (p *placer) leave() {
	if p.parent != nil {
		_ = p.parent.Close()
		p.parent = nil
	}
}
