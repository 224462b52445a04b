package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/listing"
	"github.com/ferrymesh/ferry/internal/manifest"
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

// readIndex reads the files of a CERN Open Data file index.
func readIndex(data []byte) ([]File, error) {
	lines, err := listing.ReadIndex(data)
	files := make([]File, len(lines))
	for i, line := range lines {
		if line.Size == nil {
			return nil, fmt.Errorf("file %d has no size", i+1)
		}
		files[i].Path, files[i].Size = path.Base(cmp.Or(line.Path, fmt.Sprint("file", i+1))), *line.Size
		if err := manifest.CheckPath(files[i].Path); err != nil {
			return nil, fmt.Errorf("file %d: %w", i+1, err)
		}
	}
	return files, err
}
