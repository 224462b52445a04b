package simdisk

import (
	"maps"
	"time"

	"github.com/ferrymesh/ferry/internal/disk"
)

// A cache holds one machine's recent view of a shared folder, as the client of a network file system keeps it.
type cache struct {
	listings map[*inode]listing
	infos    map[*inode]disk.Info // the files' attributes when their folder was listed
}

// A listing is a folder's entries at some moment, updated only with this machine's own changes.
type listing struct {
	entries map[string]*entry
	expires time.Time
}

// cachedEntries returns a folder's entries as List and Lstat see them.
func (at place) cachedEntries() map[string]*entry {
	s := at.share
	if s == nil || s.CacheFor == 0 {
		return at.entries
	}
	if known := s.cache.listings[at.inode]; time.Now().Before(known.expires) {
		return known.entries
	}

	if s.cache.listings == nil {
		s.cache = cache{listings: map[*inode]listing{}, infos: map[*inode]disk.Info{}}
	}
	s.cache.listings[at.inode] = listing{maps.Clone(at.entries), time.Now().Add(s.CacheFor)}
	for _, e := range at.entries {
		s.cache.infos[e.inode] = e.inode.info()
	}
	return at.entries
}

// findCached is like find, but uses the cached listings of shared folders.
func (d *Disk) findCached(from place, name string) (place, error) {
	return d.walk(from, name, func(folder place, name string) *inode {
		if e := folder.cachedEntries()[folder.disk.fold(name)]; e != nil {
			return e.inode
		}
		return nil
	})
}

// cachedInfo describes a file that findCached has just found.
func (at place) cachedInfo() disk.Info {
	if at.share != nil {
		if info, known := at.share.cache.infos[at.inode]; known {
			return at.asMounted(info)
		}
	}
	return at.asMounted(at.info())
}

// refreshName shows this machine's own change of one name in its cache. The share is nil on the machine's own disk.
func (s *share) refreshName(folder *inode, key string) {
	if s == nil {
		return
	}
	known, cached := s.cache.listings[folder]
	if !cached {
		return
	}
	if e := folder.entries[key]; e != nil {
		known.entries[key] = e
	} else {
		delete(known.entries, key)
	}
}

// refreshInfo shows this machine's own change of a file in its cache. The share is nil on the machine's own disk.
func (s *share) refreshInfo(file *inode) {
	if s != nil {
		delete(s.cache.infos, file)
	}
}
