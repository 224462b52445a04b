package listing

import (
	"cmp"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"fmt"
	"hash"
	"io"
	"strings"
	"sync/atomic"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/tabular"
)

// An Algorithm is a kind of checksum.
type Algorithm string

// The algorithms that need no second read of a file, and one for sums of 64 digits that do not say which
// they are.
const (
	Adler32 Algorithm = "adler32"
	BLAKE3  Algorithm = "blake3"
	sha256OrBLAKE3  Algorithm = "sha256 or blake3"
)

var (
	hexLengths = map[Algorithm]int{Adler32: 8, "md5": 32, "sha1": 40, "sha256": 64, BLAKE3: 64, "sha512": 128}
	algorithmByLength = map[int]Algorithm{32: "md5", 40: "sha1", 64: sha256OrBLAKE3, 128: "sha512"}
	hashes  = map[Algorithm]func() hash.Hash{"md5": md5.New, "sha1": sha1.New, "sha256": sha256.New, sha256OrBLAKE3: sha256.New, "sha512": sha512.New}
)

func parseAlgorithm(name string) Algorithm {
	name = strings.TrimSuffix(strings.NewReplacer("-", "", "_", "").Replace(strings.ToLower(name)), "sum")
	return cmp.Or(map[string]Algorithm{"b3": BLAKE3, "adler": Adler32, "ad": Adler32}[name], Algorithm(name))
}

// A Sum is a checksum, in lower case and with all its digits.
type Sum struct {
	Algorithm Algorithm
	Hex       string
}

// ParseSum reads a checksum. An Adler-32 may lack its leading zeros.
func ParseSum(text string) (Sum, error) {
	name, digits, named := strings.Cut(strings.ToLower(strings.TrimSpace(text)), ":")
	if !named {
		digits = name
	}
	s := Sum{parseAlgorithm(name), strings.TrimPrefix(digits, "0x")}
	if !named {
		s.Algorithm = cmp.Or(algorithmByLength[len(s.Hex)], Adler32)
	}
	if s.Algorithm == Adler32 && s.Hex != "" {
		s.Hex = strings.Repeat("0", max(8-len(s.Hex), 0)) + s.Hex
	}
	if _, err := hex.DecodeString(s.Hex); err != nil || s.Hex == "" || len(s.Hex) != hexLengths[s.Algorithm] && s.Algorithm != sha256OrBLAKE3 {
		return s, errkind.Invalid("%.140q is not a checksum by Adler-32, MD5, SHA-1, SHA-256, SHA-512 or BLAKE3", text)
	}
	return s, nil
}

// A Checker holds files to a listing. It is safe for concurrent use.
type Checker struct {
	index tabular.Index[*expectation]
	count int
	matched   atomic.Int64
}

type expectation struct {
	sum  Sum
	size *int64
	matched  atomic.Bool
}

// NewChecker checks the lines' form.
func NewChecker(lines []Line) (*Checker, error) {
	c := &Checker{count: len(lines)}
	for _, line := range lines {
		sum, err := ParseSum(line.Checksum)
		if err != nil {
			return nil, err
		}
		c.index.Add(line.Path, strings.Contains(line.Path, "://"), &expectation{sum: sum, size: line.Size})
	}
	return c, nil
}

// Unmet returns how many lines no file has been checked against.
func (c *Checker) Unmet() int64 { return int64(c.count) - c.matched.Load() }

// A MismatchError says how a file disagrees with its listing.
type MismatchError struct{ what, got, listed string }

func (e *MismatchError) Error() string {
	return fmt.Sprintf("its %s is %s, and the listing says %s", e.what, e.got, e.listed)
}

// Check reports whether a file is listed, and fails if it disagrees. It calls read for the file's bytes if
// the entry's own checksums will not do.
func (c *Checker) Check(entry *manifest.Entry, read func(io.Writer) error) (listed bool, err error) {
	found, exact := c.index.Find(entry.Path)
	for _, e := range found {
		err = e.check(entry, read)
		if (exact || err == nil || len(found) == 1) && !e.matched.Swap(true) {
			c.matched.Add(1)
		}
		if exact == (err != nil) { // all that name it must agree, and any that may mean it will do
			break
		}
	}
	return len(found) > 0, err
}

func (e *expectation) check(entry *manifest.Entry, read func(io.Writer) error) error {
	if e.size != nil && *e.size != entry.Size {
		return &MismatchError{"size", fmt.Sprint(entry.Size), fmt.Sprint(*e.size)}
	}
	what, got := e.sum.Algorithm, entry.Hash.String()
	switch {
	case what == Adler32:
		got = fmt.Sprintf("%08x", entry.Adler32)
	case what == BLAKE3, what == sha256OrBLAKE3 && got == e.sum.Hex:
	default:
		h := hashes[what]()
		if err := read(h); err != nil {
			return err
		}
		got = hex.EncodeToString(h.Sum(nil))
		if what == sha256OrBLAKE3 {
			what = "sha256"
		}
	}
	if got != e.sum.Hex {
		return &MismatchError{string(what), got, e.sum.Hex}
	}
	return nil
}
