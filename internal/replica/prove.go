package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// samplesInProof is how many random chunks [Store.SampleCopies] reads.
const samplesInProof = 32

// A Proof is the result of reading this site's copies of some files, which another site needs before it deletes.
type Proof struct {
	// Good has the chunks of the sound files, for each of the parts that were asked about.
	Good []ranges.Set
	// Failure describes the first copy that the site counted and that failed the proof. It is nil if no copy failed.
	Failure error
}

// HashCopies opens this site's copies of some parts afresh, and hashes every byte. It marks the copies that are bad.
func (s *Store) HashCopies(ctx context.Context, name catalog.Name, parts []catalogdb.Part) (Proof, error) {
	r := s.Reader(name)
	defer r.Close()
	hashCopy := func(item manifest.Item) error { return r.hashCopy(ctx, item) }

	proof := Proof{Good: make([]ranges.Set, len(parts))}
	for i, part := range parts {
		small, err := s.hashSmallCopies(ctx, name, part)
		if err != nil {
			return Proof{}, err
		}

		// The other files are large, or have something wrong with them.
		part.Chunks = part.Chunks.Subtract(small)
		rest, err := r.prove(ctx, []catalogdb.Part{part}, hashCopy)
		if err != nil {
			return Proof{}, err
		}

		proof.Good[i] = small.Union(rest.Good[0])
		if proof.Failure == nil {
			proof.Failure = rest.Failure
		}
	}
	return proof, nil
}

// A small file takes longer to open than to read, so up to smallFileWorkers goroutines hash the files of at most
// maxSmallFile bytes. Larger files are read one after another, which spares a spinning disk from seeking among them.
const (
	smallFileWorkers = 4
	maxSmallFile     = 64 << 10
)

// hashSmallCopies opens and hashes this site's copies of the small files in a part, and returns the chunks of the sound
// files. It does not find out what is wrong with the other files.
func (s *Store) hashSmallCopies(ctx context.Context, name catalog.Name, part catalogdb.Part) (ranges.Set, error) {
	held, err := s.Held(name, part.Page)
	if err != nil {
		return nil, err
	}
	part.Chunks = part.Chunks.Intersect(held)

	files, err := s.ListFiles(name, part)
	if err != nil {
		return nil, err
	}
	files = slices.DeleteFunc(files, func(file ListedFile) bool {
		return file.Copy == nil || file.Kind == manifest.Folder || file.Size > maxSmallFile
	})
	if len(files) == 0 {
		return nil, nil
	}

	shareSize := (len(files) + smallFileWorkers - 1) / smallFileWorkers
	sound := make([]ranges.Set, smallFileWorkers)
	var workers sync.WaitGroup
	for i, share := range slices.Collect(slices.Chunk(files, shareSize)) {
		workers.Go(func() { sound[i] = s.soundChunks(ctx, name, share) })
	}
	workers.Wait()
	return ranges.UnionOf(sound), context.Cause(ctx)
}

// soundChunks hashes the copies of some files in turn, and returns the chunks of the sound files.
func (s *Store) soundChunks(ctx context.Context, name catalog.Name, files []ListedFile) ranges.Set {
	r := s.Reader(name)
	defer r.Close()

	var sound ranges.Set
	for _, file := range files {
		if ctx.Err() == nil && r.isSound(ctx, file) {
			sound = sound.Append(file.Chunks)
		}
	}
	return sound
}

// isSound reports whether the copy of a file has its recorded size and time, and the right hash.
func (r *Reader) isSound(ctx context.Context, listed ListedFile) bool {
	held := listed.Copy
	file, err := r.filesAt(held.Place).Open(listed.Path, held.Stamp.SameSizeAndTime)
	if err != nil {
		return false
	}
	defer file.Close()

	digest, err := r.store.content.Digest(ctx, chunk.Digester{}, file, listed.Size)
	return err == nil && digest.Hash == listed.Hash
}

// SampleCopies opens this site's copies of some parts afresh, and reads samples. It reads one chunk in each folder,
// which shows that the folder's files are more than stale names in a cache, and then some random chunks. If any chunk
// is wrong, it falls back to [Store.HashCopies].
func (s *Store) SampleCopies(ctx context.Context, name catalog.Name, parts []catalogdb.Part) (Proof, error) {
	r := s.Reader(name)
	defer r.Close()

	var samples []Sample
	sampled := map[subfolder]bool{}
	proof, err := r.prove(ctx, parts, func(item manifest.Item) error {
		held, err := r.copyAt(item.Path, item.Hash)
		if err != nil {
			return err
		}
		file, err := r.openAt(item.Path, item.Hash)
		if err != nil {
			return err
		}
		at := subfolderOf(held.Place, item.Path)
		if item.Size > 0 && !sampled[at] {
			sampled[at] = true
			samples = append(samples, Sample{Item: item, Number: item.Chunks.Hi - 1})
		}
		return file.Close()
	})
	if err != nil {
		return proof, err
	}

	present := make([]catalogdb.Part, len(parts))
	for i, part := range parts {
		present[i] = catalogdb.Part{Page: part.Page, Chunks: proof.Good[i]}
	}
	random, err := DrawSamples(s.catalog.WithinAll(name, present), samplesInProof)
	if err != nil {
		return Proof{}, err
	}

	for _, sample := range append(samples, random...) {
		sampleErr := r.checkSample(ctx, sample)
		if sampleErr == nil {
			continue
		}
		proof, err = s.HashCopies(ctx, name, parts)
		if proof.Failure == nil {
			proof.Failure = sampleErr
		}
		return proof, err
	}
	return proof, nil
}

// prove calls try for each file of some parts that the site counts. The files for which try succeeds are good.
func (r *Reader) prove(ctx context.Context, parts []catalogdb.Part, try func(manifest.Item) error) (Proof, error) {
	proof := Proof{Good: make([]ranges.Set, len(parts))}
	for i, part := range parts {
		held, err := r.store.Held(r.name, part.Page)
		if err != nil {
			return Proof{}, err
		}
		part.Chunks = part.Chunks.Intersect(held)

		for item, err := range r.store.catalog.Within(r.name, part) {
			if err != nil {
				return Proof{}, err
			}
			failure := r.tryItem(item, try)
			if ctx.Err() != nil {
				return Proof{}, context.Cause(ctx)
			}
			if failure == nil {
				proof.Good[i] = proof.Good[i].Append(item.Chunks)
			} else if proof.Failure == nil {
				proof.Failure = failure
			}
		}
	}
	return proof, nil
}

var errDamaged = errors.New("it is damaged")

// tryItem calls try for a file, or checks that a folder exists. Its error is worded for the site that asked for the
// proof, so "its" refers to this site.
func (r *Reader) tryItem(item manifest.Item, try func(manifest.Item) error) error {
	if item.Kind == manifest.Folder {
		if r.Has(item) {
			return nil
		}
		return fmt.Errorf("its folder %q is missing", item.Path)
	}

	err := try(item)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, errDamaged):
		return fmt.Errorf("its copy of %q is damaged", item.Path)
	case isAbsent(err):
		return fmt.Errorf("its copy of %q is missing", item.Path)
	default:
		return fmt.Errorf("its copy of %q cannot be read: %w", item.Path, disk.Cause(err))
	}
}

// hashCopy hashes this site's copy of an entry. If the hash is wrong, it marks the copy and returns errDamaged.
func (r *Reader) hashCopy(ctx context.Context, item manifest.Item) error {
	file, err := r.openAt(item.Path, item.Hash)
	if errors.Is(err, ErrTouched) && r.Rehash(ctx, item) == nil {
		file, err = r.openAt(item.Path, item.Hash)
	}
	if err != nil {
		return err
	}
	defer file.Close()

	digest, err := r.store.content.Digest(ctx, chunk.Digester{}, file, item.Size)
	badSector := errors.Is(err, syscall.EIO)
	wrongHash := err == nil && digest.Hash != item.Hash
	if badSector || wrongHash {
		r.MarkRotten(item, file)
		return errDamaged
	}
	return err
}
