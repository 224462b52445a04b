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

// A sizeDistribution is the value of a [[publish]] table's size: a fixed size, or a call such as "uniform(1MB, 2MB)".
type sizeDistribution struct {
	// draw returns a random size in bytes.
	draw func(*rand.Rand) float64
}

var (
	// distributionPattern captures the name of a distribution, and its one or two arguments.
	distributionPattern = regexp.MustCompile(`^\s*([a-z]+)\s*\(([^,]*)(?:,([^,]*))?\)\s*$`)
	errDistribution     = errors.New(
		"write a size, uniform(LEAST, MOST), exponential(MEAN), lognormal(MEDIAN, SIGMA) or pareto(LEAST, ALPHA)")
)

func (s *sizeDistribution) UnmarshalText(data []byte) error {
	match := distributionPattern.FindStringSubmatch(strings.ToLower(string(data)))
	if match == nil {
		var fixed size
		if err := fixed.UnmarshalText(data); err != nil {
			return err
		}
		s.draw = func(*rand.Rand) float64 { return float64(fixed) }
		return nil
	}
	name, firstArgument, secondArgument := match[1], match[2], match[3]

	// The first argument is always a size. The second is a size, a shape parameter, or absent.
	bytes, err := units.ParseSize(firstArgument)
	if err != nil {
		return err
	}
	scale := float64(bytes)
	most, mostErr := units.ParseSize(secondArgument)
	shape, shapeErr := strconv.ParseFloat(strings.TrimSpace(secondArgument), 64)
	hasShape := shapeErr == nil && shape > 0 && shape < 100

	switch {
	case name == "uniform" && mostErr == nil && most >= bytes:
		s.draw = func(r *rand.Rand) float64 { return scale + r.Float64()*(float64(most)-scale) }
	case name == "exponential" && secondArgument == "":
		s.draw = func(r *rand.Rand) float64 { return scale * r.ExpFloat64() }
	case name == "lognormal" && hasShape:
		s.draw = func(r *rand.Rand) float64 { return scale * math.Exp(shape*r.NormFloat64()) }
	case name == "pareto" && hasShape:
		s.draw = func(r *rand.Rand) float64 { return scale * math.Exp(min(r.ExpFloat64()/shape, 100)) }
	default:
		return errDistribution
	}
	return nil
}

// readIndex returns the names and sizes of the files in a CERN Open Data file index.
func readIndex(data []byte) ([]File, error) {
	lines, err := listing.ReadIndex(data)
	if err != nil {
		return nil, err
	}

	files := make([]File, len(lines))
	for i, line := range lines {
		if line.Size == nil {
			return nil, fmt.Errorf("file %d has no size", i+1)
		}
		name := path.Base(cmp.Or(line.Path, fmt.Sprint("file", i+1)))
		if err := manifest.CheckPath(name); err != nil {
			return nil, fmt.Errorf("file %d: %w", i+1, err)
		}
		files[i] = File{Path: name, Size: *line.Size}
	}
	return files, nil
}
