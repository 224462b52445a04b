package report

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/ferrymesh/ferry/internal/units"
)

// The plot area within a chart's 520 by 250 units.
const plotLeft, plotRight, plotTop, plotBottom = 78.0, 500.0, 12.0, 206.0

// curvePoints is the most points in a curve of a distribution.
const curvePoints = 300

type point struct{ x, y float64 }

type series struct {
	name   string
	points []point
	dots   bool // measurements, as opposed to a curve
	loose  bool // dots only
}

// An axis says how to scale and write one kind of number.
type axis struct {
	write func(float64) string
	steps []float64 // round steps; powers of ten times 1, 2 and 5 if nil
	log   bool
	names []string // of 0, 1, 2..., for values that are not numbers
}

var (
	timeAxis = axis{
		write: writeSeconds,
		steps: []float64{
			.001, .002, .005, .01, .02, .05, .1, .2, .5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800,
			3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800, 2592000, 31536000, 315360000,
		},
	}
	shareAxis = axis{write: percent, steps: []float64{0.25}}
	bitsAxis  = axis{write: func(bits float64) string { return units.BitRate(bits / 8) }}
	bytesAxis = axis{write: func(bytes float64) string { return humanize.SIWithDigits(bytes, 1, "B/s") }}
	countAxis = axis{write: func(n float64) string { return humanize.FtoaWithDigits(n, 2) }}
)

func percent(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }

func writeSeconds(s float64) string {
	text := units.Duration(time.Duration(math.Round(s * float64(time.Second))))
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(text)
}

// A chart is ready for the page's template.
type chart struct {
	Title, Caption, XLabel string
	X, Y                   []tick
	Lines                  []line
	Bands                  []band
}

type tick struct {
	At    float64
	Label string
}

type line struct {
	Name, Path string
	Dots       []dot
}

type dot struct {
	X, Y  float64
	Label string
}

type band struct {
	X, Width float64
	Label    string
}

// fit returns the ticks that cover some values, and a mapping of values onto from..to.
func (a axis) fit(values []float64, from, to float64) (ticks []tick, place func(float64) float64) {
	low, high := 0.0, max(slices.Max(values), 1e-9)
	var marks []float64
	scale := func(v float64) float64 { return v }
	switch {
	case a.names != nil:
		low, high = -0.5, float64(len(a.names))-0.5
		for i := 0; i < len(a.names); i += 1 + len(a.names)/7 {
			marks = append(marks, float64(i))
		}
	case a.log:
		scale = math.Log10
		low, high = math.Pow(10, math.Floor(scale(slices.Min(values)))), math.Pow(10, math.Ceil(scale(high)))
		for mark := low; mark < high*2; mark *= 10 {
			marks = append(marks, mark)
		}
	default:
		step := a.step(high)
		high = math.Ceil(high/step-1e-9) * step
		for i := 0.0; i*step < high+step/2; i++ {
			marks = append(marks, i*step)
		}
	}
	place = func(v float64) float64 {
		return math.Round(10*(from+(to-from)*(scale(v)-scale(low))/(scale(high)-scale(low)))) / 10
	}
	for _, mark := range marks {
		ticks = append(ticks, tick{place(mark), a.label(mark)})
	}
	return ticks, place
}

func (a axis) label(v float64) string {
	if a.names != nil {
		return a.names[int(v)]
	}
	return a.write(v)
}

func (a axis) step(high float64) float64 {
	steps := a.steps
	if power := math.Pow(10, math.Floor(math.Log10(high/5))); steps == nil {
		steps = []float64{power, 2 * power, 5 * power, 10 * power}
	}
	for _, step := range steps {
		if high/step <= 5 {
			return step
		}
	}
	return steps[len(steps)-1]
}

// A figure is a chart before it is laid out.
type figure struct {
	title, caption, xLabel string
	x, y                   axis
	series                 []series
	spans                  []span
}

// A span is a stretch of the x axis to shade.
type span struct {
	from, to float64
	label    string
}

// charts lays out those of the figures that have any points.
func charts(figures ...figure) (all []chart) {
	for _, f := range figures {
		var xs, ys []float64
		for _, s := range f.series {
			for _, p := range s.points {
				xs, ys = append(xs, p.x), append(ys, p.y)
			}
		}
		if len(xs) > 0 {
			all = append(all, f.layOut(xs, ys))
		}
	}
	return all
}

func (f figure) layOut(xs, ys []float64) chart {
	c := chart{Title: f.title, Caption: f.caption, XLabel: f.xLabel}
	if slices.Equal(f.y.steps, shareAxis.steps) {
		ys = []float64{1}
	}
	var x, y func(float64) float64
	c.X, x = f.x.fit(xs, plotLeft, plotRight)
	c.Y, y = f.y.fit(ys, plotBottom, plotTop)
	for _, s := range f.series {
		var path strings.Builder
		l := line{Name: s.name}
		for i, p := range s.points {
			if !s.loose {
				fmt.Fprintf(&path, "%c%g %g", "LM"[max(0, 1-i)], x(p.x), y(p.y))
			}
			if s.dots || s.loose {
				l.Dots = append(l.Dots, dot{x(p.x), y(p.y), f.x.label(p.x) + ": " + f.y.label(p.y)})
			}
		}
		l.Path = path.String()
		c.Lines = append(c.Lines, l)
	}
	for _, s := range f.spans {
		if left := x(s.from); left < plotRight {
			c.Bands = append(c.Bands, band{left, max(1.5, min(x(s.to), plotRight)-left), s.label})
		}
	}
	return c
}

// cumulative returns the share of total that is at or below each value, as steps.
func cumulative(name string, values []float64, total int) series {
	values = slices.Sorted(slices.Values(values))
	s := series{name: name}
	for i, share := 0, 0.0; i < len(values); i++ {
		if i%(1+len(values)/curvePoints) == 0 || i == len(values)-1 {
			s.points = append(s.points, point{values[i], share}, point{values[i], float64(i+1) / float64(total)})
			share = float64(i+1) / float64(total)
		}
	}
	return s
}
