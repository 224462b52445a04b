package engine

import (
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
)

// This file counts physical copies. A node deletes a file in two steps: it hides the file under another name, and
// erases it later. The node may put the file back instead. The copy exists until it is erased. The callers of all these
// functions hold the model's lock.

// A hiddenCopy is a file that a node has renamed away from its place, to delete it or to set it aside.
type hiddenCopy struct {
	dataset *datasetState
	file    int
	// home is the path that the file was renamed from, and state is the kind of copy that it was there.
	home  string
	state copyState
	// present is cleared when the file is erased or renamed again. A power cut may undo either.
	present bool
	// keeperRotted is set if another copy has rotted since this copy was hidden. The other copy may have been sound
	// when its keeper proved it, so the node is then not to blame for erasing the last good copy.
	keeperRotted bool
}

// trackDeletion records that a node has hidden a copy, put a copy back or erased a copy. It returns false if the event
// is none of these.
func (m *model) trackDeletion(site int, event simdisk.Event) bool {
	switch event.Op {
	case simdisk.OpMove:
		return m.trackMove(site, event.From, event.Path)
	case simdisk.Removed:
		return m.trackErasure(site, event.Path)
	default:
		return false
	}
}

func (m *model) trackMove(site int, from, to string) bool {
	c := m.takeCopy(site, from)
	if c == nil {
		return false
	}
	if replaced := m.sites[site].hidden[to]; replaced != nil {
		replaced.present = false
	}

	switch {
	case to == c.home:
		m.setCopy(c.dataset, c.dataset.holding(site), c.file, c.state)
	case m.identify(to) != nil:
		return false // The copy has taken another file's name, and must be checked like any file that arrives.
	default:
		m.addHidden(site, to, *c)
	}
	return true
}

func (m *model) trackErasure(site int, name string) bool {
	c := m.takeCopy(site, name)
	if c == nil {
		return false
	}
	if c.state.good() && !c.keeperRotted && !c.dataset.hasGoodCopy(c.file) {
		file := c.dataset.Files[c.file].Path
		m.violateLocked(noLostByte, "%s deleted the last good copy of %s", m.plan.SiteName(site), file)
	}
	return true
}

// takeCopy removes the copy at a path from the model, and returns that copy. It returns nil if the path has no copy
// that the site may delete.
func (m *model) takeCopy(site int, name string) *hiddenCopy {
	if c := m.sites[site].hidden[name]; c != nil && c.present {
		c.present = false
		return c
	}

	d, file, found := m.findDeletable(site, name)
	if !found {
		return nil
	}
	h := d.holding(site)
	c := &hiddenCopy{dataset: d, file: file, home: name, state: h.files[file]}
	m.setCopy(d, h, file, absent)
	return c
}

// findDeletable identifies the file at a path, if it is a replica, or an original at a site that cleans.
func (m *model) findDeletable(site int, name string) (d *datasetState, file int, found bool) {
	number, isOriginal := strings.CutPrefix(path.Dir(name), originalsFolder+"/")
	if isOriginal && m.sites[site].cleans {
		dataset, _ := strconv.Atoi(number)
		d = m.datasets[dataset]
		file, found = d.fileByPath[path.Base(name)]
		return d, file, found
	}

	known := m.identify(name)
	if known == nil || !known.inReplica {
		return nil, 0, false
	}
	return known.dataset, known.index, true
}

// addHidden records that a site has a hidden copy at a path.
func (m *model) addHidden(site int, name string, c hiddenCopy) {
	s := &m.sites[site]
	if s.hidden == nil {
		s.hidden = map[string]*hiddenCopy{}
	}
	c.present = true
	s.hidden[name] = &c
	c.dataset.hidden[c.file] = append(c.dataset.hidden[c.file], &c)
}

// recountHidden finds out which hidden files an outage has left, and which it has returned to their old names.
func (m *model) recountHidden(site int, left map[string]simdisk.Contents) {
	for name, c := range m.sites[site].hidden {
		c.present = hasPath(left, name)
		h := c.dataset.holding(site)
		if hasPath(left, c.home) && h.files[c.file] == absent {
			m.setCopy(c.dataset, h, c.file, c.state)
		}
	}
}

// hasGoodCopy reports whether a good copy of a file exists anywhere: on a disk under any name, or on tape.
func (d *datasetState) hasGoodCopy(file int) bool {
	for _, h := range d.holdings {
		if h.files[file].good() {
			return true
		}
	}
	hidden := slices.ContainsFunc(d.hidden[file], func(c *hiddenCopy) bool { return c.present && c.state.good() })
	return hidden || d.onTape[file]
}

// lostFiles counts the files that were published and now have no good copy.
func (m *model) lostFiles() int {
	lost := 0
	for _, d := range m.datasets {
		for _, file := range d.publishedFiles() {
			if !d.hasGoodCopy(file) {
				lost++
			}
		}
	}
	return lost
}
