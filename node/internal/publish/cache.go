package publish

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
)

// minCachedBatches is the fewest batches for which a cache is stored. A smaller job is quick without a cache.
const minCachedBatches = 4

// A fingerprint is a hash of the names, modes and stamps of a batch's files, and of the tagger's settings.
type fingerprint [16]byte

// A batchCache lists the batches that were published in full by the last job with the same paths and options. A batch
// whose fingerprint is in the cache has not changed, and needs no lookup in the catalog for each of its files.
type batchCache struct {
	// key identifies the job's paths and options.
	key chunk.Hash
	// previous has the fingerprints from the last job. It is nil if this job uses no cache.
	previous map[fingerprint]bool
	// current gathers this job's fingerprints.
	current []fingerprint
	// invalid is set if a file of one of the current batches was skipped after all.
	invalid bool
}

func (c *batchCache) enabled() bool { return c.previous != nil }

// changed reports whether this job's fingerprints differ from the stored fingerprints.
func (c *batchCache) changed() bool {
	isNew := func(f fingerprint) bool { return !c.previous[f] }
	return len(c.current) != len(c.previous) || slices.ContainsFunc(c.current, isNew)
}

// loadCache enables the cache if the job can use it. The job must publish at least one folder, and must not need to see
// each file, as a listing of checksums or a table of attributes does. A single job that copies must see each file too,
// to check that its copy is still in the replica.
func (p *publisher) loadCache(sources []*source) {
	hasFolder := slices.ContainsFunc(sources, (*source).isFolder)
	needsEachFile := p.Check != nil || p.Tagger.hasTable() || p.Copy && p.Watch == nil
	if p.Mode != Publish || !hasFolder || needsEachFile {
		return
	}

	options := fmt.Appendf(nil, "%q %v %v", p.Paths, p.Copy, p.Watch != nil)
	p.cache = batchCache{key: chunk.Sum(options), previous: map[fingerprint]bool{}}
	stored := p.Catalog.LoadCache(p.Dataset, p.cache.key)
	for data := range slices.Chunk(stored, len(fingerprint{})) {
		p.cache.previous[fingerprint(data)] = true
	}
}

// fingerprintOf computes a batch's fingerprint. infos has the metadata of each of the batch's files.
func (p *publisher) fingerprintOf(b *batch, infos []disk.Info, traits disk.Traits) fingerprint {
	data := make([]byte, 0, 128*len(infos))
	data = fmt.Appendf(data, "%q %q %s", b.source.folder, b.folder, p.Tagger.settings())
	for i, info := range infos {
		data = append(data, b.names[i]...)
		data = append(data, 0)

		stamp := traits.Stable(info.Stamp)
		data = binary.LittleEndian.AppendUint64(data, uint64(info.Mode))
		data = binary.LittleEndian.AppendUint64(data, uint64(stamp.Size))
		data = binary.LittleEndian.AppendUint64(data, uint64(stamp.ModTime))
		data = binary.LittleEndian.AppendUint64(data, uint64(stamp.ChangeTime))
		data = binary.LittleEndian.AppendUint64(data, stamp.Inode)
	}

	sum := chunk.Sum(data)
	return fingerprint(sum[:])
}

// Remember stores the job's cache, which speeds up the next job on the same paths. Call it only after the publication
// has been signed and folded into the catalog.
func (o *Outcome) Remember() error {
	p := o.publisher
	if p.cache.invalid || len(p.cache.current) < minCachedBatches || !p.cache.changed() {
		return nil
	}

	data := make([]byte, 0, len(p.cache.current)*len(fingerprint{}))
	for _, f := range p.cache.current {
		data = append(data, f[:]...)
	}
	return p.Catalog.SaveCache(p.Dataset, p.cache.key, data)
}
