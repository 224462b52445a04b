package scenario

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/text"
)

// Limits on the sizes of files, in bytes.
const (
	// MaxScenario limits a scenario's own file.
	MaxScenario = 16 << 20
	// maxInput limits a topology or a file index.
	maxInput = 256 << 20
)

// A Source is a scenario as its author wrote it, with the changes that the command line makes.
type Source struct {
	// Path names the scenario in messages. Relative paths in the scenario start from the folder of Path.
	Path string
	Text []byte
	// Topology, if set, is the path of a file that replaces the scenario's network.
	Topology string
	// Settings override keys of the scenario.
	Settings []Setting
}

// ReadFile reads a file of at most limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, disk.Cause(err))
	}
	defer file.Close()

	data, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, disk.Cause(err))
	}
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%s: it is over the limit of %d MiB", path, limit>>20)
	}
	return data, nil
}

// A document is a decoded source. It remembers where each key was written, so that errors can point there.
type document struct {
	spec
	path string
	// origins maps a key, such as site.2.disk, to the line or the --set flag that gave its value.
	origins map[string]string
	// topologyOverridden is set if the topology's path comes from [Source.Topology]. Such a path starts from the
	// working directory, and not from the scenario's folder.
	topologyOverridden bool
}

// decode parses the scenario's text, and applies the source's topology and settings.
func (s Source) decode() (*document, error) {
	data, err := text.Decode(s.Text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.Path, err)
	}

	doc := &document{spec: defaults(), path: s.Path, origins: map[string]string{}}
	err = text.DecodeTOML(data, &doc.spec)
	if doc.Version > formatVersion {
		// A newer format explains any error in decoding, such as an unknown key.
		err = errkind.Newer("the scenario", doc.Version, formatVersion)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.Path, err)
	}
	doc.recordLines(data)

	if s.Topology != "" {
		doc.Topology.File = s.Topology
		doc.Topology.Generator = ""
		doc.topologyOverridden = true
	}
	for _, setting := range s.Settings {
		key, err := setting.apply(&doc.spec)
		if err != nil {
			return nil, errkind.Invalid("--set %s: %w", setting, err)
		}
		doc.origins[key] = "--set " + setting.String()
	}
	doc.Topology.Generator = normalise(doc.Topology.Generator)
	return doc, nil
}

// normalise puts a keyword, such as the kind of a fault, into lower case with no spaces around it.
func normalise[S ~string](word S) S { return S(strings.ToLower(strings.TrimSpace(string(word)))) }

// recordLines fills origins with the line of each key and table in the TOML text.
func (d *document) recordLines(data []byte) {
	var parser unstable.Parser
	parser.Reset(data)

	var tablePrefix string          // the key of the current table, and a dot
	tableCounts := map[string]int{} // how many tables each list has so far
	line := 1
	lineCountedTo := 0 // the offset in data that line refers to
	for parser.NextExpression() {
		expression := parser.Expression()

		var parts []string
		keys := expression.Key()
		for keys.Next() {
			offset := int(keys.Node().Raw.Offset)
			line += bytes.Count(data[lineCountedTo:offset], []byte("\n"))
			lineCountedTo = offset
			parts = append(parts, strings.ToLower(string(keys.Node().Data)))
		}

		key := strings.Join(parts, ".")
		switch expression.Kind {
		case unstable.ArrayTable:
			tableCounts[key]++
			key = fmt.Sprint(key, ".", tableCounts[key])
			tablePrefix = key + "."
		case unstable.Table:
			tablePrefix = key + "."
		default:
			key = tablePrefix + key
		}
		d.origins[key] = fmt.Sprintf("%s: line %d", d.path, line)
	}
}

// originOf says where a key was written. For a key that has no line of its own, it says where the nearest table around
// the key was written.
func (d *document) originOf(key string) string {
	for d.origins[key] == "" {
		dot := strings.LastIndex(key, ".")
		if dot < 0 {
			return d.path
		}
		key = key[:dot]
	}
	return d.origins[key]
}

// errorAt returns an error about a key, which starts with the place where the key was written.
func (d *document) errorAt(key, format string, args ...any) error {
	lastPart := key[strings.LastIndex(key, ".")+1:]
	return fmt.Errorf("%s: %s: %s", d.originOf(key), lastPart, fmt.Sprintf(format, args...))
}

// locate is errorAt for another package's error. It keeps only the error's text, and not its kind, so that every
// mistake in a scenario gives the command the same exit status.
func (d *document) locate(key string, err error) error { return d.errorAt(key, "%v", err) }

// readInput reads the file that a key names. A relative path starts from the scenario's folder.
func (d *document) readInput(key, path string) ([]byte, error) {
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(d.path), path)
	}
	data, err := ReadFile(path, maxInput)
	if err != nil {
		return nil, d.locate(key, err)
	}
	return data, nil
}
