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

// A manifest entry already has these two checksums, so checking them needs no second read of the file.
const (
	Adler32 Algorithm = "adler32"
	BLAKE3  Algorithm = "blake3"
)

// sha256OrBLAKE3 is the algorithm of a checksum that has 64 digits and no name, and so could be either.
const sha256OrBLAKE3 Algorithm = "sha256 or blake3"

var (
	// hexLengths gives the number of hex digits in a checksum, for each algorithm that a listing can name.
	hexLengths = map[Algorithm]int{Adler32: 8, "md5": 32, "sha1": 40, "sha256": 64, BLAKE3: 64, "sha512": 128}
	// algorithmByLength gives the algorithm of a checksum that has no name. Any other length means Adler-32.
	algorithmByLength = map[int]Algorithm{32: "md5", 40: "sha1", 64: sha256OrBLAKE3, 128: "sha512"}
	// algorithmAliases gives the algorithms that some tools name differently.
	algorithmAliases = map[string]Algorithm{"b3": BLAKE3, "adler": Adler32, "ad": Adler32}
	// hashes has the algorithms for which a file must be read again.
	hashes = map[Algorithm]func() hash.Hash{
		"md5":          md5.New,
		"sha1":         sha1.New,
		"sha256":       sha256.New,
		sha256OrBLAKE3: sha256.New,
		"sha512":       sha512.New,
	}
)

// parseAlgorithm normalises a name such as "SHA-256" or "b3sum". It does not check that the algorithm is known.
func parseAlgorithm(name string) Algorithm {
	name = strings.NewReplacer("-", "", "_", "").Replace(strings.ToLower(name))
	name = strings.TrimSuffix(name, "sum")
	if algorithm, isAlias := algorithmAliases[name]; isAlias {
		return algorithm
	}
	return Algorithm(name)
}

// A Sum is a checksum, in lower case and with all its digits.
type Sum struct {
	Algorithm Algorithm
	Hex       string
}

// ParseSum parses a checksum in hex, which may follow the name of its algorithm and a colon. An Adler-32 may lack its
// leading zeros.
func ParseSum(text string) (Sum, error) {
	name, digits, named := strings.Cut(strings.ToLower(strings.TrimSpace(text)), ":")
	if !named {
		digits = name
	}
	s := Sum{Algorithm: parseAlgorithm(name), Hex: strings.TrimPrefix(digits, "0x")}
	if !named {
		s.Algorithm = cmp.Or(algorithmByLength[len(s.Hex)], Adler32)
	}
	if s.Algorithm == Adler32 && s.Hex != "" {
		s.Hex = strings.Repeat("0", max(8-len(s.Hex), 0)) + s.Hex
	}

	rightLength := len(s.Hex) == hexLengths[s.Algorithm] || s.Algorithm == sha256OrBLAKE3
	if _, err := hex.DecodeString(s.Hex); err != nil || s.Hex == "" || !rightLength {
		return s, errkind.Invalid("%.140q is not a checksum by Adler-32, MD5, SHA-1, SHA-256, SHA-512 or BLAKE3", text)
	}
	return s, nil
}

// A Checker checks files against a listing. It is safe for concurrent use.
type Checker struct {
	index   tabular.Index[*expectation]
	count   int          // of the listing's lines
	matched atomic.Int64 // how many of the lines have been matched to a file
}

// An expectation is what one line of a listing says about a file.
type expectation struct {
	sum     Sum
	size    *int64      // nil if the listing has no size
	matched atomic.Bool // whether a file has been matched to the line
}

// NewChecker returns a checker for the lines of a listing. It fails if a checksum is malformed.
func NewChecker(lines []Line) (*Checker, error) {
	c := &Checker{count: len(lines)}
	for _, line := range lines {
		sum, err := ParseSum(line.Checksum)
		if err != nil {
			return nil, err
		}
		isURL := strings.Contains(line.Path, "://") // the folders of a URL need not resemble the dataset's
		c.index.Add(line.Path, isURL, &expectation{sum: sum, size: line.Size})
	}
	return c, nil
}

// Unmatched returns how many lines of the listing have not been matched to any file.
func (c *Checker) Unmatched() int64 { return int64(c.count) - c.matched.Load() }

// A MismatchError says how a file disagrees with its listing.
type MismatchError struct{ what, got, listed string }

func (e *MismatchError) Error() string {
	return fmt.Sprintf("its %s is %s, and the listing says %s", e.what, e.got, e.listed)
}

// Check reports whether a file is in the listing, and returns an error if the file disagrees with the listing. If the
// entry does not have the listed kind of checksum, Check calls read, which must write the file's bytes.
//
// The file must agree with every line that has its exact path. If there are only lines that may refer to the file, it
// must agree with one of them.
func (c *Checker) Check(entry *manifest.Entry, read func(io.Writer) error) (listed bool, err error) {
	found, exact := c.index.Find(entry.Path)
	for _, e := range found {
		err = e.check(entry, read)
		agrees := err == nil

		isThisFile := exact || agrees || len(found) == 1
		if isThisFile && !e.matched.Swap(true) {
			c.matched.Add(1)
		}
		if exact && !agrees || !exact && agrees {
			break
		}
	}
	return len(found) > 0, err
}

// check returns a [*MismatchError] if a file's size or checksum is not as expected.
func (e *expectation) check(entry *manifest.Entry, read func(io.Writer) error) error {
	if e.size != nil && *e.size != entry.Size {
		return &MismatchError{what: "size", got: fmt.Sprint(entry.Size), listed: fmt.Sprint(*e.size)}
	}

	algorithm := e.sum.Algorithm
	got := entry.Hash.String()
	switch {
	case algorithm == Adler32:
		got = fmt.Sprintf("%08x", entry.Adler32)
	case algorithm == BLAKE3, algorithm == sha256OrBLAKE3 && got == e.sum.Hex:
		// The entry's own hash is the checksum to compare.
	default:
		h := hashes[algorithm]()
		if err := read(h); err != nil {
			return err
		}
		got = hex.EncodeToString(h.Sum(nil))
		if algorithm == sha256OrBLAKE3 {
			algorithm = "sha256"
		}
	}

	if got != e.sum.Hex {
		return &MismatchError{what: string(algorithm), got: got, listed: e.sum.Hex}
	}
	return nil
}
