// Package listing reads lists of checksums, and checks files against them.
package listing

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/tabular"
	"github.com/ferrymesh/ferry/internal/text"
)

// A Line is what a listing says of one file.
type Line struct {
	// Path may have more folders before it than the file has in its dataset, or none at all.
	Path string
	// Checksum is hex, after an algorithm and a colon unless its length says enough.
	Checksum string
	// Size is nil unless the listing has it.
	Size *int64
}

const sumForm = `(?:[A-Za-z][A-Za-z0-9-]*:)?(?:0x)?[0-9A-Fa-f]+`

var (
	bsdForm    = regexp.MustCompile(`^\\?([A-Za-z0-9-]+) ?\((.+)\) ?= ?([0-9A-Fa-f]+)$`)
	sumFirst   = regexp.MustCompile(`^\\?"?(` + sumForm + `)"?(?: [ *]|[ \t]+|[,;] *)(.+)$`)
	pathFirst  = regexp.MustCompile(`^(.+?)(?:[ \t]+|[,;] *)"?(` + sumForm + `)"?[,;]*$`)
	fullLength = regexp.MustCompile(`(?:^|[^0-9A-Za-z])[0-9A-Fa-f]{8,}(?:$|[^0-9A-Za-z])`)
	unescape   = strings.NewReplacer(`\\`, `\`, `\n`, "\n", `\r`, "\r")
)

// Read reads the output of md5sum, sha256sum, b3sum and the like, the same with the path first, a table
// with a column of checksums, or a CERN Open Data file index.
func Read(data []byte) (lines []Line, err error) {
	if data, err = text.Decode(data); err != nil {
		return nil, err
	}
	table, err := tabular.Read(data)
	switch start := bytes.TrimSpace(data); {
	case bytes.HasPrefix(start, []byte("{")), bytes.HasPrefix(start, []byte("[")) && bytes.HasPrefix(bytes.TrimSpace(start[1:]), []byte("{")):
		lines, err = readIndexChecksums(data)
	case err == nil && sumColumn(table) >= 0:
		lines, err = readTable(table)
	default:
		lines, err = readLines(string(data))
	}
	if err == nil && len(lines) == 0 {
		err = errors.New("it lists no checksums")
	}
	return lines, err
}

// readLines takes the one layout that fits the most lines, since a path may look like a checksum too.
func readLines(data string) (best []Line, bestErr error) {
	for _, parse := range []func(string) (Line, bool){parseBSD, parseSumFirst, parsePathFirst} {
		var lines []Line
		var err error
		for i, raw := range strings.Split(data, "\n") {
			raw = strings.TrimSpace(raw)
			line, ok := parse(raw)
			if _, sumErr := ParseSum(line.Checksum); ok && sumErr == nil && !strings.HasPrefix(raw, "#") && (len(lines) > 0 || !looksLikeTitle(line)) {
				lines = append(lines, line.clean(strings.HasPrefix(raw, `\`)))
			} else if strings.Trim(raw, ",;\t ") != "" && raw[0] != '#' && (len(lines) > 0 || fullLength.MatchString(raw) && ok) {
				err = cmp.Or(err, fmt.Errorf("line %d is not a checksum and a path: %.80q", i+1, raw))
			}
		}
		if len(lines) > len(best) || best == nil && bestErr == nil {
			best, bestErr = lines, err
		}
	}
	return best, bestErr
}

// looksLikeTitle reports whether a first line is more likely words with a number than a file with a short Adler-32.
func looksLikeTitle(l Line) bool { return len(l.Checksum) < 5 && strings.ContainsAny(l.Path, " \t") }

func parseBSD(raw string) (Line, bool) {
	if m := bsdForm.FindStringSubmatch(raw); m != nil {
		return Line{Path: m[2], Checksum: m[1] + ":" + m[3]}, true
	}
	return Line{}, false
}

func parseSumFirst(raw string) (Line, bool) {
	if m := sumFirst.FindStringSubmatch(raw); m != nil {
		return Line{Path: m[2], Checksum: m[1]}, true
	}
	return Line{}, false
}

func parsePathFirst(raw string) (Line, bool) {
	if m := pathFirst.FindStringSubmatch(raw); m != nil {
		return Line{Path: m[1], Checksum: m[2]}, true
	}
	return Line{}, false
}

func (l Line) clean(escaped bool) Line {
	l.Path = strings.TrimSpace(l.Path)
	if escaped {
		l.Path = unescape.Replace(l.Path)
	} else if len(l.Path) > 2 && l.Path[0] == '"' && l.Path[len(l.Path)-1] == '"' {
		l.Path = l.Path[1 : len(l.Path)-1]
	}
	l.Path = tabular.CleanPath(l.Path)
	return l
}

func sumColumn(t *tabular.Table) int {
	return slices.IndexFunc(t.Columns, func(name string) bool {
		return hexLengths[parseAlgorithm(name)] > 0 || slices.Contains([]string{"checksum", "sum", "hash", "digest"}, name)
	})
}

func readTable(t *tabular.Table) (lines []Line, _ error) {
	sums, sizes := sumColumn(t), slices.IndexFunc(t.Columns, func(name string) bool { return name == "size" || name == "bytes" })
	for _, row := range t.Rows {
		line := Line{Path: row.Path, Checksum: row.Cells[sums]}
		if named := parseAlgorithm(t.Columns[sums]); hexLengths[named] > 0 && !strings.Contains(line.Checksum, ":") {
			line.Checksum = string(named) + ":" + line.Checksum
		}
		if _, err := ParseSum(line.Checksum); err != nil {
			return nil, fmt.Errorf("line %d: %w", row.Line, err)
		}
		if sizes >= 0 {
			if size, err := strconv.ParseInt(row.Cells[sizes], 10, 64); err == nil {
				line.Size = &size
			}
		}
		lines = append(lines, line)
	}
	return lines, nil
}

func readIndexChecksums(data []byte) ([]Line, error) {
	lines, err := ReadIndex(data)
	for i, line := range lines {
		if _, err := ParseSum(line.Checksum); err != nil || line.Path == "" {
			return nil, fmt.Errorf("file %d of the index: %w", i+1, cmp.Or(err, errors.New("it has no name")))
		}
	}
	return lines, err
}
