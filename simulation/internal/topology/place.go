package topology

import (
	"math"
)

const (
	earthRadiusKm    = 6371
	radiansPerDegree = math.Pi / 180
)

// A Place is a latitude and a longitude, in degrees.
type Place struct{ Lat, Lon float64 }

// Valid reports whether the place is on the globe.
func (p Place) Valid() bool { return math.Abs(p.Lat) <= 90 && math.Abs(p.Lon) <= 180 }

// vector returns the place as a unit vector from the centre of the earth.
func (p Place) vector() [3]float64 {
	sinLat, cosLat := math.Sincos(p.Lat * radiansPerDegree)
	sinLon, cosLon := math.Sincos(p.Lon * radiansPerDegree)
	return [3]float64{cosLat * cosLon, cosLat * sinLon, sinLat}
}

// distance returns the great-circle distance between two places, in kilometres.
func (p Place) distance(q Place) float64 {
	a, b := p.vector(), q.vector()
	chord := math.Hypot(math.Hypot(a[0]-b[0], a[1]-b[1]), a[2]-b[2])
	return 2 * earthRadiusKm * math.Asin(min(1, chord/2))
}

// placeByNeighbours puts each vertex that has no coordinates at the centre of its neighbours that have coordinates. It
// works in rounds, so that a vertex placed in one round can place its own neighbours in the next.
func (g *Graph) placeByNeighbours() {
	neighbours := g.Neighbours()
	var guessed []string
	for {
		found := map[int]*Place{}
		for v, vertex := range g.Vertices {
			if vertex.Place != nil {
				continue
			}
			if place := g.centreOf(neighbours[v]); place != nil {
				found[v] = place
				guessed = append(guessed, vertex.Name)
			}
		}
		if len(found) == 0 {
			break
		}
		for v, place := range found {
			g.Vertices[v].Place = place
		}
	}
	g.Note(guessed, "Sites with no coordinates are placed amid their neighbours")
}

// centreOf returns the mean place of the vertices, or nil if no vertex has a place. It averages vectors and not angles,
// so that the result is right across the date line too.
func (g *Graph) centreOf(vertices []int) *Place {
	var sum [3]float64
	anyPlaced := false
	for _, v := range vertices {
		place := g.Vertices[v].Place
		if place == nil {
			continue
		}
		anyPlaced = true
		for i, component := range place.vector() {
			sum[i] += component
		}
	}
	if !anyPlaced {
		return nil
	}

	return &Place{
		Lat: math.Atan2(sum[2], math.Hypot(sum[0], sum[1])) / radiansPerDegree,
		Lon: math.Atan2(sum[1], sum[0]) / radiansPerDegree,
	}
}
