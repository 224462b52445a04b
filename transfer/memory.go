package transfer

import (
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
)

// A memory keeps so many chunks, until none has been added for so long.
const rememberedChunks, rememberFor = 64, time.Minute

// The dataset is part of the key, since the right to read is its.
type remembered struct {
	dataset catalog.Name
	file    chunk.Hash
	index   int64
}

// A memory has the last few verified chunks that reads have fetched. The zero value is ready.
type memory struct {
	mu     sync.Mutex
	chunks map[remembered][]byte
	order  []remembered
	forget *time.Timer
}

func (m *memory) add(key remembered, data []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.chunks == nil {
		m.chunks, m.forget = map[remembered][]byte{}, time.AfterFunc(rememberFor, m.clear)
	}
	m.forget.Reset(rememberFor)
	if m.chunks[key] != nil {
		return
	}
	if len(m.order) == rememberedChunks {
		delete(m.chunks, m.order[0])
		m.order = m.order[1:]
	}
	m.chunks[key], m.order = slices.Clone(data), append(m.order, key)
}

// use calls do if the chunk is there.
func (m *memory) use(key remembered, do func([]byte) error) error {
	m.mu.Lock()
	data := m.chunks[key]
	m.mu.Unlock()
	if data == nil {
		return nil
	}
	return do(data)
}

func (m *memory) clear() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.forget != nil {
		m.forget.Stop()
	}
	m.chunks, m.order = nil, nil
}
