package scenario

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
)

// sizes is a distribution of file sizes.
type sizes struct{ draw func(*rand.Rand) float64 }

var (
	distribution    = regexp.MustCompile(`^\s*([a-z]+)\s*\(([^,]*)(?:,([^,]*))?\)\s*$`)
	errDistribution = errors.New("write a size, uniform(LEAST, MOST), exponential(MEAN), lognormal(MEDIAN, SIGMA) or pareto(LEAST, ALPHA)")
)

func (s *sizes) UnmarshalText(data []byte) error {
	match := distribution.FindStringSubmatch(strings.ToLower(string(data)))
	if match == nil {
		var fixed size
		s.draw = func(*rand.Rand) float64 { return float64(fixed) }
		return fixed.UnmarshalText(data)
	}
	bytes, err := units.ParseSize(match[2])
	if err != nil {
		return err
	}
	first := float64(bytes)
	most, mostErr := units.ParseSize(match[3])
	shape, shapeErr := strconv.ParseFloat(strings.TrimSpace(match[3]), 64)
	switch shaped := shapeErr == nil && shape > 0 && shape < 100; {
	case match[1] == "uniform" && mostErr == nil && most >= bytes:
		s.draw = func(r *rand.Rand) float64 { return first + r.Float64()*(float64(most)-first) }
	case match[1] == "exponential" && match[3] == "":
		s.draw = func(r *rand.Rand) float64 { return first * r.ExpFloat64() }
	case match[1] == "lognormal" && shaped:
		s.draw = func(r *rand.Rand) float64 { return first * math.Exp(shape*r.NormFloat64()) }
	case match[1] == "pareto" && shaped:
		s.draw = func(r *rand.Rand) float64 { return first * math.Exp(min(r.ExpFloat64()/shape, 100)) }
	default:
		return errDistribution
	}
	return nil
}

// readIndex reads the files of a CERN Open Data file index: a JSON list of objects with a size and
// a filename or uri, by itself or under "files".
func readIndex(data []byte) ([]File, error) {
	data, err := text.Decode(data)
	if err != nil {
		return nil, err
	}
	var index struct {
		Files []struct {
			Filename, URI string
			Size          json.RawMessage
		}
	}
	if strings.HasPrefix(strings.TrimSpace(string(data[:min(len(data), 1024)])), "{") {
		err = json.Unmarshal(data, &index)
	} else {
		err = json.Unmarshal(data, &index.Files)
	}
	if wrong, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, fmt.Errorf("line %d: %w", 1+strings.Count(string(data[:wrong.Offset]), "\n"), err)
	} else if err != nil || len(index.Files) == 0 {
		return nil, errors.New(`it is not a JSON list of files, such as [{"filename": "a.root", "size": 1024}]`)
	}
	files := make([]File, len(index.Files))
	for i, entry := range index.Files {
		files[i].Path = path.Base(cmp.Or(entry.Filename, entry.URI, fmt.Sprint("file", i+1)))
		files[i].Size, err = units.ParseSize(strings.Trim(string(entry.Size), `"`))
		if err = cmp.Or(err, manifest.CheckPath(files[i].Path)); err != nil {
			return nil, fmt.Errorf("file %d: %w", i+1, err)
		}
	}
	return files, nil
}
