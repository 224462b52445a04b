package report

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/ferrymesh/ferry/internal/units"
)

const (
	// maxSteps is the most intervals between the ticks of a linear axis.
	maxSteps = 5
	// maxCategoryTicks is the most labels on an axis of categories.
	maxCategoryTicks = 7
)

// An axis says how to scale and label one kind of value.
type axis struct {
	format func(float64) string
	// steps are the round intervals that ticks may have, in ascending order. If steps is nil, an interval is 1, 2 or 5
	// times a power of ten.
	steps       []float64
	logarithmic bool
	// top, if set, is the highest value on the axis, whatever the data is.
	top float64
	// categories, if set, are the labels of the values 0, 1, 2 and so on, for data that is not numeric.
	categories []string
}

var (
	timeAxis = axis{
		format: formatSeconds,
		steps: []float64{
			.001, .002, .005, .01, .02, .05, .1, .2, .5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800,
			3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800, 2592000, 31536000, 315360000,
		},
	}
	shareAxis    = axis{format: percent, steps: []float64{0.25}, top: 1}
	bitRateAxis  = axis{format: func(bits float64) string { return units.BitRate(bits / 8) }}
	byteRateAxis = axis{format: func(bytes float64) string { return humanize.SIWithDigits(bytes, 1, "B/s") }}
	countAxis    = axis{format: func(n float64) string { return humanize.FtoaWithDigits(n, 2) }}
)

func percent(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }

// formatSeconds writes a time without zero minutes or seconds at its end: "2h", and not "2h0m0s".
func formatSeconds(s float64) string {
	formatted := units.Duration(time.Duration(math.Round(s * float64(time.Second))))
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(formatted)
}

// fit chooses a range for the axis that covers some values, and maps that range onto the coordinates from and to. It
// returns the axis's ticks, and a function that gives the coordinate of a value.
func (a axis) fit(values []float64, from, to float64) (ticks []tick, coordinate func(float64) float64) {
	low, high, tickValues := a.chooseRange(values)

	scale := func(v float64) float64 { return v }
	if a.logarithmic {
		scale = math.Log10
	}
	coordinate = func(v float64) float64 {
		return roundToTenth(from + (to-from)*(scale(v)-scale(low))/(scale(high)-scale(low)))
	}

	for _, v := range tickValues {
		ticks = append(ticks, tick{At: coordinate(v), Label: a.label(v)})
	}
	return ticks, coordinate
}

// chooseRange returns round ends for the axis that cover some values, and the values that get ticks.
func (a axis) chooseRange(values []float64) (low, high float64, ticks []float64) {
	highest := cmp.Or(a.top, max(slices.Max(values), 1e-9))
	switch {
	case a.categories != nil:
		for i := 0; i < len(a.categories); i += 1 + len(a.categories)/maxCategoryTicks {
			ticks = append(ticks, float64(i))
		}
		return -0.5, float64(len(a.categories)) - 0.5, ticks

	case a.logarithmic:
		low = math.Pow(10, math.Floor(math.Log10(slices.Min(values))))
		high = math.Pow(10, math.Ceil(math.Log10(highest)))
		for v := low; v < high*2; v *= 10 { // The factor 2 allows for errors in rounding.
			ticks = append(ticks, v)
		}
		return low, high, ticks

	default:
		step := a.step(highest)
		high = math.Ceil(highest/step-1e-9) * step
		for i := 0.0; i*step < high+step/2; i++ {
			ticks = append(ticks, i*step)
		}
		return 0, high, ticks
	}
}

func (a axis) label(v float64) string {
	if a.categories != nil {
		return a.categories[int(v)]
	}
	return a.format(v)
}

// step returns the smallest round interval between ticks that reaches the highest value within maxSteps.
func (a axis) step(highest float64) float64 {
	steps := a.steps
	if steps == nil {
		power := math.Pow(10, math.Floor(math.Log10(highest/maxSteps)))
		steps = []float64{power, 2 * power, 5 * power, 10 * power}
	}
	for _, step := range steps {
		if highest/step <= maxSteps {
			return step
		}
	}
	return steps[len(steps)-1]
}

// roundToTenth keeps the numbers in the page's SVG short.
func roundToTenth(v float64) float64 { return math.Round(10*v) / 10 }
