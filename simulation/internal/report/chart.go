package report

import (
	"fmt"
	"slices"
	"strings"
)

// The edges of the plot area, within a chart of 520 by 250 units. page.html has the same numbers.
const (
	plotLeft   = 78.0
	plotRight  = 500.0
	plotTop    = 12.0
	plotBottom = 206.0
)

const (
	// maxCurveSteps is about the most steps that the curve of a cumulative distribution has.
	maxCurveSteps = 300
	// minBandWidth keeps even a momentary interval visible.
	minBandWidth = 1.5
)

// A figure describes a chart in the units of its data. Laying it out turns it into a chart.
type figure struct {
	title, caption, xLabel string
	x, y                   axis
	series                 []series
	shaded                 []interval
}

type point struct{ x, y float64 }

// A series is one curve or one set of dots in a figure.
type series struct {
	name   string
	points []point
	style  seriesStyle
}

type seriesStyle int

const (
	lineOnly seriesStyle = iota
	lineWithDots
	dotsOnly
)

// An interval is a range of the x axis that is shaded, such as the time of a fault.
type interval struct {
	from, to float64
	label    string
}

// A chart is a figure in SVG coordinates, ready for the page's template.
type chart struct {
	Title, Caption, XLabel string
	X, Y                   []tick
	Lines                  []line
	Bands                  []band
}

// A tick is a labelled mark on an axis.
type tick struct {
	At    float64
	Label string
}

// A line is a series in SVG coordinates.
type line struct {
	Name string
	// Path is the data of an SVG path. It is empty for a series that has only dots.
	Path string
	Dots []dot
}

// A dot marks one measurement. Its label is a tooltip.
type dot struct {
	X, Y  float64
	Label string
}

// A band is an interval in SVG coordinates. Its label is a tooltip.
type band struct {
	X, Width float64
	Label    string
}

// layOutCharts lays out figures, and skips any figure that has no points.
func layOutCharts(figures []figure) []chart {
	var charts []chart
	for _, f := range figures {
		var xs, ys []float64
		for _, s := range f.series {
			for _, p := range s.points {
				xs = append(xs, p.x)
				ys = append(ys, p.y)
			}
		}
		if len(xs) > 0 {
			charts = append(charts, f.layOut(xs, ys))
		}
	}
	return charts
}

// layOut turns the figure into a chart whose axes cover the given values.
func (f figure) layOut(xs, ys []float64) chart {
	xTicks, x := f.x.fit(xs, plotLeft, plotRight)
	yTicks, y := f.y.fit(ys, plotBottom, plotTop)
	c := chart{Title: f.title, Caption: f.caption, XLabel: f.xLabel, X: xTicks, Y: yTicks}

	for _, s := range f.series {
		var dots []dot
		var svgPath strings.Builder
		command := "M" // The path moves to its first point, and draws a line to each later point.
		for _, p := range s.points {
			if s.style != dotsOnly {
				fmt.Fprintf(&svgPath, "%s%g %g", command, x(p.x), y(p.y))
				command = "L"
			}
			if s.style != lineOnly {
				dots = append(dots, dot{X: x(p.x), Y: y(p.y), Label: f.x.label(p.x) + ": " + f.y.label(p.y)})
			}
		}
		c.Lines = append(c.Lines, line{Name: s.name, Path: svgPath.String(), Dots: dots})
	}

	for _, shaded := range f.shaded {
		left := x(shaded.from)
		right := min(x(shaded.to), plotRight)
		if left < plotRight {
			c.Bands = append(c.Bands, band{X: left, Width: max(minBandWidth, right-left), Label: shaded.label})
		}
	}
	return c
}

// cumulative returns a cumulative distribution, as a curve of steps. At each value, the curve's height is the number of
// values up to that value, divided by total.
func cumulative(name string, values []float64, total int) series {
	sorted := slices.Sorted(slices.Values(values))
	valuesPerStep := 1 + len(sorted)/maxCurveSteps

	curve := series{name: name}
	var previous float64
	for i, value := range sorted {
		if i%valuesPerStep == 0 || i == len(sorted)-1 {
			share := float64(i+1) / float64(total)
			curve.points = append(curve.points, point{value, previous}, point{value, share})
			previous = share
		}
	}
	return curve
}
