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
	// Whole files wait up to linger for others to share their syncs, in batches of up to maxBatch.
	linger   = 50 * time.Millisecond
	maxBatch = 4096
)

type placement struct {
	manifest.Item
	stage     *stage // nil for what is in place already
	staged    string // the name in the stage
	replace   bool
	displaces *chunk.Hash // that of the file which is set aside for it
}

// A placer gives whole files their final names: sync, rename, sync the folders, report.
type placer struct {
	folder *Folder
	report func([]pool.Outcome) error
	wake   wake.Signal // there is something in the queue
	hurry  wake.Signal // the queue is full, or closed
	done   chan struct{}

	mu     sync.Mutex
	space  sync.Cond
	queue  []placement
	closed bool
	err    error

	parentName string
	parent     disk.Dir
}

func startPlacer(f *Folder, report func([]pool.Outcome) error) *placer {
	p := &placer{folder: f, report: report, wake: wake.New(), hurry: wake.New(), done: make(chan struct{})}
	p.space.L = &p.mu
	go p.run()
	return p
}

func (p *placer) add(file placement) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.queue) >= maxBatch && p.err == nil {
		p.hurry.Notify()
		p.space.Wait()
	}
	p.queue = append(p.queue, file)
	if len(p.queue) == 1 {
		p.wake.Notify()
	}
	return p.err
}

func (p *placer) finish() error {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.wake.Notify()
	p.hurry.Notify()
	<-p.done
	return p.err
}

func (p *placer) run() {
	defer close(p.done)
	for {
		<-p.wake
		select {
		case <-p.hurry:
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

func (p *placer) place(batch []placement) error {
	if len(batch) == 0 {
		return nil
	}
	defer p.leave()
	if err := p.syncFiles(batch); err != nil {
		return p.folder.blame(err)
	}
	refusals, err := p.makeWay(batch)
	if err != nil {
		return p.folder.blame(err)
	}
	outcomes, folders := make([]pool.Outcome, len(batch)), map[string]bool{}
	for i, file := range batch {
		err := refusals[file.Path]
		if err == nil {
			err = p.rename(file)
		}
		if disk.IsFull(err) {
			return p.folder.blame(err)
		}
		outcomes[i] = (pool.Outcome{Item: file.Item, Err: disk.Cause(err)})
		if err != nil {
			continue
		}
		for at := path.Dir(file.Path); !folders[at]; at = path.Dir(at) {
			folders[at] = true
		}
	}
	if err := p.folder.dir.Sync(slices.Collect(maps.Keys(folders))...); err != nil {
		return p.folder.blame(err)
	}
	return p.report(outcomes)
}

// makeWay sets aside the files that a batch replaces, and returns why it could not for some.
func (p *placer) makeWay(batch []placement) (map[string]error, error) {
	var going []departure
	for _, file := range batch {
		if file.displaces != nil && !p.folder.aliased(file.Path) {
			going = append(going, departure{file.Path, *file.displaces, true})
		}
	}
	each, err := p.folder.moveAside(going)
	refusals := map[string]error{}
	for i, err := range each {
		if err != nil {
			refusals[going[i].path] = fmt.Errorf("the earlier version cannot be set aside: %w", err)
		}
	}
	return refusals, err
}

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
			// After a failed sync the cache may still read as right, and would fool a later Salvage.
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

func (p *placer) rename(file placement) error {
	switch {
	case file.Kind == manifest.Folder:
		return p.folder.makeFolders(file.Path)
	case file.stage == nil:
		return nil
	}
	err := p.enter(path.Dir(file.Path))
	if err == nil && file.replace && p.folder.aliased(file.Path) {
		err = pool.ErrClash
	}
	if err == nil {
		err = p.move(file)
		if errors.Is(err, fs.ErrExist) {
			err = pool.ErrDiffers
			if p.folder.aliased(file.Path) {
				err = pool.ErrClash
			}
		}
	}
	if err != nil && !disk.IsFull(err) {
		_ = file.stage.Remove(file.staged)
	}
	return err
}

// move gives a staged file its name in the folder that has been entered.
func (p *placer) move(file placement) error {
	name := path.Base(file.Path)
	err := file.stage.Move(file.staged, p.parent, name, file.replace)
	if !disk.IsCrossDevice(err) {
		return err
	}

	if err := p.folder.copyFile(file.stage.Dir, file.staged, p.parent, name, file.replace); err != nil {
		return err
	}
	_ = file.stage.Remove(file.staged) // If this fails, the file is a leftover for a later writer to remove.
	return nil
}

// enter opens a folder, creating it if need be, unless it is the one last entered.
func (p *placer) enter(name string) (err error) {
	if p.parent != nil && p.parentName == name {
		return nil
	}
	p.leave()
	if p.parent, err = p.folder.dir.Sub(name); errors.Is(err, fs.ErrNotExist) {
		if err = p.folder.makeFolders(name); err == nil {
			p.parent, err = p.folder.dir.Sub(name)
		}
	}
	p.parentName = name
	return err
}

func (p *placer) leave() {
	if p.parent != nil {
		_ = p.parent.Close()
		p.parent = nil
	}
}
