// Package listing reads lists of checksums that other tools have made, and checks files against them.
//
// [Read] recognises the format of a listing and returns its lines. A [Checker] then matches each file to its lines, and
// compares sizes and checksums.
package listing

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/tabular"
	"github.com/ferrymesh/ferry/internal/text"
)

// A Line is what a listing says about one file.
type Line struct {
	// Path may start with folders that are not part of the file's path in its dataset, or may be a URL.
	Path string
	// Checksum is in the form that [ParseSum] reads.
	Checksum string
	// Size is nil unless the listing has it.
	Size *int64
}

// sumForm matches a checksum with an optional algorithm, such as "adler32:0x40001".
const sumForm = `(?:[A-Za-z][A-Za-z0-9-]*:)?(?:0x)?[0-9A-Fa-f]+`

var (
	// bsdForm matches "SHA256 (path) = checksum".
	bsdForm = regexp.MustCompile(`^\\?([A-Za-z0-9-]+) ?\((.+)\) ?= ?([0-9A-Fa-f]+)$`)
	// sumFirst matches "checksum path", as md5sum writes it.
	sumFirst = regexp.MustCompile(`^\\?"?(` + sumForm + `)"?(?: [ *]|[ \t]+|[,;] *)(.+)$`)
	// pathFirst matches "path checksum".
	pathFirst = regexp.MustCompile(`^(.+?)(?:[ \t]+|[,;] *)"?(` + sumForm + `)"?[,;]*$`)
	// fullLength finds a word of at least eight hex digits, which is probably meant as a checksum.
	fullLength = regexp.MustCompile(`(?:^|[^0-9A-Za-z])[0-9A-Fa-f]{8,}(?:$|[^0-9A-Za-z])`)
	// unescape undoes the escapes that md5sum and similar tools use on a line that starts with a backslash.
	unescape = strings.NewReplacer(`\\`, `\`, `\n`, "\n", `\r`, "\r")
)

// Read reads the output of md5sum, sha256sum, b3sum and the like, the same with the path first, a table
// with a column of checksums, or a CERN Open Data file index.
func Read(data []byte) (lines []Line, err error) {
	data, err = text.Decode(data)
	if err != nil {
		return nil, err
	}

	table, tableErr := tabular.Read(data)
	switch {
	case looksLikeJSON(data):
		lines, err = readIndexChecksums(data)
	case tableErr == nil && sumColumn(table) >= 0:
		lines, err = readTable(table)
	default:
		lines, err = readLines(string(data))
	}
	if err == nil && len(lines) == 0 {
		err = errors.New("it lists no checksums")
	}
	return lines, err
}

// looksLikeJSON reports whether data starts like a JSON object, or like a list of objects.
func looksLikeJSON(data []byte) bool {
	start := bytes.TrimPrefix(bytes.TrimSpace(data), []byte("["))
	return bytes.HasPrefix(bytes.TrimSpace(start), []byte("{"))
}

// readLines reads a listing with one file on each line. It tries each layout on the whole listing, and uses the layout
// that fits the most lines, because a single line is ambiguous if its path looks like a checksum.
func readLines(data string) (best []Line, bestErr error) {
	for _, parse := range []func(string) (Line, bool){parseBSD, parseSumFirst, parsePathFirst} {
		lines, err := readLayout(data, parse)
		if len(lines) > len(best) || best == nil && bestErr == nil {
			best, bestErr = lines, err
		}
	}
	return best, bestErr
}

// readLayout returns the lines that fit one layout, and an error for the first line that should fit but does not. It
// skips blank lines, comments, and any titles above the first checksum.
func readLayout(data string, parse func(string) (Line, bool)) (lines []Line, firstErr error) {
	for i, raw := range strings.Split(data, "\n") {
		raw = strings.TrimSpace(raw)
		if strings.Trim(raw, ",;\t ") == "" || strings.HasPrefix(raw, "#") {
			continue
		}

		line, parsed := parse(raw)
		_, sumErr := ParseSum(line.Checksum)
		started := len(lines) > 0
		if parsed && sumErr == nil && (started || !looksLikeTitle(line)) {
			lines = append(lines, line.clean(strings.HasPrefix(raw, `\`)))
			continue
		}

		shouldFit := started || parsed && fullLength.MatchString(raw)
		if shouldFit && firstErr == nil {
			firstErr = fmt.Errorf("line %d is not a checksum and a path: %.80q", i+1, raw)
		}
	}
	return lines, firstErr
}

// looksLikeTitle reports whether a first line is more likely a title, such as "Sums of 2024", than a file with a short
// Adler-32.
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

// clean returns the line with its path unescaped or unquoted, and made relative.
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

// sumColumn returns the index of a table's column of checksums, or -1 if it has none.
func sumColumn(t *tabular.Table) int {
	return slices.IndexFunc(t.Columns, func(name string) bool {
		namesAlgorithm := hexLengths[parseAlgorithm(name)] > 0
		return namesAlgorithm || slices.Contains([]string{"checksum", "sum", "hash", "digest"}, name)
	})
}

// readTable converts a table that has a column of checksums.
func readTable(t *tabular.Table) (lines []Line, _ error) {
	sums := sumColumn(t)
	sizes := slices.IndexFunc(t.Columns, func(name string) bool { return name == "size" || name == "bytes" })
	columnAlgorithm := parseAlgorithm(t.Columns[sums])

	for _, row := range t.Rows {
		line := Line{Path: row.Path, Checksum: row.Cells[sums]}
		if hexLengths[columnAlgorithm] > 0 && !strings.Contains(line.Checksum, ":") {
			line.Checksum = string(columnAlgorithm) + ":" + line.Checksum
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

// readIndexChecksums is like [ReadIndex], but requires every file to have a name and a checksum.
func readIndexChecksums(data []byte) ([]Line, error) {
	lines, err := ReadIndex(data)
	if err != nil {
		return nil, err
	}
	for i, line := range lines {
		if _, err := ParseSum(line.Checksum); err != nil {
			return nil, fmt.Errorf("file %d of the index: %w", i+1, err)
		}
		if line.Path == "" {
			return nil, fmt.Errorf("file %d of the index: it has no name", i+1)
		}
	}
	return lines, nil
}
