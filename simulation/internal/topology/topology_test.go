package topology

import (
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
)

var defaults = Defaults{Rates: [2]float64{1e6, 1e6}, Latency: time.Second}

// oddGML has one of each irregularity that real files have.
const oddGML = `# a comment
graph [ label "Odd &amp; small"
  node [ id 0 label "Gen` + "\xe8" + `ve" Latitude 46.2 Longitude 6.15 graphics [ id 9 ] ]
  node [ id 1 label "New York" Latitude 40.71 Longitude -74.01 ]
  node [ id 2 label "new york" ]
  node [ id 3 label "?" Latitude 999 Longitude 0 ]
  edge [ source 0 target 1 LinkLabel "OC-192c" ]
  edge [ source 1 target 0 LinkSpeedRaw 8000000.0 ]
  edge [ source 1 target 2 LinkLabel "Purple" ]
  edge [ source 2 target 2 ]
]`

func TestWhatIsOddGetsADefaultAndANote(t *testing.T) {
	g := check.Must(Read([]byte(oddGML)))
	g.Complete(defaults, true)
	check.Equal(t, g.Name, "Odd & small")
	check.Equal(t, g.Components(), [][]int{{0, 1, 2}, {3}})
	check.Equal(t, g.LinkName(g.Links[0]), "Geneve–New-York")
	check.Equal(t, g.LinkName(g.Links[1]), "New-York–new-york-2")

	acrossOcean := g.Links[0].Directions[1]
	check.Equal(t, acrossOcean.Rate, 192*51.84e6/8+1e6)
	check.Equal(t, acrossOcean.Latency.Round(time.Millisecond), 31*time.Millisecond)
	withinTown := g.Links[1].Directions[0]
	check.Equal(t, withinTown.Rate, 1e6)
	check.Equal(t, *withinTown.Latency, minLatency)

	notes := strings.Join(g.Notes, "\n")
	wanted := []string{
		"Latin-1", "Repeated labels", "not on the globe", "(OC-192c)", "(Purple)",
		"amid their neighbours", "to itself", "Parallel", "under 20 km", "no rate get 8 Mbit/s",
	}
	for _, words := range wanted {
		check.That(t, strings.Contains(notes, words), "no note of %q in:\n%s", words, notes)
	}
}

func TestRatesInWords(t *testing.T) {
	for label, mbit := range map[string]float64{
		"OC3": 155.52, "STM-16": 2488.32, "DS3": 44.736, "T1": 1.544, "<45Mb": 45, "1-10Gbps": 1000,
		"2.5 Gbps": 2500, "2 x 10GE": 20000, "10G": 10000, "1 GigE": 1000, "Lit Fibre": 0, "Route 66": 0,
	} {
		got := rateInWords(label) * 8 / 1e6
		check.That(t, got > mbit-1e-6 && got < mbit+1e-6, "%s is %v Mbit/s", label, got)
	}
}

func TestBadFiles(t *testing.T) {
	for text, words := range map[string]string{
		"":                                       "no nodes",
		"graph [\nnode [ id 0 ]\nnode [ id 0 ]]": "line 3",
		"graph [ node [ id 0 ]\nedge [ source 0 target 7 ] ]": `line 2: an edge joins "0" and "7"`,
		"graph [ node [ id 0 ]":                               "cut short",
		"graph [\n label \"a ]":                               "line 2: a string has no closing quote",
		strings.Repeat("a [ ", 40):                            "limit of 32",
		"<graphml>\n<node id='0'>":                            "line 2",
	} {
		_, err := Read([]byte(text))
		check.Fails(t, err, words)
	}
}

func TestTheZooReadsAlikeInBothFormats(t *testing.T) {
	read := func(name string) *Graph {
		g := check.Must(Read(check.Must(os.ReadFile(check.PublicData(t, "topologies/"+name)))))
		g.Complete(defaults, true)
		return g
	}
	ratesAndLatencies := func(g *Graph) map[string][2]float64 {
		all := map[string][2]float64{}
		for _, l := range g.Links {
			forward := l.Directions[0]
			all[g.LinkName(l)] = [2]float64{forward.Rate, forward.Latency.Round(time.Microsecond).Seconds()}
		}
		return all
	}

	siteCounts := map[string]int{"Abilene": 11, "Esnet": 68, "Geant2012": 40, "Janetbackbone": 29, "Renater2010": 43}
	for name, sites := range siteCounts {
		gml := read(name + ".gml")
		graphML := read(name + ".graphml")
		check.Equal(t, len(gml.Vertices), sites)
		check.Equal(t, len(graphML.Vertices), sites)
		check.Equal(t, ratesAndLatencies(gml), ratesAndLatencies(graphML))
	}
	check.Equal(t, len(read("Kdl.gml").Components()[0]), 754)
}

func TestEveryShapeIsConnected(t *testing.T) {
	linksAmong12 := map[Shape]int{Tiers: 14, Star: 12, Ring: 12, Line: 11, Mesh: 66, Random: 24, ScaleFree: 21}
	for shape, links := range linksAmong12 {
		recipes := []Recipe{
			{Shape: shape, Sites: 1, Degree: 4, Tiers: []int{1}},
			{Shape: shape, Sites: 2, Degree: 4, Tiers: []int{1, 1}},
			{Shape: shape, Sites: 12, Degree: 4, Tiers: []int{1, 3, 8}},
		}
		for _, r := range recipes {
			g := Generate(r, rand.New(rand.NewPCG(1, 1)))
			g.Complete(defaults, false)
			check.That(t, len(g.Components()) == 1, "%+v is not connected", r)
			check.That(t, len(g.Notes) == 0, "%+v has notes: %v", r, g.Notes)
			check.That(t, r.Sites < 12 || len(g.Links) == links, "%+v has %d links", r, len(g.Links))
		}
	}
}
