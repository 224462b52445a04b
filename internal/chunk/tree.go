package chunk

import "fmt"

// Fanout is the most values in a branch. A branch of chunk values covers 1 GiB, the branch above
// it 1 TiB, so no file's values need to be in memory at once.
const Fanout = 1024

// A Branch names a stored list of chaining values by the value that they merge into.
//
// Len is part of the name because any higher layer of the same subtree merges into ID too.
type Branch struct {
	ID  Hash
	Len int
}

// Top returns the branch that merges into a file's hash. A file of one chunk has none.
func Top(hash Hash, size int64) (Branch, bool) {
	count := Count(size)
	return Branch{hash, ceilDiv(count, chunksPerValue(count))}, count > 1
}

// Holds reports whether data is the branch's list of values.
func (b Branch) Holds(data []byte) bool {
	if b.Len < 2 || len(data) != b.Len*len(Hash{}) {
		return false
	}
	values := unpack(data)
	return merge(values, false) == b.ID || merge(values, true) == b.ID
}

// Values returns the values of the up to Fanout chunks from first, which is a multiple of Fanout.
// It calls load for each branch on the way down from the file's hash.
func Values(hash Hash, size, first int64, load func(Branch) ([]byte, error)) ([]Hash, error) {
	for count := Count(size); count > 1; {
		step := chunksPerValue(count)
		branch := Branch{hash, ceilDiv(count, step)}
		data, err := load(branch)
		if err != nil {
			return nil, err
		}
		if !branch.Holds(data) {
			return nil, fmt.Errorf("the chunk hashes under %s are damaged", hash)
		}
		values := unpack(data)
		if step == 1 {
			return values, nil
		}
		child := first / step
		hash, count, first = values[child], min(step, count-child*step), first%step
	}
	return []Hash{hash}, nil
}

// chunksPerValue returns how many chunks lie under each value of the top branch of count chunks.
func chunksPerValue(count int64) int64 {
	step := int64(1)
	for step*Fanout < count {
		step *= Fanout
	}
	return step
}

func ceilDiv(a, b int64) int { return int((a + b - 1) / b) }

// A treeBuilder merges a file's chunk values, given in order, and hands out each finished branch.
type treeBuilder struct {
	levels [][]Hash
	keep   func(id Hash, data []byte) error
}

func (b *treeBuilder) add(level int, value Hash) error {
	if level == len(b.levels) {
		b.levels = append(b.levels, nil)
	}
	// A full branch is closed only now, when it is known not to be the top one.
	if len(b.levels[level]) == Fanout {
		if err := b.promote(level); err != nil {
			return err
		}
	}
	b.levels[level] = append(b.levels[level], value)
	return nil
}

func (b *treeBuilder) promote(level int) error {
	id, err := b.close(level, false)
	if err != nil {
		return err
	}
	return b.add(level+1, id)
}

func (b *treeBuilder) close(level int, root bool) (Hash, error) {
	values := b.levels[level]
	b.levels[level] = values[:0]
	id := merge(values, root)
	if len(values) == 1 || b.keep == nil {
		return id, nil
	}
	return id, b.keep(id, pack(values))
}

func (b *treeBuilder) sum() (Hash, error) {
	for level := 0; level+1 < len(b.levels); level++ { // promoting may add a level
		if err := b.promote(level); err != nil {
			return Hash{}, err
		}
	}
	return b.close(len(b.levels)-1, true)
}

func pack(values []Hash) []byte {
	data := make([]byte, 0, len(values)*len(Hash{}))
	for _, v := range values {
		data = append(data, v[:]...)
	}
	return data
}

func unpack(data []byte) []Hash {
	values := make([]Hash, len(data)/len(Hash{}))
	for i := range values {
		values[i] = Hash(data[i*len(Hash{}):])
	}
	return values
}
