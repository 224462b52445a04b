package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/text"
)

// Limits on the files that a scenario consists of.
const (
	MaxScenario = 16 << 20
	maxInput    = 256 << 20
)

// A Source is a scenario as written.
type Source struct {
	// Path names it in messages, and its folder is where its relative paths start.
	Path string
	Text []byte
	// Topology, if set, is a file that replaces its network.
	Topology string
	// Settings override its keys.
	Settings []Setting
}

// A Setting gives a value to a key, such as topology.sites or fault.2.at. Tables in a list count
// from 1, and the first needs no number.
type Setting struct{ Key, Value string }

func (s Setting) String() string { return s.Key + "=" + s.Value }

// ReadFile reads a file of at most limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, disk.Cause(err))
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err == nil && int64(len(data)) > limit {
		err = fmt.Errorf("it is over the limit of %d MiB", limit>>20)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, disk.Cause(err))
	}
	return data, nil
}

// A file is a decoded source, which knows where each of its keys came from.
type file struct {
	spec
	path    string
	origins map[string]string // by key, as in site.2.disk
	// topologyGiven is set if the topology's path is not the scenario's own.
	topologyGiven bool
}

func (s Source) decode() (*file, error) {
	f := &file{spec: defaults(), path: s.Path, origins: map[string]string{}}
	data, err := text.Decode(s.Text)
	if err == nil {
		err = text.DecodeTOML(data, &f.spec)
	}
	if f.Version > version {
		err = errkind.Newer("the scenario", f.Version, version)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.Path, err)
	}
	f.findLines(data)
	if t := &f.Topology; s.Topology != "" {
		t.File, t.Generator, f.topologyGiven = s.Topology, "", true
	}
	for _, setting := range s.Settings {
		key, err := assign(reflect.ValueOf(&f.spec).Elem(), strings.Split(setting.Key, "."), setting.Value)
		if err != nil {
			return nil, errkind.Invalid("--set %s: %w", setting, err)
		}
		f.origins[key] = "--set " + setting.String()
	}
	f.Topology.Generator = lower(f.Topology.Generator)
	return f, nil
}

// lower returns one of a fixed set of words as ferry spells it.
func lower[S ~string](word S) S { return S(strings.ToLower(strings.TrimSpace(string(word)))) }

func (f *file) findLines(data []byte) {
	var parser unstable.Parser
	parser.Reset(data)
	table, tables := "", map[string]int{}
	line, counted := 1, 0
	for parser.NextExpression() {
		expression := parser.Expression()
		var parts []string
		for keys := expression.Key(); keys.Next(); {
			offset := int(keys.Node().Raw.Offset)
			line, counted = line+strings.Count(string(data[counted:offset]), "\n"), offset
			parts = append(parts, strings.ToLower(string(keys.Node().Data)))
		}
		key := strings.Join(parts, ".")
		switch expression.Kind {
		case unstable.ArrayTable:
			tables[key]++
			key = fmt.Sprint(key, ".", tables[key])
			fallthrough
		case unstable.Table:
			table = key + "."
		default:
			key = table + key
		}
		f.origins[key] = fmt.Sprintf("%s: line %d", f.path, line)
	}
}

// blame returns an error that says where a key, or else the table around it, was written.
func (f *file) blame(key string, err error) error {
	if err == nil {
		return nil
	}
	origin := f.origins[key]
	for around := key; origin == "" && strings.Contains(around, "."); origin = f.origins[around] {
		around = around[:strings.LastIndex(around, ".")]
	}
	return fmt.Errorf("%s: %s: %s", cmp.Or(origin, f.path), key[strings.LastIndex(key, ".")+1:], err.Error())
}

// need is blame for a condition.
func (f *file) need(holds bool, key, format string, args ...any) error {
	if holds {
		return nil
	}
	return f.blame(key, fmt.Errorf(format, args...))
}

func (f *file) read(path string) ([]byte, error) {
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(f.path), path)
	}
	return ReadFile(path, maxInput)
}

// assign sets the field at a path of TOML keys, and returns that path in full.
func assign(v reflect.Value, path []string, value string) (key string, err error) {
	isTable := func(t reflect.Type) bool { return t.Kind() == reflect.Struct && t.Field(0).Tag != "" }
	switch {
	case v.Kind() == reflect.Slice && isTable(v.Type().Elem()) && len(path) > 0:
		n, err := strconv.Atoi(path[0])
		if err == nil {
			path = path[1:]
		} else {
			n = 1
		}
		if n < 1 || n > v.Len()+1 {
			return "", fmt.Errorf("there are %d such tables, counted from 1", v.Len())
		} else if n > v.Len() {
			v.Set(reflect.Append(v, reflect.Zero(v.Type().Elem())))
		}
		key, err = assign(v.Index(n-1), path, value)
		return fmt.Sprint(n, ".", key), err
	case isTable(v.Type()) && len(path) > 0:
		var known []string
		for field, inner := range v.Fields() {
			known = append(known, field.Tag.Get("toml"))
			if field.Tag.Get("toml") == path[0] {
				key, err = assign(inner, path[1:], value)
				return strings.TrimSuffix(path[0]+"."+key, "."), err
			}
		}
		return "", fmt.Errorf("unknown key %q; there are %s", path[0], strings.Join(known, ", "))
	case len(path) > 0 || isTable(v.Type()):
		return "", errors.New("that is not the key of a value")
	}
	// The value is TOML if it reads as such, and otherwise a string.
	holder := reflect.New(reflect.StructOf([]reflect.StructField{{Name: "V", Type: v.Type()}}))
	if err = toml.Unmarshal([]byte("v = "+value), holder.Interface()); err != nil {
		quoted, _ := toml.Marshal(struct{ V string }{value}) // a string always encodes
		err = toml.Unmarshal(quoted, holder.Interface())
	}
	if err != nil {
		return "", errors.New(text.ExplainTOML(err))
	}
	v.Set(holder.Elem().Field(0))
	return "", nil
}
