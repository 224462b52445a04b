package report

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
)

const (
	// maxLinksDrawn is how many links the map shows. If there are more, it shows the busiest.
	maxLinksDrawn = 5000
	// maxNamedVertices is the most vertices that a map can have and still name sites other than the publishers.
	maxNamedVertices = 120
	// loadShades is how many colours page.html has for a link's load.
	loadShades = 5
	// maxRadius is the radius of a vertex on a map with few vertices.
	maxRadius = 6
)

// The CSS classes of the vertices on the map.
const (
	classComplete   = "site"
	classIncomplete = "short"
	classRouter     = "router"
	classPublisher  = "publisher"
)

// A networkMap is the map of sites and links, ready for the page's template.
type networkMap struct {
	Height  float64
	Caption string
	// Radius is the radius of every marker.
	Radius float64
	Links  []mapLink
	Sites  []marker
}

// A mapLink is a link as it is drawn. Its label is a tooltip.
type mapLink struct {
	X1, Y1, X2, Y2 float64
	Width          float64
	// Shade chooses the link's colour, and is less than loadShades.
	Shade int
	Label string
	load  float64
}

// A marker is a vertex as it is drawn. Its label is a tooltip.
type marker struct {
	X, Y  float64
	Class string
	// Name is printed above the marker. It is empty if there is no room for it.
	Name  string
	Label string
}

func (r Run) networkMap() *networkMap {
	m := &networkMap{
		Caption: "Sites are at their coordinates.",
		Radius:  min(maxRadius, max(2, 60/math.Sqrt(float64(len(r.Graph.Vertices))))),
	}
	places := placeByCoordinates(r.Graph)
	if places == nil {
		places = placeByLinks(r.Graph, r.Plan.Sites[r.Founder].Vertex)
		m.Caption = "Sites are laid out by their links."
	}
	m.Height = fitToMap(places)
	separateOverlapping(places, 2.5*m.Radius)

	m.Links = r.mapLinks(places, m.Radius)
	m.Sites = r.markers(places)
	return m
}

// mapLinks returns the links to draw, with the busiest last, so that they are drawn on top. A link shows the load of
// its busier direction.
func (r Run) mapLinks(places []point, radius float64) []mapLink {
	loads := r.linkLoads()
	mostBytes := 1.0
	for _, load := range loads {
		mostBytes = max(mostBytes, float64(load.bytes))
	}

	var links []mapLink
	for i, l := range r.Graph.Links {
		busier := loads[2*i]
		if back := loads[2*i+1]; back.mean > busier.mean {
			busier = back
		}
		width := 1 + 7*math.Sqrt(float64(busier.bytes)/mostBytes)
		label := fmt.Sprintf("%s → %s, %s: carried %s, %s full on average",
			busier.from, busier.to, units.BitRate(busier.Rate), units.Size(busier.bytes), percent(busier.mean))

		links = append(links, mapLink{
			X1:    places[l.A].x,
			Y1:    places[l.A].y,
			X2:    places[l.B].x,
			Y2:    places[l.B].y,
			Width: roundToTenth(width * math.Sqrt(radius/maxRadius)),
			Shade: min(int(busier.mean*loadShades), loadShades-1),
			Label: label,
			load:  busier.mean,
		})
	}

	slices.SortStableFunc(links, func(a, b mapLink) int { return cmp.Compare(a.load, b.load) })
	return links[max(0, len(links)-maxLinksDrawn):]
}

// markers returns a marker for each vertex, in the order in which they are drawn.
func (r Run) markers(places []point) []marker {
	markers := make([]marker, len(places))
	for v, vertex := range r.Graph.Vertices {
		markers[v] = marker{X: places[v].x, Y: places[v].y, Class: classRouter, Label: vertex.Name + ", a router"}
	}

	for i, site := range r.Result.Sites {
		m := &markers[r.Plan.Sites[i].Vertex]
		m.Name = r.SiteName(i)
		if site.Shortfall == "" {
			m.Class = classComplete
			m.Label = fmt.Sprintf("%s sent %s and received %s",
				m.Name, units.Size(site.Sent), units.Size(site.Received))
		} else {
			m.Class = classIncomplete
			m.Label = m.Name + " " + site.Shortfall
		}
	}

	for _, e := range r.Events {
		if e.Kind != scenario.Publish {
			continue
		}
		if m := &markers[r.Plan.Sites[e.Sites[0]].Vertex]; m.Class == classComplete {
			m.Class = classPublisher
		}
	}

	drawingOrder := []string{classComplete, classIncomplete, classRouter, classPublisher}
	slices.SortStableFunc(markers, func(a, b marker) int {
		return slices.Index(drawingOrder, a.Class) - slices.Index(drawingOrder, b.Class)
	})
	hideCrowdedNames(markers)
	return markers
}

// hideCrowdedNames removes the names that would overlap. Where two names overlap, the later marker keeps its name.
func hideCrowdedNames(markers []marker) {
	const lineHeight, halfLetterWidth, gap = 14, 3.6, 4

	var named []marker
	for i, m := range slices.Backward(markers) {
		overlaps := func(other marker) bool {
			room := halfLetterWidth*float64(len(other.Name)+len(m.Name)) + gap
			return math.Abs(other.Y-m.Y) < lineHeight && math.Abs(other.X-m.X) < room
		}
		tooMany := len(markers) > maxNamedVertices && m.Class != classPublisher
		if tooMany || slices.ContainsFunc(named, overlaps) {
			markers[i].Name = ""
		} else {
			named = append(named, m)
		}
	}
}
