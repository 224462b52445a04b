package tabular

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/ferrymesh/ferry/internal/check"
)

// read reads and normalises a table, and prints it on one line.
func read(saved string) (string, error) {
	table, err := Read([]byte(saved))
	if err != nil {
		return "", err
	}
	err = table.Normalise()
	words := fmt.Sprint(table.Columns)
	for _, row := range table.Rows {
		words += fmt.Sprint(" ", row.Path, row.Cells)
	}
	return words, err
}

func TestTablesReadTheSameHoweverTheyWereSaved(t *testing.T) {
	const plain = "path,site,run,gev,day\na,Köln,007,1.5,2024-04-03\nd/b,,8,1200.25,2024-04-30\n"
	for _, saved := range []string{
		plain,
		"\ufeff" + plain,
		strings.TrimSpace(plain),
		strings.ReplaceAll(plain, "\n", "\r\n\r\n"),
		strings.ReplaceAll(plain, ",", "\t"),
		check.Must(charmap.Windows1252.NewEncoder().String(plain)),
		check.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plain)),
		strings.NewReplacer("2024-04-03", "3 April 2024", "2024-04-30", "30-APR-2024").Replace(plain),
		"Files of run 7, by name\n\n" + plain + ",,,,\n",
		"sep=;\nPATH;Site;Run;GeV;Day\n./a;Köln;007;1,5;03.04.2024\nd/b;;8;1.200,25;30.04.2024",
		"site, run, gev, day, File Name,\nKöln,'007,\"1,5\",4/3/2024,a,\n,8,\"1200,25\",4/30/2024,d/b,",
	} {
		const want = "[site run gev day] a[Köln 007 1.5 2024-04-03] d/b[ 8 1200.25 2024-04-30]"
		got, err := read(saved)
		check.That(t, err == nil && got == want, "%q gives %s, %v", saved, got, err)
	}
}

func TestATableThatIsWrongOrAmbiguousSaysWhy(t *testing.T) {
	for saved, words := range map[string]string{
		"run,site\n1,x": `column called "path"`,
		"path,day\na,01/01/2024\nb,03/04/2024": "column day, line 3: " +
			"in 03/04/2024 the day or the month could come first",
		"path;gev\na;1,500":        "line 2: in 1,500 the mark could be for decimals or for thousands",
		"path,gev\na,1,5":          "line 2: it has more cells than the header",
		"path,Run,run\na,1,2":      "two columns are called run",
		"path,run\n,1":             "line 2: it has values, and no path",
		"path,a,b\nx,\"1,2\ny,3,4": "quote is not closed",
	} {
		_, err := read(saved)
		check.Fails(t, err, words)
	}
}

func TestAnIndexFindsPathsWithMoreFoldersBefore(t *testing.T) {
	var x Index[int]
	for i, path := range []string{"/eos/x/a/f", `C:\data\b\f`, "o\u0308", "/eos/x/ba/f"} {
		x.Add(path, false, i)
	}
	x.Add("loose", true, 4)
	for path, want := range map[string][]int{
		"a/f":      {0},
		"x/a/f":    {0},
		"b/f":      {1},
		"f":        {0, 1, 3},
		"\u00f6":   {2},
		"c/f":      nil,
		"d/\u00f6": nil,
		"d/loose":  {4},
	} {
		got, _ := x.Find(path)
		check.Equal(t, got, want)
	}
}

func TestListsReadTheSameHoweverTheyWereSaved(t *testing.T) {
	for _, saved := range []string{
		"a b\nc/ö",
		"\ufeffa b\r\n\r\n  c/ö \r\n",
		"\"a b\"\n\"c/\\u00f6\"\n",
		"a b\x00c/ö\x00",
		"./\x00a b\x00\x00c/ö\x00",
		"My files\nPath;Size\n./a b;1\n;\nc/\xf6;2",
		"path\na b\n/c/ö",
		"\xff\xfea\x00 \x00b\x00\n\x00c\x00/\x00\xf6\x00",
		"a\x00 \x00b\x00\n\x00c\x00/\x00\xf6\x00\n\x00",
	} {
		check.Equal(t, check.Must(List([]byte(saved))), []string{"a b", "c/ö"})
	}
	check.Equal(t, check.Must(List([]byte("x\x00 y\n\xff\x00"))), []string{"x", " y\n\xff"})
}

func TestOnlySoManyLinesMayStandAboveTheHeader(t *testing.T) {
	below := func(lines int) []byte { return []byte(strings.Repeat("title\n", lines) + "path,run\na,1\n") }
	check.Equal(t, len(check.Must(Read(below(maxPreamble))).Rows), 1)
	_, err := Read(below(maxPreamble + 1))
	check.Fails(t, err, "50")
}
