package engine

import (
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
)

// This file counts physical copies. A node deletes a file by hiding it under another name and erasing it later, and
// may put it back instead. The copy exists until it is erased. All of these functions are called with the lock held.

// A hiddenCopy is a file that a node has renamed away from its place, to delete it or to set it aside.
type hiddenCopy struct {
	dataset *dataset
	file    int
	// home is the path that it came from, and state is what it was there.
	home  string
	state copyState
	// present is unset once it has been erased or renamed again. A power cut may undo either.
	present bool
	// keeperRotted is set if another copy has rotted since this one was hidden, and so perhaps after the proof.
	keeperRotted bool
}

// followCopy takes note of a node's hiding, putting back or erasing a copy, and reports whether the event was that.
func (b *books) followCopy(site int, event simdisk.Event) bool {
	switch event.Op {
	case simdisk.OpMove:
		c := b.takeCopy(site, event.From)
		if c == nil {
			return false
		}
		if replaced := b.sites[site].hidden[event.Path]; replaced != nil {
			replaced.present = false
		}
		if event.Path == c.home {
			b.set(c.dataset, c.dataset.holding(site), c.file, c.state)
			return true
		}
		if _, _, _, final := b.identify(event.Path); final {
			return false // It arrives under another file's name, and is checked like any arrival.
		}
		b.hide(site, event.Path, *c)
		return true

	case "":
		c := b.takeCopy(site, event.Path)
		if c == nil {
			return false
		}
		if c.state.good() && !c.keeperRotted && !c.dataset.survives(c.file) {
			name := c.dataset.planned[c.file].Path
			b.violated(noLostByte, "%s deleted the last good copy of %s", b.plan.SiteName(site), name)
		}
		return true

	default:
		return false
	}
}

// takeCopy strikes the copy at a path from the books, and returns it. It returns nil if the path has no copy that
// the site may delete.
func (b *books) takeCopy(site int, name string) *hiddenCopy {
	if c := b.sites[site].hidden[name]; c != nil && c.present {
		c.present = false
		return c
	}

	index, file, inReplica, known := b.identify(name)
	ok := known && inReplica
	if number, inBuffer := strings.CutPrefix(path.Dir(name), sources+"/"); inBuffer && b.sites[site].cleans {
		index, _ = strconv.Atoi(number)
		file, ok = b.datasets[index].index[path.Base(name)]
	}
	if !ok {
		return nil
	}

	d := b.datasets[index]
	h := d.holding(site)
	c := &hiddenCopy{dataset: d, file: file, home: name, state: h.files[file]}
	b.set(d, h, file, absent)
	return c
}

func (b *books) hide(site int, name string, c hiddenCopy) {
	a := &b.sites[site]
	if a.hidden == nil {
		a.hidden = map[string]*hiddenCopy{}
	}
	c.present = true
	a.hidden[name] = &c
	c.dataset.hidden[c.file] = append(c.dataset.hidden[c.file], &c)
}

// recountHidden finds out which hidden files an outage has left, and which it has returned to their places.
func (b *books) recountHidden(site int, left map[string]simdisk.Contents) {
	for name, c := range b.sites[site].hidden {
		_, c.present = left[name[1:]]
		_, atHome := left[c.home[1:]]
		if h := c.dataset.holding(site); atHome && h.files[c.file] == absent {
			b.set(c.dataset, h, c.file, c.state)
		}
	}
}

func (s copyState) good() bool { return s == original || s == replica }

// survives reports whether a good copy of a file exists anywhere, under any name.
func (d *dataset) survives(file int) bool {
	for _, h := range d.holdings {
		if h.files[file].good() {
			return true
		}
	}
	hidden := slices.ContainsFunc(d.hidden[file], func(c *hiddenCopy) bool { return c.present && c.state.good() })
	return hidden || d.taped[file]
}

// lost counts the files that were published and now have no good copy.
func (b *books) lost() (files int) {
	for _, d := range b.datasets {
		for file, published := range d.published {
			if published && !d.survives(file) {
				files++
			}
		}
	}
	return files
}
