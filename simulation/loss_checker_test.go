package simulation

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// A lossChecker counts the physical copies of published content, on disks and on tape, and never relies on what a node
// reports. It records each removal of a last good copy as it happens. Whether an owner had allowed that removal is
// judged at the end, when the outcome of every command is known.
//
// A disk calls the checker while holding the disk's lock. To avoid a deadlock, the checker never calls a disk while
// holding its own lock.
type lossChecker struct {
	inventory *simdisk.Inventory

	mu        sync.Mutex
	names     map[*simdisk.Disk]string // the name of each disk's site
	libraries []*simtape.Library
	contents  map[string]simdisk.Contents // keyed by BLAKE3 hash, as are damaged and removals
	damaged   map[string]bool
	removals  map[string][]lastRemoval
	files     []acknowledgedFile
	edits     []*ownerEdit
	orders    map[catalog.Name]*destroyOrder
}

// An acknowledgedFile is a file that a node has reported as published.
type acknowledgedFile struct {
	dataset    catalog.Name
	path, hash string
	// message identifies the publication in the dataset's log.
	message string
	at      time.Time
}

// An ownerEdit is a command that replaces or withdraws some paths.
type ownerEdit struct {
	dataset catalog.Name
	paths   []string
	began   time.Time
	// heardOf has the messages of the publications that the editing site knew. It is nil if the site's log could not
	// be read.
	heardOf map[string]bool
}

// A destroyOrder allows the removal of a dataset's files once the order is due, unless the order was undone.
type destroyOrder struct {
	due    time.Time
	undone bool
}

// A lastRemoval is a node's removal of the last good copy of some content.
type lastRemoval struct {
	site, path string
	at         time.Time
}

func newLossChecker() *lossChecker {
	c := &lossChecker{
		names:    map[*simdisk.Disk]string{},
		contents: map[string]simdisk.Contents{},
		damaged:  map[string]bool{},
		removals: map[string][]lastRemoval{},
		orders:   map[catalog.Name]*destroyOrder{},
	}
	c.inventory = simdisk.NewInventory(c.removed)
	return c
}

// watch makes the checker count a site's disk and tape library. If the site has a library, watch must be called
// before the site's node starts, because it wraps the tape command.
func (c *lossChecker) watch(s site) {
	c.inventory.Add(s.Disk)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.names[s.Disk] = s.Name
	if s.tape == nil {
		return
	}

	c.libraries = append(c.libraries, s.tape)
	run := s.Commands[simtape.Command]
	s.Commands[simtape.Command] = func(ctx context.Context, args []string, input []byte) ([]byte, error) {
		if args[0] != "remove" {
			return run(ctx, args, input)
		}
		before := s.tape.Contents()
		output, err := run(ctx, args, input)
		after := s.tape.Contents()
		for key, contents := range before {
			if _, kept := after[key]; !kept {
				left := len(c.inventory.Copies(contents))
				c.removed(simdisk.Removal{By: s.Disk, Path: "tape:" + key, Contents: contents, Left: left})
			}
		}
		return output, err
	}
}

// removed is called for every removal of a file, and records the removal if no other copy is left.
func (c *lossChecker) removed(r simdisk.Removal) {
	if r.Left > 0 || c.onTape(r.Contents) > 0 {
		return
	}
	hash := r.Contents.Hash().String()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.removals[hash] = append(c.removals[hash], lastRemoval{c.names[r.By], r.Path, time.Now()})
}

// onTape counts the copies of some content in all tape libraries.
func (c *lossChecker) onTape(contents simdisk.Contents) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	count := 0
	for _, library := range c.libraries {
		count += library.Copies(contents)
	}
	return count
}

// expect registers content that is about to be published, and returns its hash.
func (c *lossChecker) expect(data []byte) string {
	contents := simdisk.Real(data)
	hash := contents.Hash().String()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.contents[hash] = contents
	return hash
}

// lookUp returns the content that expect registered under a hash.
func (c *lossChecker) lookUp(hash string) (simdisk.Contents, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	contents, known := c.contents[hash]
	return contents, known
}

// copies counts the good copies of registered content, on tape and on all disks except those in leftOut.
func (c *lossChecker) copies(hash string, leftOut ...*simdisk.Disk) int {
	contents, known := c.lookUp(hash)
	if !known {
		return 0
	}
	count := c.onTape(contents)
	for _, found := range c.inventory.Copies(contents) {
		if !slices.Contains(leftOut, found.Disk) {
			count++
		}
	}
	return count
}

// acknowledge records that a node has just reported a file as published. From now on the file must not be lost.
func (c *lossChecker) acknowledge(file acknowledgedFile) {
	c.mu.Lock()
	defer c.mu.Unlock()
	file.at = time.Now()
	c.files = append(c.files, file)
}

// beginEdit records the start of a command that may replace or withdraw paths. When the command has ended, call end
// with the messages of the publications that the command's site knew.
func (c *lossChecker) beginEdit(name catalog.Name, paths []string) (end func(heardOf map[string]bool)) {
	edit := &ownerEdit{dataset: name, paths: paths, began: time.Now()}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.edits = append(c.edits, edit)

	return func(heardOf map[string]bool) {
		c.mu.Lock()
		defer c.mu.Unlock()
		edit.heardOf = heardOf
	}
}

// ordered records an order to destroy a dataset. A campaign gives at most one order for each dataset.
func (c *lossChecker) ordered(name catalog.Name, wait time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.orders[name] = &destroyOrder{due: time.Now().Add(wait)}
}

// setUndone records whether a dataset's destruction was undone in a way that every site must respect.
func (c *lossChecker) setUndone(name catalog.Name, undone bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.orders[name].undone = undone
}

// orderStands reports whether a dataset's destruction was ordered, and has no undo that every site must respect.
func (c *lossChecker) orderStands(name catalog.Name) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.orders[name] != nil && !c.orders[name].undone
}

// mayDamage reports whether the campaign may damage a copy of some content. It returns true only once for each
// content, because a deletion that checks its keepers by sampling is safe against only one damaged copy.
func (c *lossChecker) mayDamage(hash string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	first := !c.damaged[hash]
	c.damaged[hash] = true
	return first
}

// rot damages a copy of some content on one disk, and reports whether it did. No protocol survives the rot of a last
// copy, or rot between a deletion's proof and the erasing. So rot does nothing unless another copy exists on disk, and
// no copy is hidden or temporary.
func (c *lossChecker) rot(hash string, on *simdisk.Disk) bool {
	contents, _ := c.lookUp(hash)
	rotted := false
	err := c.inventory.Rot(contents, contents.Size()-1, func(all []simdisk.Copy) (simdisk.Copy, bool) {
		victim := slices.IndexFunc(all, func(found simdisk.Copy) bool { return found.Disk == on })
		if victim < 0 || len(all) < 2 || slices.ContainsFunc(all, isInTransit) || !c.mayDamage(hash) {
			return simdisk.Copy{}, false
		}
		rotted = true
		return all[victim], true
	})
	return rotted && err == nil
}

// isInTransit reports whether a copy is in one of ferry's own folders, and not under a dataset's name.
func isInTransit(found simdisk.Copy) bool {
	return strings.Contains(found.Path, "/.ferry") || strings.HasPrefix(found.Path, world.Home)
}

// released reports whether an owner had given up a file by the given time: by a destruction that was due, or by an edit
// that was made in knowledge of the file. It is called with the lock held.
func (c *lossChecker) released(file acknowledgedFile, by time.Time) bool {
	if order := c.orders[file.dataset]; order != nil && !order.undone && !by.Before(order.due) {
		return true
	}
	return slices.ContainsFunc(c.edits, func(edit *ownerEdit) bool {
		covers := edit.dataset == file.dataset && slices.Contains(edit.paths, file.path)
		inTime := !edit.began.Before(file.at) && !edit.began.After(by)
		return covers && inTime && (edit.heardOf == nil || edit.heardOf[file.message])
	})
}

// losses describes one lost file of each dataset that has any. It is called when all commands have ended.
func (c *lossChecker) losses() map[catalog.Name]string {
	c.mu.Lock()
	acknowledged := slices.Clone(c.files)
	c.mu.Unlock()

	lost := map[catalog.Name]string{}
	for _, file := range acknowledged {
		if how := c.howLost(file, c.copies(file.hash)); how != "" {
			lost[file.dataset] = how
		}
	}
	return lost
}

// howLost describes how a file was lost, or returns "" if it was not. copies is the number of good copies left.
func (c *lossChecker) howLost(file acknowledgedFile, copies int) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range c.removals[file.hash] {
		if !r.at.Before(file.at) && !c.released(file, r.at) {
			return fmt.Sprintf("%s removed the last good copy of %s, as %s, at %s",
				r.site, file.path, r.path, r.at.UTC().Format("15:04:05.000"))
		}
	}
	if copies == 0 && !c.released(file, time.Now()) {
		return fmt.Sprintf("no good copy of %s is left", file.path)
	}
	return ""
}

func TestTheLossCheckerExcusesOnlyWhatAnOwnerGaveUp(t *testing.T) {
	cases := map[string]struct {
		before func(c *lossChecker)
		lost   bool
	}{
		"nothing": {before: func(*lossChecker) {}, lost: true},
		"a knowing edit": {
			before: func(c *lossChecker) { c.beginEdit(dataset, []string{"f"})(map[string]bool{"first": true}) },
		},
		"a concurrent edit": {
			before: func(c *lossChecker) { c.beginEdit(dataset, []string{"f"})(map[string]bool{}) },
			lost:   true,
		},
		"a destruction":    {before: func(c *lossChecker) { c.ordered(dataset, 0) }},
		"an early removal": {before: func(c *lossChecker) { c.ordered(dataset, time.Hour) }, lost: true},
		"an undone destruction": {
			before: func(c *lossChecker) {
				c.ordered(dataset, 0)
				c.setUndone(dataset, true)
			},
			lost: true,
		},
	}

	for name, test := range cases {
		owner := simdisk.New(simdisk.Config{Size: 100})
		viewer := simdisk.New(simdisk.Config{Size: 100})
		c := newLossChecker()
		c.inventory.Add(owner)
		c.inventory.Add(viewer)

		check.OK(t, owner.Plant("/data/f", simdisk.Real([]byte("content"))))
		check.OK(t, viewer.Mount("/mnt", owner, "/data", fuseMount))
		hash := c.expect([]byte("content"))
		c.acknowledge(acknowledgedFile{dataset: dataset, path: "f", hash: hash, message: "first"})
		check.Equal(t, len(c.losses()), 0)

		test.before(c)
		check.OK(t, check.Must(viewer.Boot().Open("/mnt")).Remove("f"))
		how := c.losses()[dataset]
		check.That(t, strings.Contains(how, "removed the last good copy") == test.lost, "after %s: %q", name, how)
	}
}
