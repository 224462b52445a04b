package listing

import (
	"crypto/md5"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// checkAgainst checks a file against a listing. If right is set, the file is four zero bytes, whose Adler-32 starts
// with zeros. Otherwise its last byte differs.
func checkAgainst(listing string, right bool) (bool, error) {
	lines, err := Read([]byte(listing))
	if err != nil {
		return false, err
	}

	content := make([]byte, 4)
	adler := uint32(0x00040001)
	if !right {
		content[3] = 1
		adler = 0x00050002
	}
	entry := manifest.Entry{Path: "d/a b", Size: 4, Hash: chunk.Sum(content), Adler32: adler}
	return check.Must(NewChecker(lines)).Check(&entry, func(w io.Writer) error {
		_, err := w.Write(content)
		return err
	})
}

func TestEveryKindOfListingPassesTheRightFileOnly(t *testing.T) {
	zeros := make([]byte, 4)
	for _, listing := range []string{
		fmt.Sprintf("%x  d/a b\n", md5.Sum(zeros)),
		fmt.Sprintf("%X *./d/a b\r\n", sha256.Sum256(zeros)),
		chunk.Sum(zeros).String() + "  /data/d/a b",
		fmt.Sprintf("SHA256 (d/a b) = %x", sha256.Sum256(zeros)),
		fmt.Sprintf("d/a b sha256:%x", sha256.Sum256(zeros)),
		"00040001 d/a b",
		"40001 d/a b",
		"d/a b\t0x40001",
		"\ufeffSums of 2024\n\n# by xrdadler32\nADLER32:00040001  d\\a b\n",
		"Size;File;Adler-32\n4;d/a b;40001",
		`[{"checksum": "adler32:40001", "filename": "a b", "size": "4.0", ` +
			`"uri": "root://eos.example//eos/elsewhere/a b"}]`,
	} {
		listed, err := checkAgainst(listing, true)
		check.That(t, listed && err == nil, "%q: listed %v, %v", listing, listed, err)
		_, err = checkAgainst(listing, false)
		check.Fails(t, err, "and the listing says")
	}
}

func TestBadListingsSayWhatIsWrong(t *testing.T) {
	for listing, words := range map[string]string{
		"":                          "no checksums",
		"00040001 a\nwhat is this?": "line 2",
		"[\n{,":                     "line 2",
		"path,md5\na,1234":          "line 2",

		`[{"checksum": "crc:1", "filename": "a"}]`:                        "file 1 of the index",
		`[{"checksum": "adler32:40001", "filename": "d/a b", "size": 5}]`: "its size is 4, and the listing says 5",
	} {
		_, err := checkAgainst(listing, true)
		check.Fails(t, err, words)
	}
}

func TestRealListings(t *testing.T) {
	markers := map[string]string{"cms-file-index.json": "adler32:", "xclim-sha256-registry.txt": "sha256:"}
	for name, marker := range markers {
		data := check.Must(os.ReadFile(check.PublicData(t, "listings/"+name)))
		check.Equal(t, len(check.Must(Read(data))), strings.Count(string(data), marker))
	}
}
