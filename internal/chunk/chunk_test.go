package chunk

import (
	"bytes"
	"encoding/json"
	"errors"
	"hash/adler32"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"lukechampine.com/blake3"

	"github.com/ferrymesh/ferry/internal/check"
)

// boundaries returns file sizes at and around every boundary in the hashing: BLAKE3's blocks and chunks, the vectorised
// steps, and ferry's chunks.
func boundaries() (sizes []int) {
	edges := []int{
		1, 64, 1 << 10, 2 << 10, 16 << 10, 32 << 10, 48 << 10, 512 << 10,
		Size, Size + 1<<10, Size + 16<<10, 2 * Size, 3 * Size, 4 * Size, 5 * Size, 16 * Size, 17 * Size,
	}
	for _, edge := range edges {
		sizes = append(sizes, edge-1, edge, edge+1)
	}
	return sizes
}

// branches stores the branches of hash trees in memory.
type branches map[Hash][]byte

func (b branches) keep(id Hash, data []byte) error {
	b[id] = data
	return nil
}

func (b branches) load(of Branch) ([]byte, error) { return b[of.ID], nil }

func TestDigestAgreesWithTheReferencesAndProvesEachChunk(t *testing.T) {
	all := check.Bytes(1, 18*Size)
	for _, size := range boundaries() {
		data := all[:size]
		kept := branches{}
		digester := Digester{Adler32: true, Keep: kept.keep}
		digest, err := digester.Digest(t.Context(), bytes.NewReader(data), int64(size))
		check.OK(t, err)
		check.Equal(t, digest, Digest{blake3.Sum256(data), adler32.Checksum(data)})
		check.Equal(t, Sum(data), digest.Hash)

		values, err := Values(digest.Hash, int64(size), 0, kept.load)
		check.OK(t, err)
		check.Equal(t, int64(len(values)), Count(int64(size)))
		for i, value := range values {
			part := slices.Clone(data[i*Size : min(size, (i+1)*Size)])
			check.Equal(t, Value(part, int64(size), int64(i)), value)
			if len(part) > 0 {
				part[len(part)-1] ^= 1
				flipped := Value(part, int64(size), int64(i))
				check.That(t, flipped != value, "a flipped bit in chunk %d of %d bytes went unseen", i, size)
			}
		}
	}
}

func TestDigestAgreesWithB3sum(t *testing.T) {
	if _, err := exec.LookPath("b3sum"); err != nil {
		t.Skip("b3sum is not installed")
	}
	all := check.Bytes(2, 18*Size)
	for _, size := range boundaries() {
		b3sum := exec.CommandContext(t.Context(), "b3sum", "--no-names")
		b3sum.Stdin = bytes.NewReader(all[:size])
		digest := check.Must(Digester{}.Digest(t.Context(), bytes.NewReader(all), int64(size)))
		check.Equal(t, digest.Hash.String(), strings.TrimSpace(string(check.Must(b3sum.Output()))))
	}
}

func TestOfficialVectors(t *testing.T) {
	var vectors struct {
		Cases []struct {
			Len  int    `json:"input_len"`
			Hash string `json:"hash"`
		} `json:"cases"`
	}
	check.OK(t, json.Unmarshal(check.Must(os.ReadFile(check.PublicData(t, "blake3-vectors.json"))), &vectors))
	check.That(t, len(vectors.Cases) > 30, "only %d vectors", len(vectors.Cases))
	for _, c := range vectors.Cases {
		data := make([]byte, c.Len)
		for i := range data {
			data[i] = byte(i % 251)
		}
		digest := check.Must(Digester{}.Digest(t.Context(), bytes.NewReader(data), int64(c.Len)))
		check.Equal(t, digest.Hash.String(), c.Hash[:64])
	}
}

func TestBranchesOfHugeFiles(t *testing.T) {
	for _, count := range []int{Fanout, Fanout + 1, 2 * Fanout, 3*Fanout + 2, Fanout * Fanout, Fanout*Fanout + 1} {
		values := make([]Hash, count)
		kept := branches{}
		tree := treeBuilder{keep: kept.keep}
		for i := range values {
			values[i] = Hash{byte(i), byte(i >> 8), byte(i >> 16)}
			check.OK(t, tree.add(0, values[i]))
		}
		root := check.Must(tree.sum())
		check.Equal(t, root, merge(values, true))
		for _, first := range []int{0, (count - 1) / 2 / Fanout * Fanout, (count - 1) / Fanout * Fanout} {
			got, err := Values(root, int64(count)*Size, int64(first), kept.load)
			check.OK(t, err)
			want := values[first:min(count, first+Fanout)]
			check.That(t, slices.Equal(got, want), "wrong values from %d of %d", first, count)
		}
	}
}

func TestAHigherLayerIsNotTakenForTheBranch(t *testing.T) {
	values := []Hash{{1}, {2}, {3}, {4}}
	branch := Branch{merge(values, true), len(values)}
	check.That(t, branch.Matches(pack(values)), "the branch itself is refused")
	parents := []Hash{merge(values[:2], false), merge(values[2:], false)}
	check.That(t, !branch.Matches(pack(parents)), "its parents are accepted")
	check.That(t, !branch.Matches(pack([]Hash{{1}, {2}, {4}, {3}})), "another order is accepted")
}

func TestDigestOfAFileThatShrank(t *testing.T) {
	_, err := Digester{}.Digest(t.Context(), bytes.NewReader(make([]byte, Size)), Size+1)
	check.That(t, errors.Is(err, io.ErrUnexpectedEOF), "got %v", err)
}
