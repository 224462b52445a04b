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

const odd = `# a comment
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
	g := check.Must(Read([]byte(odd)))
	g.Complete(defaults, true)
	check.Equal(t, g.Name, "Odd & small")
	check.Equal(t, g.Components(), [][]int{{0, 1, 2}, {3}})
	check.Equal(t, [2]string{g.LinkName(g.Links[0]), g.LinkName(g.Links[1])}, [2]string{"Geneve–New-York", "New-York–new-york-2"})
	ocean, town := g.Links[0].Ways[1], g.Links[1].Ways[0]
	check.That(t, ocean.Rate == 192*51.84e6/8+1e6 && ocean.Latency.Round(time.Millisecond) == 31*time.Millisecond, "%v, %v", ocean.Rate, ocean.Latency)
	check.That(t, town.Rate == 1e6 && *town.Latency == minLatency, "%v, %v", town.Rate, town.Latency)
	notes := strings.Join(g.Notes, "\n")
	for _, words := range []string{"Latin-1", "Repeated labels", "not on the globe", "(OC-192c)", "(Purple)", "amid their neighbours", "to itself", "Parallel", "under 20 km", "no rate get 8 Mbit/s"} {
		check.That(t, strings.Contains(notes, words), "no note of %q in:\n%s", words, notes)
	}
}

func TestRatesInWords(t *testing.T) {
	for label, mbit := range map[string]float64{
		"OC3": 155.52, "STM-16": 2488.32, "DS3": 44.736, "T1": 1.544, "<45Mb": 45, "1-10Gbps": 1000, "2.5 Gbps": 2500,
		"2 x 10GE": 20000, "10G": 10000, "1 GigE": 1000, "Lit Fibre": 0, "Route 66": 0,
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
	ways := func(g *Graph) map[string][2]float64 {
		all := map[string][2]float64{}
		for _, l := range g.Links {
			all[g.LinkName(l)] = [2]float64{l.Ways[0].Rate, l.Ways[0].Latency.Round(time.Microsecond).Seconds()}
		}
		return all
	}
	for name, sites := range map[string]int{"Abilene": 11, "Esnet": 68, "Geant2012": 40, "Janetbackbone": 29, "Renater2010": 43} {
		gml, graphML := read(name+".gml"), read(name+".graphml")
		check.Equal(t, [2]int{len(gml.Vertices), len(graphML.Vertices)}, [2]int{sites, sites})
		check.Equal(t, ways(gml), ways(graphML))
	}
	check.Equal(t, len(read("Kdl.gml").Components()[0]), 754)
}

func TestEveryShapeIsConnected(t *testing.T) {
	for shape, links := range map[Shape]int{Tiers: 14, Star: 12, Ring: 12, Line: 11, Mesh: 66, Random: 24, ScaleFree: 21} {
		for _, r := range []Recipe{{shape, 1, 4, []int{1}, nil}, {shape, 2, 4, []int{1, 1}, nil}, {shape, 12, 4, []int{1, 3, 8}, nil}} {
			g := Generate(r, rand.New(rand.NewPCG(1, 1)))
			g.Complete(defaults, false)
			check.That(t, len(g.Components()) == 1 && len(g.Notes) == 0 && (r.Sites < 12 || len(g.Links) == links), "%+v: %d links, %v", r, len(g.Links), g.Notes)
		}
	}
}
