package chunk

import "fmt"

// Fanout is the most values in a branch. A branch of chunk values covers 1 GiB, and the branch above it 1 TiB, so the
// values of a large file never need to be in memory all at once.
const Fanout = 1024

// A Branch identifies a stored list of chaining values. ID is the value that the list merges into, and Len is the
// length of the list.
//
// The length is needed because every higher layer of the same subtree also merges into ID.
type Branch struct {
	ID  Hash
	Len int
}

// Top returns the branch that merges into a file's hash. A file of one chunk has none.
func Top(hash Hash, size int64) (Branch, bool) {
	count := Count(size)
	return Branch{hash, ceilDiv(count, chunksPerValue(count))}, count > 1
}

// Matches reports whether data is the branch's list of values.
func (b Branch) Matches(data []byte) bool {
	if b.Len < 2 || len(data) != b.Len*len(Hash{}) {
		return false
	}
	values := unpack(data)
	return merge(values, false) == b.ID || merge(values, true) == b.ID
}

// Values returns the verified values of up to Fanout chunks of a file, starting at the index first, which must be a
// multiple of Fanout. It calls load for each branch on the way down from the file's hash.
func Values(hash Hash, size, first int64, load func(Branch) ([]byte, error)) ([]Hash, error) {
	count := Count(size)
	for count > 1 {
		step := chunksPerValue(count)
		branch := Branch{hash, ceilDiv(count, step)}
		data, err := load(branch)
		if err != nil {
			return nil, err
		}
		if !branch.Matches(data) {
			return nil, fmt.Errorf("the chunk hashes under %s are damaged", hash)
		}
		values := unpack(data)
		if step == 1 {
			return values, nil
		}

		// Descend into the subtree that contains the first chunk.
		child := first / step
		hash = values[child]
		count = min(step, count-child*step)
		first %= step
	}
	return []Hash{hash}, nil
}

// chunksPerValue returns how many chunks each value of the top branch covers, in a tree of count chunks.
func chunksPerValue(count int64) int64 {
	step := int64(1)
	for step*Fanout < count {
		step *= Fanout
	}
	return step
}

func ceilDiv(a, b int64) int { return int((a + b - 1) / b) }

// A treeBuilder merges a file's chunk values, given in order, and passes each finished branch to keep.
type treeBuilder struct {
	levels [][]Hash                         // the unfinished branch at each level; level 0 has the values of chunks
	keep   func(id Hash, data []byte) error // may be nil
}

// add appends a value to the unfinished branch at a level.
func (b *treeBuilder) add(level int, value Hash) error {
	if level == len(b.levels) {
		b.levels = append(b.levels, nil)
	}
	// A full branch is closed only when another value follows, since until then it might be the root.
	if len(b.levels[level]) == Fanout {
		if err := b.promote(level); err != nil {
			return err
		}
	}
	b.levels[level] = append(b.levels[level], value)
	return nil
}

// promote closes the branch at a level, and adds its value to the level above.
func (b *treeBuilder) promote(level int) error {
	id, err := b.close(level, false)
	if err != nil {
		return err
	}
	return b.add(level+1, id)
}

// close finishes the branch at a level, passes it to keep, and returns its value. A branch of one value is not kept.
func (b *treeBuilder) close(level int, root bool) (Hash, error) {
	values := b.levels[level]
	b.levels[level] = values[:0]
	id := merge(values, root)
	if len(values) == 1 || b.keep == nil {
		return id, nil
	}
	return id, b.keep(id, pack(values))
}

// sum closes all the unfinished branches, and returns the file's hash.
func (b *treeBuilder) sum() (Hash, error) {
	for level := 0; level+1 < len(b.levels); level++ { // promoting may add a level
		if err := b.promote(level); err != nil {
			return Hash{}, err
		}
	}
	return b.close(len(b.levels)-1, true)
}

// pack returns the stored form of a branch, which is its values one after another.
func pack(values []Hash) []byte {
	data := make([]byte, 0, len(values)*len(Hash{}))
	for _, v := range values {
		data = append(data, v[:]...)
	}
	return data
}

// unpack reverses pack.
func unpack(data []byte) []Hash {
	values := make([]Hash, len(data)/len(Hash{}))
	for i := range values {
		values[i] = Hash(data[i*len(Hash{}):])
	}
	return values
}
