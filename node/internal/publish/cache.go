package publish

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
)

// worthMemo is how many batches it takes for a memo to be worth its row.
const worthMemo = 4

// A fingerprint stands for the names and stamps of a batch of files.
type fingerprint [16]byte

// A batchCache is the batches that were wholly published when the same call was last made. It lets a folder that
// has not changed be passed without a look into the catalog for each file.
type batchCache struct {
	about   chunk.Hash
	before  map[fingerprint]bool // nil if this call keeps none
	settled []fingerprint
	spoiled bool // one of those was not published after all
}

func (p *publisher) loadMemo(sources []*source) {
	if p.Mode != Publish || p.Check != nil || p.Tagger.describe() == "" || !slices.ContainsFunc(sources, func(s *source) bool { return s.only == "" }) {
		return
	}
	p.memo = batchCache{about: chunk.Sum(fmt.Appendf(nil, "%q %v %v", p.Paths, p.Copy, p.Watch != nil)), before: map[fingerprint]bool{}}
	for each := range slices.Chunk(p.Catalog.LoadCache(p.Dataset, p.memo.about), len(fingerprint{})) {
		p.memo.before[fingerprint(each)] = true
	}
}

func (p *publisher) fingerprint(b *batch, infos []disk.Info, traits disk.Traits) fingerprint {
	data := fmt.Appendf(make([]byte, 0, 128*len(infos)), "%q %q %s", b.source.folder, b.folder, p.Tagger.describe())
	for i, info := range infos {
		data = append(append(data, b.names[i]...), 0)
		info.Stamp = traits.Stable(info.Stamp)
		for _, n := range [...]uint64{uint64(info.Mode), uint64(info.Size), uint64(info.ModTime), uint64(info.ChangeTime), info.Inode} {
			data = binary.LittleEndian.AppendUint64(data, n)
		}
	}
	sum := chunk.Sum(data)
	return fingerprint(sum[:])
}

// Remember is called once the publication has been folded.
func (o *Outcome) Remember() error {
	m := o.publisher.memo
	if m.spoiled || len(m.settled) < worthMemo || len(m.settled) == len(m.before) && !slices.ContainsFunc(m.settled, func(f fingerprint) bool { return !m.before[f] }) {
		return nil
	}
	data := make([]byte, 0, len(m.settled)*len(fingerprint{}))
	for _, f := range m.settled {
		data = append(data, f[:]...)
	}
	return o.publisher.Catalog.SaveCache(o.publisher.Dataset, m.about, data)
}
